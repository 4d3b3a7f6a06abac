"""Adds to the ``gradients`` group what only the gradient as a function can tell."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.laplace.oracle import Oracle
from arviz_cv.core.laplace.survey import survey
from arviz_cv.sources.progress import progress
from arviz_cv.traces.conditional_attr import encode
from arviz_cv.traces.lazy import make_sample

LAZY_DRAWS = 2000
"""Of a lazy trace, about this many are loaded."""


def with_survey(
    gradients: xr.Dataset,
    oracle: Oracle,
    bounded: Array,
    progressbar: bool,
    seen: Array | None = None,
) -> xr.Dataset:
    """``bounded`` marks the coordinates of variables that were transformed to remove a bound.

    ``seen`` holds some positions, if reading those of a lazy trace would evaluate all gradients.
    """
    sample = make_sample({name: gradients[name].data for name in ("position", "gradient")})
    draws = sample.size
    if not sample.in_memory:
        if seen is None:
            some = sample.only("position").load(slice(None, None, max(1, draws // LAZY_DRAWS)))
            seen = some.fields["position"].reshape(-1, len(bounded))
        sample = Sample({"position": seen[None], "gradient": oracle(seen)[None]})
    with (
        threadpool_limits(1, "blas"),
        progress("Curvature", 1.0, progressbar, delay=1.0) as advance,
        np.errstate(all="ignore"),
    ):
        try:
            found = survey(oracle, sample, draws, bounded, advance)
        except ValueError:  # LAPACK met a density too wild to follow; the other bases remain
            return gradients
    if found.conditional is not None:
        gradients = gradients.assign_attrs(conditional=encode(found.conditional))
    if found.curvature is not None:
        gradients = gradients.assign(curvature=(gradients["gradient"].dims, found.curvature))
    return gradients
