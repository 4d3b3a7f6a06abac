"""The draws of a model's free variables, in the model's own order of dims and labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.core.errors import ControlVariateError
from arviz_cv.traces.draws import SAMPLE_DIMS
from arviz_cv.traces.layout import entry_labels

if TYPE_CHECKING:
    from arviz_cv.models.variables import FreeVariable


def free_draws(
    posterior: xr.Dataset, variables: Sequence["FreeVariable"], coords: Mapping[str, Any]
) -> dict[str, xr.DataArray]:
    """Each variable as (chain, draw, ...)."""
    if missing := [v.name for v in variables if v.name not in posterior]:
        raise ControlVariateError(
            f"The free variables {missing} of the model are not in the posterior. Pass the model "
            "that was sampled, and keep all its free variables (in Bambi, omit_offsets=False)."
        )
    return {v.name: _arranged(posterior[v.name], v, coords) for v in variables}


def _arranged(
    draws: xr.DataArray, variable: "FreeVariable", coords: Mapping[str, Any]
) -> xr.DataArray:
    held = [str(dim) for dim in draws.dims if dim not in SAMPLE_DIMS]
    unnamed = [dim for dim in held if dim not in variable.dims]
    if all("_dim_" in dim for dim in unnamed):
        unnamed.sort(key=lambda dim: (len(dim), dim))
    if len(held) == len(variable.dims):
        held = [str(dim) if dim in held else unnamed.pop(0) for dim in variable.dims]
    draws = draws.transpose(*SAMPLE_DIMS, *held)
    wanted = tuple(
        len(coords[dim]) if size is None and dim and coords.get(dim) is not None else size
        for dim, size in zip(variable.dims, variable.shape, strict=False)
    )
    if len(held) != len(wanted) or any(
        size not in (None, found) for size, found in zip(wanted, draws.shape[2:], strict=True)
    ):
        raise ControlVariateError(
            f"{variable.name} has shape {draws.shape[2:]} in the posterior and {wanted} in the "
            "model. Pass the model as it was sampled, and the whole variable; choose entries "
            "with coords=."
        )
    for dim in set(held) & set(draws.indexes):
        labels = coords.get(dim)
        order = _order(draws.indexes[dim], range(draws.sizes[dim]) if labels is None else labels)
        if order is not None and (np.diff(order) != 1).any():
            draws = draws.isel({dim: order})
    return draws


def _order(held: pd.Index, labels: Sequence[Any]) -> Any:
    """Where each label is, if the two sets match as they are or as text."""
    wanted = pd.Index(list(labels))
    for mine, theirs in ((held, wanted), (held.map(str), wanted.map(str))):
        if mine.is_unique and len(mine) == len(theirs):
            order = mine.get_indexer(theirs)
            if (order >= 0).all():
                return order
    return None


def parameter_labels(name: str, draws: xr.DataArray, shape: tuple[int, ...]) -> list[str]:
    """Labels on the unconstrained scale: the variable's own, where the shape is unchanged."""
    if shape == draws.shape[2:]:
        return entry_labels(name, [draws[dim].values for dim in draws.dims[2:]])
    return entry_labels(name, [range(size) for size in shape])
