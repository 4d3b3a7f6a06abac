"""Running the user's function of a trace on the importance sample."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.errors import first_line
from arviz_cv.importance.functions import PointValues
from arviz_cv.importance.sample import ImportanceSample
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.whole_points import WholePoints
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace, group, group_names, like
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute
from arviz_cv.store.matching import compared_draws
from arviz_cv.store.thinned import OURS
from arviz_cv.threads import quietly

NO_WEIGHT = -30.0
"""A point this far below the heaviest, in the log, may have any value."""
MOST_VALUES = 2**25
"""The function's entries times the points: 256 MB."""
AT_ONCE = 2**22
"""Likewise, in one call of it."""


class _NotRunError(Exception):
    """The text says why."""


def on_points(
    idata: Trace,
    inputs: Inputs,
    points: WholePoints,
    function: Callable[[Trace], xr.Dataset],
    values: xr.Dataset,
) -> tuple[PointValues | None, list[Finding]]:
    """Or None, with the reason. ``values`` are the run's.

    Some of the run's draws go along with the points, under other labels. A function that looks
    across draws, is random, or closes over the run does not give those their own values again.
    """
    layout = Layout(inputs.posterior)
    wanted = Layout(values)
    chains, draws = compared_draws(*inputs.sample.shape)

    def at_those(array: Any) -> Array:
        return compute(array[:, draws])[0][chains, range(len(draws))]

    ours, known = at_those(layout.flat()), at_those(wanted.flat())
    last = max(inputs.sample.shape) + sum(map(_last_label, (values["chain"], values["draw"])))
    every = {name: group(idata, name) for name in group_names(idata) if name not in OURS}
    others = {k: v for k, v in every.items() if v is not None and "draw" not in v.dims}

    def at(some: Array) -> Array:
        both = layout.like_points(np.r_[ours, some])
        both = both.assign_coords(chain=[last], draw=last + both["draw"])
        both.attrs = dict(inputs.posterior.attrs)
        try:
            with quietly(), np.errstate(all="ignore"):
                found = Layout(function(like(idata, others | {"posterior": both}))[list(values)])
                theirs = np.asarray(found.flat(), dtype=float)[0]
        except Exception as error:  # the user's function may need anything that only the run has
            raise _NotRunError(f"it raises {first_line(error.__cause__ or error)}") from error
        if found.labels != wanted.labels or not np.allclose(
            theirs[: len(ours)], known, 1e-5, 0, equal_nan=True
        ):
            raise _NotRunError("it gives a draw another value, as one that looks across draws does")
        return theirs[len(ours) :]

    def on(sample: ImportanceSample) -> ImportanceSample:
        weightless = sample.raw_log_weights < sample.raw_log_weights.max() + NO_WEIGHT
        found = np.empty((known.shape[1], len(weightless)))
        step = max(AT_ONCE // max(len(found), ours.shape[1]), len(ours))
        for some in (slice(start, start + step) for start in range(0, len(weightless), step)):
            found[:, some] = at(np.where(weightless[some, None], ours[0], sample.values.T[some])).T
        if (~np.isfinite(found).all(1) & np.isfinite(known).all(0)).any():
            raise _NotRunError("it is not finite at some points beyond the draws")
        return replace(sample, values=found)

    try:
        if known.shape[1] * len(points.stored.sets) > MOST_VALUES:
            raise _NotRunError("its values would not fit in memory")
        stored = on(points.stored)
        fits = known.shape[1] * len(points.largest.sets) <= MOST_VALUES
        largest = on(points.largest) if fits and points.largest is not points.stored else stored
    except _NotRunError as reason:
        return None, [Finding(Kind.NOT_ON_POINTS, Effect.NOTE, {"reason": str(reason)}, quiet=True)]
    return PointValues(stored, points.hyper, largest), []


def _last_label(labels: xr.DataArray) -> int:
    return int(labels.max()) + 1 if labels.dtype.kind in "iu" else 0
