"""ArviZ's result of leave-one-out cross-validation, which differs between its versions."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.sample.sample import Array
from arviz_cv.store.container import new_trace
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.threads import LIBRARIES

TIE_BREAK = 1e-7
"""ArviZ can fit no tail to equal weights. Spread over this width, they have a bounded one."""


class Smoothed(NamedTuple):
    """For each unit, by ArviZ's Pareto smoothed importance sampling."""

    elpd: Array
    shapes: Array
    log_weights: Array | None
    """(chain, draw, unit). ArviZ 0 gives none."""
    result: Any
    """ArviZ's own."""

    @classmethod
    def of(cls, logs: Array, efficiency: float) -> "Smoothed":
        """From log likelihoods (chain, draw, unit), with ArviZ's own warnings."""
        import arviz as az

        chains, draws, count = logs.shape
        ramp = np.linspace(-TIE_BREAK, TIE_BREAK, chains * draws).reshape(chains, draws, 1)
        # ArviZ 0 takes a single unit for a sum over all, and warns.
        untied = np.repeat(logs + ramp, 2, axis=2) if count == 1 else logs + ramp
        trace = new_trace({"log_likelihood": xr.Dataset({"y": ((*SAMPLE_DIMS, "unit"), untied)})})
        early = az.__version__.startswith("0.")
        with LIBRARIES, np.errstate(all="ignore"):
            result = az.loo(
                trace, pointwise=True, reff=efficiency, **({"scale": "log"} if early else {})
            )
        elpd = result["loo_i" if early else "elpd_i"].values[:count]
        weights = (
            None if early else result.log_weights.transpose(*SAMPLE_DIMS, ...).values[..., :count]
        )
        return cls(elpd, result["pareto_k"].values[:count], weights, result)


def elpd_data(
    like: Any,
    elpd: xr.DataArray,
    shapes: Array,
    parameters: float,
    draws: int,
    log_weights: xr.DataArray | None,
) -> Any:
    """A result of the kind that ArviZ gave, with these pointwise values and what follows."""
    figures = {
        "se": float(np.sqrt(elpd.size * elpd.values.var())),
        "n_samples": draws,
        "n_data_points": elpd.size,
        "warning": bool((shapes > like["good_k"]).any()),
        "pareto_k": xr.DataArray(
            shapes.reshape(elpd.shape), elpd.coords, elpd.dims, like["pareto_k"].name
        ),
    }
    total = float(elpd.values.sum())
    if hasattr(like, "elpd_i"):
        return replace(
            like, elpd=total, p=parameters, elpd_i=elpd, log_weights=log_weights, **figures
        )
    figures |= {"elpd_loo": total, "p_loo": parameters, "loo_i": elpd.rename("loo_i")}
    return type(like)([figures.get(key, value) for key, value in like.items()], index=like.index)
