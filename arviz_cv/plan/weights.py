"""Importance weights in the pipeline, and the gradients of their target."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.gradients import OptionalModel, checked_gradients, model_in_context
from arviz_cv.sources.user_arrays import read_array
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.learned import Scored
from arviz_cv.store.sampler_stats import SamplerStats


def target_gradients(
    idata: Trace,
    posterior: xr.Dataset,
    held: Scored | None,
    model: OptionalModel,
    log_weights: Any,
    progressbar: bool,
) -> Scored:
    """The ``gradients`` group of the weights' target, which holds them as ``log_weight``."""
    logs = np.asarray(read_array("log_weights", log_weights, posterior)[0], dtype=float)
    if logs.ndim != 2 or not np.isfinite(logs.max()):
        raise ControlVariateError(
            f"log_weights has shape {logs.shape}, or holds NaN or +inf, or no weight. Pass one "
            "number for each chain and draw."
        )
    model = model_in_context(model)
    if model is not None:
        stats = SamplerStats.of(idata, posterior)
        own = checked_gradients(idata, posterior, stats, model, progressbar, logs)[0]
        held = Scored.barred(own, "the draws have log_weights")
    elif held is None or (held.gradients.attrs.get("sampled") and np.ptp(logs) > 0):
        raise ControlVariateError(
            "log_weights needs the gradients of the target, and the trace holds "
            + ("none" if held is None else "those of the density that was sampled")
            + ". Pass the target's model, or its gradients to add_gradients."
        )
    elif "log_weight" in held.gradients and "sources" in held.gradients.attrs:
        with np.errstate(invalid="ignore"):
            if np.nanstd(logs - held.gradients["log_weight"].values) > 1e-6:
                raise ControlVariateError(
                    "The gradients group is that of the target of other log_weights. Pass the "
                    "model of this target."
                )
    return held._replace(gradients=held.gradients.assign(log_weight=(SAMPLE_DIMS, logs)))
