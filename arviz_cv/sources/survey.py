"""Adds to the ``gradients`` group what only the gradient as a function can tell."""

from contextlib import suppress

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from arviz_cv.core.draws.pilot import PILOT_DRAWS
from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.laplace.survey import Survey, survey
from arviz_cv.core.mass.paths import Terrain
from arviz_cv.core.mass.search import Search, search
from arviz_cv.sources.progress import progress
from arviz_cv.traces.gradient_group import usable_coordinates
from arviz_cv.traces.lazy import make_sample
from arviz_cv.traces.survey_attrs import encode, encode_marginals


def with_survey(
    gradients: xr.Dataset, terrain: Terrain, bounded: Array, smooth: bool, progressbar: bool
) -> tuple[xr.Dataset, Search | None]:
    """Also what the search beyond the draws found, if it could run.

    ``terrain`` holds all draws, or some of a lazy trace. ``bounded`` marks the coordinates of
    variables that were transformed to remove a bound. Unless all is ``smooth``, there is only the
    search.
    """
    sample = make_sample({name: gradients[name].data for name in ("position", "gradient")})
    draws, found = sample.size, Survey()
    if not sample.in_memory:
        sample = Sample({"position": terrain.x[None], "gradient": terrain.score[None]})
    with (
        threadpool_limits(1, "blas"),
        progress("Curvature", 1.0, progressbar, delay=1.0) as advance,
        np.errstate(all="ignore"),
    ):
        if smooth:
            with suppress(ValueError):  # LAPACK met a density too wild to follow: a loss of gain
                found = survey(terrain.around(0), sample, draws, bounded, advance)
        some = terrain.thinned(max(1, len(terrain.x) // PILOT_DRAWS))
        beyond = search(
            some, found.conditional, usable_coordinates(gradients), bounded | ~bounded.any()
        )
    if found.conditional is not None:
        gradients = gradients.assign_attrs(conditional=encode(found.conditional))
    if found.curvature is not None:
        gradients = gradients.assign(curvature=(gradients["gradient"].dims, found.curvature))
    if beyond is not None:
        gradients = gradients.assign_attrs(
            marginals=encode_marginals(beyond.marginals, some.x.shape[1])
        )
    return gradients, beyond
