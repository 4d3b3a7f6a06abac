"""The posterior, and other groups matched to its draws by label."""

from typing import Any, TypeVar

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.store.container import Trace, group

SAMPLE_DIMS = ("chain", "draw")
SOURCES = ("source_chain", "source_draw")
"""The attrs by which a trace from `thin` is known."""
RESAMPLED = "resampled_from"
"""Likewise from `resample`."""
FEWEST_DRAWS = 40
FEWEST_IN_A_CHAIN = 10
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def is_thinned(idata: Trace) -> bool:
    """Whether `thin` or `resample` chose its draws."""
    posterior = group(idata, "posterior")
    return posterior is not None and not posterior.attrs.keys().isdisjoint([SOURCES[1], RESAMPLED])


def posterior_of(idata: Trace, thinned: bool = False) -> xr.Dataset:
    """The posterior's numeric variables, without the padding that an interrupted run leaves.

    Only a caller that gives no errors may take a ``thinned`` one.
    """
    posterior = group(idata, "posterior")
    if posterior is None:
        raise ControlVariateError("The trace has no posterior group. Pass the result of pm.sample.")
    if not thinned and is_thinned(idata):
        raise ControlVariateError(
            "These draws were chosen by thin or resample, so they are no Markov chain, and the "
            "errors of one would be wrong. Pass the whole run."
        )
    names = [
        name
        for name, variable in posterior.data_vars.items()
        if set(SAMPLE_DIMS) <= set(variable.dims) and variable.dtype.kind in "biuf"
    ]
    if not names:
        raise ControlVariateError(
            "The posterior has no numeric variable with chain and draw dimensions. Keep both "
            "when slicing, as in sel(chain=[0]), and do not stack them."
        )
    posterior = _unpadded(posterior[names])
    chains, draws = (posterior.sizes[dim] for dim in SAMPLE_DIMS)
    if not thinned and (chains * draws < FEWEST_DRAWS or draws < FEWEST_IN_A_CHAIN):
        raise ControlVariateError(
            f"Too few draws: the posterior has {chains} chains of {draws}. Draw at least "
            f"{FEWEST_DRAWS} in all, and {FEWEST_IN_A_CHAIN} in each chain."
        )
    return posterior


def _unpadded(posterior: xr.Dataset) -> xr.Dataset:
    """Cut all chains to the shortest, if some end in draws where every variable is NaN."""
    floats = [v for v in posterior.data_vars.values() if v.dtype.kind == "f" and v.size]
    if not floats or not floats[0].isel(draw=-1).isnull().any():
        return posterior
    empty = np.all(
        [v.isnull().all(set(v.dims) - set(SAMPLE_DIMS)).transpose(*SAMPLE_DIMS) for v in floats],
        axis=0,
    )
    padding = np.logical_and.accumulate(empty[:, ::-1], axis=1).sum(1)
    started = padding < empty.shape[1]
    length = empty.shape[1] - padding[started].max(initial=0)
    return posterior.isel(chain=np.flatnonzero(started), draw=slice(length))


def unstacked(data: Labelled) -> Labelled:
    """With chain and draw as dimensions again, if they were stacked as by ``az.extract``."""
    for dim in data.dims:
        index: Any = data.indexes.get(dim)
        if set(getattr(index, "names", ())) == set(SAMPLE_DIMS):
            sizes = [index.get_level_values(level).nunique() for level in SAMPLE_DIMS]
            if not index.is_unique or len(index) != sizes[0] * sizes[1]:
                raise ControlVariateError(
                    f"The stacked dimension {dim!r} holds a subsample of the draws. Keep them all: "
                    "call az.extract without num_samples."
                )
            return data.unstack([dim])
    return data


def aligned(data: Labelled | None, posterior: xr.Dataset) -> Labelled | None:
    """``data`` at the posterior's chains and draws, or None if it lacks any of them."""
    if data is None or not set(SAMPLE_DIMS) <= set(data.dims):
        return None
    for dim in SAMPLE_DIMS:
        wanted = posterior.get_index(dim)
        held = data.get_index(dim)
        if wanted.equals(held):
            continue
        labelled = dim in data.indexes and dim in posterior.indexes
        if not (held.is_unique if labelled else len(held) == len(wanted)):
            return None
        places = held.get_indexer(wanted) if labelled else np.arange(len(held))
        if (places < 0).any():
            return None
        data = data.isel({dim: places})
    return data


def sample_coords(posterior: xr.Dataset) -> dict[str, xr.Variable]:
    """The labels of the chains and draws."""
    return {dim: posterior[dim].variable for dim in SAMPLE_DIMS if dim in posterior.coords}
