"""The rows of a trace's groups at new draws, which come from the importance sample."""

from contextlib import suppress

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.given_model import at_a_few_draws
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.layout import Layout

COMPUTED = ("posterior", "unconstrained_posterior", "log_likelihood", "log_prior")
"""The groups that are functions of the free variables."""
CHECKED = 4
"""At so many of the run's draws the model has to give what the trace holds."""


def new_rows(
    idata: Trace, groups: dict[str, xr.Dataset], new: xr.Dataset, model: OptionalModel
) -> dict[str, dict[str, Array]]:
    """Each group's variables as (draw, ...), as far as they are known.

    ``new`` holds some of the posterior's variables at the new draws, as one chain.
    """
    rows: dict[str, dict[str, Array]] = {name: {} for name in groups}
    rows["posterior"] = {name: variable.values[0] for name, variable, _ in Layout(new)}
    missing = {k: groups[k].data_vars.keys() - rows[k].keys() for k in groups.keys() & COMPUTED}
    if model is None or not any(missing.values()):
        return rows
    from arviz_cv.model.expressions import evaluated, of_a_group
    from arviz_cv.model.internals import CANNOT_FOLLOW

    first = {"chain": slice(1), "draw": slice(CHECKED)}
    try:
        at = at_a_few_draws(idata, model)
        both = at.points_of(groups["posterior"].isel(first)), at.points_of(new)
    except (ControlVariateError, KeyError):  # another model, or a free variable that is not new
        return rows
    points = at.points.like(np.concatenate([each.whole for each in both]))
    for name, keys in missing.items():
        expressions = of_a_group(at.model, at.compiled.model, name)
        for key in map(str, keys & expressions.keys()):
            with suppress(*CANNOT_FOLLOW):  # what is left out is named in a warning
                (ours,) = evaluated(at.compiled.model, [expressions[key]], points)
                theirs = groups[name][key].transpose(*SAMPLE_DIMS, ...).isel(first).values[0]
                checked = ours[:CHECKED]
                if checked.shape == theirs.shape and np.allclose(checked, theirs, 1e-5, 1e-8):
                    rows[name][key] = ours[CHECKED:]
    return rows
