"""The rows of a trace's groups at new draws, which come from the model's own points."""

import numpy as np
import xarray as xr

from arviz_cv.api.gradients import OptionalModel
from arviz_cv.api.measured import Matched
from arviz_cv.core.draws.sample import Array
from arviz_cv.traces.container import Trace
from arviz_cv.traces.draws import SAMPLE_DIMS
from arviz_cv.traces.layout import Layout
from arviz_cv.traces.lazy import compute

COMPUTED = ("posterior", "unconstrained_posterior", "log_likelihood", "log_prior")
"""The groups that are functions of the free variables."""
CHECKED = 4
"""At so many of the run's draws the model has to give what the trace holds."""


def new_rows(
    idata: Trace,
    groups: dict[str, xr.Dataset],
    layout: Layout,
    found: Matched,
    values: Array,
    model: OptionalModel,
) -> dict[str, dict[str, Array]]:
    """Each group's variables as (draw, ...), as far as they are known.

    ``values`` holds the measured targets (draw, target), which ``found`` matches to ``layout``.
    """
    rows: dict[str, dict[str, Array]] = {name: {} for name in groups}
    for name, _, place in layout:
        if (found.targets[place] >= 0).all():
            rows["posterior"][name] = values[:, found.targets[place]]
    if model is None:
        return rows
    from arviz_cv.models.absent import sampled_part
    from arviz_cv.models.pointwise import evaluated
    from arviz_cv.models.variables import require_model
    from arviz_cv.sources.sampled_data import SampledData

    whole = require_model(model)[0]
    whole = SampledData.of(idata, whole).restored(whole)
    chains, draws, left = found.witnesses.located(layout.data)
    chains = chains[:CHECKED]
    draws = draws[:CHECKED]
    seen = found.witnesses.values[left][:CHECKED]
    for name in groups.keys() & COMPUTED:
        missing = {str(key) for key in groups[name].data_vars} - rows[name].keys()
        if not missing:
            continue
        sampled = sampled_part(whole, groups["posterior"].data_vars).model
        for key, ours in evaluated(whole, sampled, name, missing, np.r_[seen, values]).items():
            stored = groups[name][key].transpose(*SAMPLE_DIMS, ...).data
            theirs = np.ravel(
                compute(*(stored[place] for place in zip(chains, draws, strict=True)))
            )
            checked = ours[: len(seen)].ravel()
            if checked.shape == theirs.shape and np.allclose(checked, theirs, 1e-5, 1e-8):
                rows[name][key] = ours[len(seen) :]
    return rows
