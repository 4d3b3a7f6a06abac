"""Adds to the ``gradients`` group what only the gradient as a function can tell."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.draws.strides import PILOT_DRAWS
from arviz_cv.core.integration.measure import Outcome
from arviz_cv.core.mass.marginal import Marginal
from arviz_cv.core.mass.missed import Tail
from arviz_cv.core.mass.paths import Terrain
from arviz_cv.core.mass.search import SUSPICIOUS, Search, search
from arviz_cv.core.survey import FEWEST_DRAWS, Survey, is_easy, survey
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.traces.gradient_group import usable_coordinates
from arviz_cv.traces.lazy import make_sample
from arviz_cv.traces.survey_attrs import encode, encode_marginals

if TYPE_CHECKING:
    from arviz_cv.sources.measure import Found

Measure: TypeAlias = (
    "Callable[[bool, Callable[[float], None], Callable[[bool], bool]], Found | None]"
)


class Surveyed(NamedTuple):
    """The group, and what the search and the model's own points found, if they could run."""

    gradients: xr.Dataset
    beyond: Search | None = None
    outcome: Outcome | None = None


def with_survey(
    gradients: xr.Dataset,
    terrain: Terrain,
    bounded: Array,
    smooth: bool,
    progressbar: bool,
    measure: "Measure | None" = None,
    diverged: bool = False,
) -> Surveyed:
    """Measure, survey, and search beyond the draws.

    ``terrain`` holds all draws, or some of a lazy trace. ``bounded`` marks the coordinates of
    variables that were transformed to remove a bound. Unless all is ``smooth``, there is only the
    search. A model can ``measure`` its variables. It is surveyed instead if that fails, or if its
    effects are only nearly normal and the run neither ``diverged`` nor missed anything.
    """
    sample = make_sample({name: gradients[name].data for name in ("position", "gradient")})
    draws = sample.size
    if not sample.in_memory:
        sample = Sample({"position": terrain.x[None], "gradient": terrain.score[None]})
    some = terrain.thinned(max(1, len(terrain.x) // PILOT_DRAWS))
    movable = usable_coordinates(gradients)
    scales = bounded | ~bounded.any()
    smooth = smooth and len(terrain.x) >= FEWEST_DRAWS / 2 and _varies(terrain)
    with (
        one_blas_thread(),
        progress("Beyond the draws", 1.0, progressbar, delay=1.0) as advance,
        np.errstate(all="ignore"),
    ):
        easy = smooth and is_easy(terrain.x, terrain.score)
        measured = None
        asked = list[bool]()

        @cache
        def interpolated(normal: bool) -> Survey:
            with suppress(ValueError):  # LAPACK met a density too wild to follow: a loss of gain
                if smooth and not easy:
                    return survey(terrain.around(0), sample, draws, bounded, advance, normal)
            return Survey()

        @cache
        def searched(normal: bool) -> Search | None:
            return search(some, interpolated(normal).conditional, movable, scales)

        def served(normal: bool) -> bool:
            asked.append(True)
            if diverged or (normal and interpolated(True).conditional is None):
                return False
            beyond = searched(True)
            if beyond is None or not beyond.finished:
                return False
            return not any(_lacks_mass(marginal, some.x) for marginal in beyond.marginals)

        with suppress(ValueError):
            measured = measure(easy, advance, served) if smooth and measure else None
        if measured is None:
            normal = measure is None or bool(asked)
            outcome = None
            found = interpolated(normal)
            beyond = searched(normal)
        else:
            outcome = measured.outcome
            found = Survey() if outcome.measured.ample.all() else interpolated(False)
            gradients = gradients.assign_attrs(measured=measured.text)
            complete = outcome.measured.covers and outcome.rule.complete
            beyond = search(some, None, movable, scales, outcome.marginals, complete)
    if found.conditional is not None:
        gradients = gradients.assign_attrs(conditional=encode(found.conditional))
    if found.curvature is not None:
        gradients = gradients.assign(curvature=(gradients["gradient"].dims, found.curvature))
    if beyond is not None:
        gradients = gradients.assign_attrs(
            marginals=encode_marginals(beyond.marginals, some.x.shape[1])
        )
    return Surveyed(gradients, beyond, outcome)


def _varies(terrain: Terrain) -> bool:
    return bool(np.isfinite(terrain.score).all() and (terrain.x.min(0) < terrain.x.max(0)).all())


def _lacks_mass(marginal: Marginal, x: Array) -> bool:
    return any(tail.draws > SUSPICIOUS for tail in Tail.both(marginal, x[None]))
