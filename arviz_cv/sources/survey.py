"""Adds to the ``gradients`` group what only the gradient as a function can tell."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from arviz_cv.core.draws.pilot import PILOT_DRAWS
from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.laplace.survey import FEWEST_DRAWS, Survey, is_easy, survey
from arviz_cv.core.mass.paths import Terrain
from arviz_cv.core.mass.search import Search, search
from arviz_cv.sources.progress import progress
from arviz_cv.traces.gradient_group import usable_coordinates
from arviz_cv.traces.lazy import make_sample
from arviz_cv.traces.survey_attrs import encode, encode_marginals

if TYPE_CHECKING:
    from arviz_cv.sources.measure import Found

Measure: TypeAlias = "Callable[[bool, Callable[[float], None]], Found | None]"


def with_survey(
    gradients: xr.Dataset,
    terrain: Terrain,
    bounded: Array,
    smooth: bool,
    progressbar: bool,
    measure: "Measure | None" = None,
) -> tuple[xr.Dataset, Search | None]:
    """Also what the search beyond the draws found, if it could run.

    ``terrain`` holds all draws, or some of a lazy trace. ``bounded`` marks the coordinates of
    variables that were transformed to remove a bound. Unless all is ``smooth``, there is only the
    search. A model can ``measure`` its variables, and is surveyed only if that fails.
    """
    sample = make_sample({name: gradients[name].data for name in ("position", "gradient")})
    draws, found = sample.size, Survey()
    if not sample.in_memory:
        sample = Sample({"position": terrain.x[None], "gradient": terrain.score[None]})
    with (
        threadpool_limits(1, "blas"),
        progress("Beyond the draws", 1.0, progressbar, delay=1.0) as advance,
        np.errstate(all="ignore"),
    ):
        # On a ValueError LAPACK met a density too wild to follow, which is a loss of gain.
        smooth = smooth and len(terrain.x) >= FEWEST_DRAWS / 2 and _varies(terrain)
        easy, outcome = smooth and is_easy(terrain.x, terrain.score), None
        with suppress(ValueError):
            if smooth and measure and (measured := measure(easy, lambda s: advance(0.7 * s))):
                outcome, gradients = (
                    measured.outcome,
                    gradients.assign_attrs(measured=measured.text),
                )
        with suppress(ValueError):
            if smooth and not easy and outcome is None:
                found = survey(
                    terrain.around(0), sample, draws, bounded, lambda s: advance(0.3 * s)
                )
        some = terrain.thinned(max(1, len(terrain.x) // PILOT_DRAWS))
        movable, scales = usable_coordinates(gradients), bounded | ~bounded.any()
        known = outcome.marginals if outcome else []
        complete = outcome is not None and bool(known) and outcome.rule.complete
        beyond = search(some, found.conditional, movable, scales, known, complete)
    if found.conditional is not None:
        gradients = gradients.assign_attrs(conditional=encode(found.conditional))
    if found.curvature is not None:
        gradients = gradients.assign(curvature=(gradients["gradient"].dims, found.curvature))
    if beyond is not None:
        gradients = gradients.assign_attrs(
            marginals=encode_marginals(beyond.marginals, some.x.shape[1])
        )
    return gradients, beyond


def _varies(terrain: Terrain) -> bool:
    return bool(np.isfinite(terrain.score).all() and (terrain.x.min(0) < terrain.x.max(0)).all())
