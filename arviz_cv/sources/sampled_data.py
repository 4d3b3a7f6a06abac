"""The data that a trace holds, in the model's own order of dims and labels."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from arviz_cv.model.data import changed_data, with_data
from arviz_cv.sample.sample import Array
from arviz_cv.sources.free_draws import order_of
from arviz_cv.store.container import Trace, group


class SampledData(NamedTuple):
    """The groups ``constant_data`` and ``observed_data``."""

    arrays: dict[str, xr.DataArray]

    @classmethod
    def of(cls, idata: Trace, model: pm.Model) -> "SampledData":
        """A trace that was sorted or transposed still holds the same data."""
        groups = (group(idata, name) for name in ("constant_data", "observed_data"))
        stored = {str(k): v for data in groups if data for k, v in data.data_vars.items()}
        return cls({name: _arranged(data, model) for name, data in stored.items()})

    @property
    def values(self) -> dict[str, Array]:
        """By name."""
        return {name: data.values for name, data in self.arrays.items()}

    def changed(self, model: pm.Model) -> list[str]:
        """Those for which a model's log density has other values."""
        return list(changed_data(model, self.values))

    def may_be_a_slice(self, model: pm.Model) -> bool:
        """Whether they are rows of the model's, so that either side may have been changed since."""
        changed = changed_data(model, self.values)
        return bool(changed) and all(
            self.arrays[name].size < now.size and np.isin(self.arrays[name], now).all()
            for name, now in changed.items()
        )

    def restored(self, model: pm.Model) -> pm.Model:
        """The model with these in its containers. It is a copy, unless it has them already."""
        labels = {str(dim): v.get_index(dim) for v in self.arrays.values() for dim in v.dims}
        return with_data(model, self.values, labels)


def _arranged(data: xr.DataArray, model: pm.Model) -> xr.DataArray:
    dims = model.named_vars_to_dims.get(str(data.name)) or sorted(map(str, data.dims))
    if sorted(map(str, dims)) == sorted(map(str, data.dims)) and _named(data, model):
        data = data.transpose(*dims)
    for dim in map(str, data.indexes.keys() & set(data.dims)):
        labels = model.coords.get(dim)
        order = order_of(data.indexes[dim], range(data.sizes[dim]) if labels is None else labels)
        data = data if order is None else data.isel({dim: order})
    return data


def _named(data: xr.DataArray, model: pm.Model) -> bool:
    """Whether the order of its dims is known: they are the model's, or ArviZ has numbered them."""
    return data.name in model.named_vars_to_dims or all("_dim_" in str(d) for d in data.dims)
