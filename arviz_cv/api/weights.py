"""Importance weights in the pipeline, and the gradients of their target."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.api.gradients import OptionalModel, model_gradients, model_in_context
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.sources.user_arrays import read_array
from arviz_cv.traces.container import Trace
from arviz_cv.traces.draws import SAMPLE_DIMS
from arviz_cv.traces.sampler_stats import SamplerStats


def target_gradients(
    idata: Trace,
    posterior: xr.Dataset,
    stored: xr.Dataset | None,
    model: OptionalModel,
    log_weights: Any,
    progressbar: bool,
) -> xr.Dataset:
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
        stored = model_gradients(idata, posterior, stats, model, progressbar, logs)[0].gradients
    elif stored is None or (stored.attrs.get("sampled") and np.ptp(logs) > 0):
        raise ControlVariateError(
            "log_weights needs the gradients of the target, and the trace holds "
            + ("none" if stored is None else "those of the density that was sampled")
            + ". Pass the target's model, or its gradients to add_gradients."
        )
    elif "log_weight" in stored and "sources" in stored.attrs:
        with np.errstate(invalid="ignore"):
            if np.nanstd(logs - stored["log_weight"].values) > 1e-6:
                raise ControlVariateError(
                    "The gradients group is that of the target of other log_weights. Pass the "
                    "model of this target."
                )
    return stored.assign(log_weight=(SAMPLE_DIMS, logs))
