"""ArviZ's result of leave-one-out cross-validation, which differs between its versions."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.threads import LIBRARIES
from arviz_cv.traces.container import new_trace


def smoothed_loo(logs: xr.DataArray, efficiency: float) -> Any:
    """By ArviZ's Pareto smoothing of pointwise log likelihoods, with its own warnings."""
    import arviz as az

    trace = new_trace({"log_likelihood": logs.to_dataset()})
    scale = {"scale": "log"} if az.__version__.startswith("0.") else {}
    with LIBRARIES, np.errstate(all="ignore"):
        return az.loo(trace, pointwise=True, reff=efficiency, **scale)


def _pointwise(result: Any) -> xr.DataArray:
    return result.elpd_i if hasattr(result, "elpd_i") else result["loo_i"]


def pareto_shapes(result: Any) -> Array:
    """End to end."""
    return np.ravel(result["pareto_k"].values)


def replace_pointwise(result: Any, values: Array, chosen: Array) -> None:
    """Some of its values, end to end, and the totals that follow from them."""
    pointwise = _pointwise(result)
    pointwise.values = np.where(chosen, values, pointwise.values.ravel()).reshape(pointwise.shape)
    total = "elpd" if hasattr(result, "elpd_i") else "elpd_loo"
    result[total] = float(pointwise.values.sum())
    result["se"] = float(np.sqrt(pointwise.size * pointwise.values.var()))
