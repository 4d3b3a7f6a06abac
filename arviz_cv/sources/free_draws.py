"""The draws of a model's free variables, in the model's own order of dims and labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.layout import labels_along

if TYPE_CHECKING:
    from arviz_cv.model.variables import FreeVariable


_FOREIGN, _NUMBERED, _NAMED = range(3)
"""Labels that the model never saw, labels that may be positions, and the model's own names."""


class _Move(NamedTuple):
    dim: str
    order: Any
    kind: int


def free_draws(
    posterior: xr.Dataset, variables: Sequence["FreeVariable"], coords: Mapping[str, Any]
) -> tuple[list[dict[str, xr.DataArray]], list[str]]:
    """Each variable as (chain, draw, ...), in every way that its labels can be read.

    Labels in another order than the model's may have moved with the draws, or been put on them
    afterwards. The likelier reading comes first. Also returns the variables where neither is.
    """
    arranged = {v.name: _arranged(posterior[v.name], v, coords) for v in variables}
    moves = {v.name: _moves(arranged[v.name], v, coords) for v in variables}
    kinds = {move.kind for each in moves.values() for move in each}
    followed = dict.fromkeys(frozenset(k for k in kinds if k >= least) for least in (1, 2, 3, 0))
    readings = [
        {
            n: d.isel({m.dim: m.order for m in moves[n] if m.kind in some})
            for n, d in arranged.items()
        }
        for some in followed
    ]
    return readings, [n for n, each in moves.items() if any(m.kind == _NUMBERED for m in each)]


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
    return draws


def _moves(draws: xr.DataArray, variable: "FreeVariable", coords: Mapping[str, Any]) -> list[_Move]:
    """The dimensions whose labels are the model's, or its positions, in another order."""
    moves = []
    for dim in (str(dim) for dim in draws.dims[2:] if dim in draws.indexes):
        labels = coords.get(dim)
        positions = range(draws.sizes[dim])
        order = order_of(draws.indexes[dim], positions if labels is None else labels)
        if order is not None and (np.diff(order) != 1).any():
            foreign = labels is None and dim not in variable.dims and "_dim_" not in dim
            numbered = order_of(draws.indexes[dim], positions) is not None
            moves.append(
                _Move(dim, order, _FOREIGN if foreign else _NUMBERED if numbered else _NAMED)
            )
    return moves


def order_of(held: pd.Index, labels: Sequence[Any]) -> Any:
    """Where each label is, if the two sets match as they are or as text."""
    wanted = pd.Index(list(labels))
    for mine, theirs in ((held, wanted), (held.map(str), wanted.map(str))):
        if mine.is_unique and len(mine) == len(theirs):
            order = mine.get_indexer(theirs)
            if (order >= 0).all():
                return order
    return None


def axis_labels(
    variable: "FreeVariable",
    draws: Mapping[Any, xr.DataArray],
    coords: Mapping[str, Any],
    shape: tuple[int, ...],
) -> list[Sequence[Any]]:
    """On the unconstrained scale. If the shape is unchanged: the trace's, or else the model's."""
    found: list[Any]
    if (own := draws.get(variable.name)) is not None:
        found = labels_along(own, own.dims[2:])
    else:
        found = [coords.get(dim or "") or () for dim in variable.dims]
    return found if shape == tuple(map(len, found)) else [range(size) for size in shape]
