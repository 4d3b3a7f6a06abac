"""Running the user's function of a trace on the importance sample."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.errors import first_line
from arviz_cv.plan.combined import integrals_of
from arviz_cv.plan.inputs import Inputs
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace, group, group_names, like
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute
from arviz_cv.store.matching import compared_draws
from arviz_cv.store.thinned import OURS
from arviz_cv.threads import quietly

NO_WEIGHT = -30.0
"""A point this far below the heaviest, in the log, may have any value."""


def on_points(
    idata: Trace, inputs: Inputs, function: Callable[[Trace], xr.Dataset], values: xr.Dataset
) -> tuple[Array | None, list[Finding]]:
    """As (entry, point); or None, with the reason if there is a sample. ``values`` are the run's.

    Some of the run's draws go along with the points, under other labels. A function that looks
    across draws, is random, or closes over the run does not give those their own values again.
    """
    stored = integrals_of(inputs)
    if stored is None or stored.sample is None:
        return None, []
    layout = Layout(inputs.posterior)
    columns = stored.columns(layout)
    points = np.where(columns >= 0, stored.sample.values[columns].T, np.nan)
    weightless = stored.sample.raw_log_weights < stored.sample.raw_log_weights.max() + NO_WEIGHT
    chains, draws = compared_draws(*inputs.sample.shape)

    def at_those(array: Any) -> Array:
        return compute(array[:, draws])[0][chains, range(len(draws))]

    ours = at_those(layout.flat())
    points[weightless] = np.where(np.isfinite(points[weightless]), points[weightless], ours[0])
    both = layout.like_points(np.r_[ours, points])
    last = max(inputs.sample.shape) + sum(map(_last_label, (values["chain"], values["draw"])))
    both = both.assign_coords(chain=[last], draw=last + both["draw"])
    every = {name: group(idata, name) for name in group_names(idata) if name not in OURS}
    others = {k: v for k, v in every.items() if v is not None and "draw" not in v.dims}
    try:
        with quietly(), np.errstate(all="ignore"):
            found = Layout(function(like(idata, others | {"posterior": both}))[list(values)])
            theirs = np.asarray(found.flat(), dtype=float)[0]
    except Exception as error:  # the user's function may need anything that only the run has
        return None, [_not_run(f"it raises {first_line(error)}")]
    wanted = Layout(values)
    same = found.labels == wanted.labels and np.allclose(
        theirs[: len(ours)], at_those(wanted.flat()), 1e-5, 0, equal_nan=True
    )
    if not same:
        return None, [
            _not_run("it gives a draw another value, as one that looks across draws does")
        ]
    theirs = theirs[len(ours) :]
    theirs[weightless] = np.nan_to_num(theirs[weightless], posinf=0, neginf=0)
    return theirs.T, []


def _last_label(labels: xr.DataArray) -> int:
    return int(labels.max()) + 1 if labels.dtype.kind in "iu" else 0


def _not_run(reason: str) -> Finding:
    return Finding(Kind.NOT_ON_POINTS, Effect.NOTE, {"reason": reason}, quiet=True)
