"""The one place that knows an ``arviz.InferenceData`` from an ``xarray.DataTree``."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.names import distinct
from arviz_cv.sample.sample import Array
from arviz_cv.store.packing import Unpacked, packed
from arviz_cv.threads import LIBRARIES, quietly

PACKED = "packed_groups"
Trace: TypeAlias = Any
"""An ``arviz.InferenceData`` or an ``xarray.DataTree``."""


def is_tree(idata: Trace) -> bool:
    """Whether a trace is a ``DataTree``. Anything that is no trace is refused."""
    if isinstance(idata, xr.DataTree):
        return True
    if not (hasattr(idata, "add_groups") and hasattr(idata, "groups")):
        raise ControlVariateError(
            f"Expected a trace, but got a {type(idata).__name__}. Pass the InferenceData or "
            "DataTree that pm.sample returns, or build one with az.from_dict."
        )
    return False


def group_names(idata: Trace) -> list[str]:
    """Those of all its groups."""
    return list(idata.children if is_tree(idata) else idata.groups())


def group(idata: Trace, name: str) -> xr.Dataset | None:
    """A group, if the trace has it."""
    if name not in group_names(idata):
        return None
    with quietly(UserWarning):
        return with_distinct_dims(idata[name].to_dataset() if is_tree(idata) else idata[name])


def with_distinct_dims(data: xr.Dataset) -> xr.Dataset:
    """Xarray cannot work on a variable that has a dimension twice, so the second is renamed."""
    twice = {name: v for name, v in data.variables.items() if len(set(v.dims)) < v.ndim}
    if not twice:
        return data
    variables = {name: data.variables[name] for name in data.data_vars}
    coords = {name: data.variables[name] for name in data.coords if name not in twice}
    for name in twice.keys() & variables.keys():
        old = twice[name]
        dims = distinct(twice[name].dims)
        variables[name] = xr.Variable(dims, old.data, old.attrs)
        renamed = [(dim, new) for dim, new in zip(old.dims, dims, strict=True) if dim != new]
        coords |= {
            new: xr.Variable(new, coords[dim].values) for dim, new in renamed if dim in coords
        }
    return xr.Dataset(variables, coords, data.attrs)


def with_groups(idata: Trace, groups: Mapping[str, xr.Dataset | None], inplace: bool) -> Trace:
    """The trace with groups added, replaced, or removed by None. A copy shares its arrays."""
    if is_tree(idata):
        with quietly(UserWarning):  # of any variable that has a dimension twice
            result = idata if inplace else idata.copy()
        for name, dataset in groups.items():
            if name in result.children:
                del result[name]
            if dataset is not None:
                result[name] = xr.DataTree(dataset)
        return result
    with quietly(UserWarning):  # that our groups are not in ArviZ's scheme
        result = idata
        if not inplace:
            result = type(idata)(attrs=dict(idata.attrs))
            result.add_groups({name: idata[name].copy() for name in idata.groups()})
        for name, dataset in groups.items():
            if name in result.groups():
                delattr(result, name)
            if dataset is not None:
                result.add_groups({name: dataset})
    return result


def beside(
    idata: Trace,
    name: str,
    host: xr.Dataset,
    groups: Mapping[str, xr.Dataset],
    known: Sequence[str],
) -> dict[str, xr.Dataset | None]:
    """For `with_groups`: a ``host`` group, and some with no chain that belong to it.

    Any others of the ``known`` ones are removed.
    """
    host = host.copy()
    host.attrs = {k: v for k, v in host.attrs.items() if k != PACKED}
    none = dict.fromkeys(known)
    if is_tree(idata) or not groups:
        return {name: host} | none | dict(groups)
    return {name: host.assign_attrs({PACKED: packed(groups)})} | none


def groups_beside(idata: Trace, host: xr.Dataset, known: Sequence[str]) -> Mapping[str, xr.Dataset]:
    """Those that `beside` stored. A file may since have been opened as the other kind of trace."""
    if isinstance(text := host.attrs.get(PACKED), str) and text:
        return Unpacked(text)
    return {name: data for name in known if (data := group(idata, name)) is not None}


def like(idata: Trace, groups: Mapping[str, xr.Dataset]) -> Trace:
    """A new trace of the same kind and with the same attrs."""
    empty = type(idata)()
    empty.attrs = dict(idata.attrs)
    return with_groups(empty, groups, inplace=True)


def new_trace(groups: Mapping[str, xr.Dataset]) -> Trace:
    """A trace of the kind that the installed ArviZ uses."""
    import arviz as az

    empty = az.InferenceData() if az.__version__.startswith("0.") else xr.DataTree()
    return with_groups(empty, groups, inplace=True)


def pareto_k(draws: Array) -> float:
    """The shape of the heavier tail."""
    return pareto_k_of_logs(np.log(np.abs(draws - np.median(draws)) + np.finfo(float).tiny))


def pareto_k_of_logs(logs: Array) -> float:
    """ArviZ's estimate of a tail's shape, whose entry point differs by version."""
    import arviz as az

    with LIBRARIES, quietly(), np.errstate(all="ignore"):
        if az.__version__.startswith("0."):
            return float(az.psislw(logs.flatten())[1])
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-logs.flatten())[1])


def kernel_density(draws: Array, at: Any) -> Any:
    """ArviZ's estimate at some places. Beyond the draws it keeps its last value, as ArviZ does."""
    import arviz as az

    draws = draws[np.isfinite(draws)]
    with LIBRARIES, quietly(), np.errstate(all="ignore"):
        if az.__version__.startswith("0."):
            return np.interp(at, *az.kde(draws))
        from arviz_stats.base import array_stats

        return np.interp(at, *array_stats.kde(draws)[:2])
