"""The posterior's points as values of a model's free variables. The model may be another."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.model.absent import sampled_part
from arviz_cv.model.intercepts import Shift
from arviz_cv.model.predictive import Values
from arviz_cv.model.variables import describe
from arviz_cv.sources.free_draws import free_draws, order_of
from arviz_cv.sources.sampled_data import SampledData
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.predictions import OBSERVED


def for_groups(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """At the model's own labels. A variable whose labels are all new is left out, to be drawn."""
    posterior = posterior[[name for name in posterior.data_vars if name in model.named_vars]]
    free = {dim for rv in model.free_RVs if rv.name in posterior for dim in posterior[rv.name].dims}
    for dim in set(posterior.indexes) - set(SAMPLE_DIMS):
        held = posterior.indexes[dim]
        labels = model.coords.get(dim)
        if labels is None or order_of(held, labels) is not None:
            continue
        places = held.map(str).get_indexer(pd.Index(list(labels)).map(str))
        numbered = list(labels) == list(range(len(labels)))
        if dim not in free or (places < 0).all():
            posterior = posterior.drop_dims([dim])
        elif (places >= 0).all() and not numbered:
            posterior = posterior.isel({dim: places})
        else:
            raise ControlVariateError(
                f"The labels of {dim!r} are partly those that were sampled, or are only numbers. "
                "Predict for known groups and for new ones apart, each under labels of their own."
            )
    return posterior


def free_values(points: xr.Dataset, model: pm.Model, shifts: list[Shift]) -> Values:
    """From one chain. Those that can be rebuilt from a deterministic are."""
    try:
        _, read, rebuild, _ = sampled_part(model, points.data_vars)
    except ControlVariateError:  # a model for prediction may have new variables anywhere
        read, rebuild = [rv for rv in model.free_RVs if rv.name in points], None
    readings, _ = free_draws(points, [describe(model, v) for v in read], model.coords)
    draws = {name: variable.values[0] for name, variable in readings[0].items()}
    for shift in shifts:
        draws = shift(draws)
    draws = rebuild(draws) if rebuild else draws
    known = (rv for rv in model.free_RVs if rv.name in draws)
    return {rv: np.moveaxis(draws[rv.name], 0, -1).astype(rv.dtype) for rv in known}


def observations(idata: Trace, model: pm.Model, found: xr.Dataset) -> dict[str, xr.Variable]:
    """As coordinates of some predictions, if the model still has the data that were sampled."""
    data = SampledData.of(idata, model)
    if data.changed(model):
        return {}
    observed = {rv.name for rv in model.observed_RVs} & data.arrays.keys()
    return {
        f"{name}{OBSERVED}": xr.Variable(variable.dims[1:], data.values[name])
        for name, variable in ((name, found[name]) for name in observed if name in found)
        if data.values[name].shape == variable.shape[1:] and f"{name}{OBSERVED}" not in found
    }
