"""Variables as one array (chain, draw, entry), and the way back to names, dims and labels."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError, require_choice
from arviz_cv.sample.precision import is_residue, largest_residue, precision_of, within_rounding
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import SAMPLE_DIMS, posterior_of
from arviz_cv.store.lazy import FIRST_DRAWS, compute

Names: TypeAlias = str | Sequence[str] | None
Coords: TypeAlias = Mapping[str, Any] | None


def select(
    data: xr.Dataset, var_names: Names, filter_vars: str | None = None, coords: Coords = None
) -> xr.Dataset:
    """Variables and labels, chosen as in ArviZ: "~" leaves out, "like" and "regex" match."""
    require_choice("filter_vars", filter_vars, [None, "like", "regex"])
    every = [str(name) for name in data.data_vars]
    if (
        isinstance(var_names, xr.Dataset)
        or callable(var_names)
        or getattr(var_names, "ndim", 0) > 1
    ):
        raise ControlVariateError("var_names takes names. Pass draws or a function as values=.")
    if var_names is None:
        names = [name for name in every if not name.endswith("__")] or every
    else:
        patterns = [var_names] if isinstance(var_names, str) else list(var_names)
        dropped = [p[1:] for p in patterns if str(p).startswith("~") and p not in every]
        kept = [p for p in patterns if p in every or not str(p).startswith("~")]
        names = _matching(kept, every, filter_vars) if kept or not dropped else every
        names = [name for name in names if name not in _matching(dropped, every, filter_vars)]
    data = data[names]
    for dim, labels in (coords or {}).items():
        if dim in SAMPLE_DIMS:
            raise ControlVariateError(
                f"coords cannot choose along {dim!r}. Slice the trace itself, with idata.sel."
            )
        try:
            single = not isinstance(labels, slice) and np.ndim(labels) == 0
            data = data.sel({dim: [labels] if single else labels})
        except (KeyError, IndexError, ValueError, TypeError) as error:
            raise ControlVariateError(
                f"coords asks for {labels!r} along {dim!r}, which {names} do not have. "
                "Use their dimensions and labels."
            ) from error
    if not any(variable.size for variable in data.data_vars.values()):
        raise ControlVariateError(f"The selection is empty. Choose among {every}.")
    return data


def _matching(patterns: Sequence[str], every: list[str], filter_vars: str | None) -> list[str]:
    if filter_vars is None:
        if missing := [pattern for pattern in patterns if pattern not in every]:
            raise ControlVariateError(f"{missing} are not in the trace. Choose among {every}.")
        return list(dict.fromkeys(patterns))
    try:
        compiled = [re.compile(p if filter_vars == "regex" else re.escape(p)) for p in patterns]
    except re.error as error:
        raise ControlVariateError(f"var_names is no regular expression: {error}.") from error
    return [name for name in every if any(pattern.search(name) for pattern in compiled)]


def labels_along(variable: xr.DataArray, dims: Iterable[Hashable]) -> list[Any]:
    """Those of each dimension. Times keep any zone, which their NumPy values lack."""
    indexes = variable.indexes
    return [
        indexes[dim] if getattr(indexes.get(dim), "tz", None) else variable[dim].values
        for dim in dims
    ]


def _text(label: Any) -> str:
    return label.isoformat() if getattr(label, "tzinfo", None) else str(label)


def entry_labels(name: str, labels: Sequence[Iterable[Any]]) -> list[str]:
    """``name[a, b]`` for each entry, as in ``az.summary``."""
    if not labels:
        return [name]
    texts = [list(map(_text, axis)) for axis in labels]
    return [f"{name}[{', '.join(entry)}]" for entry in product(*texts)]


@dataclass(frozen=True)
class Layout:
    """The entries of some variables, end to end."""

    data: xr.Dataset

    def __iter__(self) -> Iterator[tuple[str, xr.DataArray, slice]]:
        """Each name, with its variable (chain and draw first) and its place among the entries."""
        return iter(self._variables)

    @cached_property
    def _variables(self) -> list[tuple[str, xr.DataArray, slice]]:
        found = []
        start = 0
        for name, variable in self.data.data_vars.items():
            if variable.dims[:2] != SAMPLE_DIMS:
                variable = variable.transpose(*SAMPLE_DIMS, ...)
            size = prod(variable.shape[2:])
            found.append((str(name), variable, slice(start, start + size)))
            start += size
        return found

    @cached_property
    def labels(self) -> list[str]:
        """A label for each entry."""
        return [
            label
            for name, variable, _ in self
            for label in entry_labels(name, labels_along(variable, variable.dims[2:]))
        ]

    @cached_property
    def names(self) -> Array:
        """The variable of each entry."""
        return np.array([name for name, _, place in self for _ in range(place.start, place.stop)])

    @cached_property
    def numbers(self) -> Array:
        """Likewise, as a number."""
        sizes = [place.stop - place.start for _, _, place in self]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def epsilon(self) -> Array:
        """The precision at which each entry is stored."""
        firsts = compute(*(v.data[0, :FIRST_DRAWS] for _, v, _ in self))
        sizes = [place.stop - place.start for _, _, place in self]
        return np.repeat([precision_of(first) for first in firsts], sizes)

    @cached_property
    def _levels(self) -> dict[str, Array]:
        """The value of each entry that is constant but for rounding, and NaN for the others."""
        floats = {name: _joined(v) for name, v, _ in self if v.dtype.kind == "f" and v.size}
        levels = {}
        with np.errstate(invalid="ignore", over="ignore"):
            firsts = compute(*(values[0, :FIRST_DRAWS] for values in floats.values()))
            for (name, values), first in zip(floats.items(), firsts, strict=True):
                zero = is_residue(first)
                level = within_rounding(first.min(0), first.max(0)) & first.any(0)
                if len(some := np.flatnonzero(zero | level)):
                    low, high = compute(*(f(values[..., some], (0, 1)) for f in (np.min, np.max)))
                    tiny = np.maximum(-low, high) < largest_residue(first.dtype)
                    some = some[
                        (low < high) & np.where(zero[some], tiny, within_rounding(low, high))
                    ]
                if len(some):
                    levels[name] = np.full(len(zero), np.nan, first.dtype)
                    levels[name][some] = np.median(first[:, some], axis=0) * ~zero[some]
        return levels

    def flat(self) -> Any:
        """The values, (chain, draw, entry). They stay lazy if they are.

        An entry that is constant but for rounding, as a correlation's diagonal, is made constant.
        """
        parts = {name: _joined(variable) for name, variable, _ in self}
        for name, level in self._levels.items():
            parts[name] = np.where(np.isnan(level), parts[name], level)
        first, *others = parts.values()
        return np.concatenate([first, *others], axis=2) if others else first

    def like_draws(self, values: Any) -> xr.Dataset:
        """An array (chain, draw, entry) with the variables' own dims and coords."""
        return xr.Dataset(
            {
                name: xr.DataArray(values[..., place].reshape(v.shape), v.coords, v.dims).transpose(
                    *self.data[name].dims
                )
                for name, v, place in self
            }
        )

    def like_points(self, values: Array) -> xr.Dataset:
        """An array (point, entry) as one chain, with those variables that have no NaN in it."""
        variables = {
            name: (v.dims, values[:, place].reshape(1, -1, *v.shape[2:]).astype(v.dtype))
            for name, v, place in self
            if not np.isnan(values[:, place]).any()
        }
        coords = self.data.drop_dims(SAMPLE_DIMS).coords
        return xr.Dataset(variables, coords).assign_coords(chain=[0], draw=np.arange(len(values)))

    def like_entries(self, values: Array, leading: Mapping[str, Sequence[Any]]) -> xr.Dataset:
        """An array (..., entry), whose first axes are the labelled dimensions ``leading``."""
        if clash := set(leading) & {*self.data.dims, *self.data.variables}:
            raise ControlVariateError(f"The name {clash.pop()!r} is needed for results. Rename it.")
        variables = {
            name: (
                (*leading, *v.dims[2:]),
                values[..., place].reshape(*values.shape[:-1], *v.shape[2:]),
            )
            for name, v, place in self
        }
        coords = self.data.drop_dims(SAMPLE_DIMS).coords
        return xr.Dataset(variables, coords).assign_coords({k: list(v) for k, v in leading.items()})


def _joined(variable: xr.DataArray) -> Any:
    return variable.data.reshape(*variable.shape[:2], prod(variable.shape[2:]))


def entries(idata: Trace, var_names: Names, filter_vars: str | None, coords: Coords) -> Layout:
    """The entries of the posterior that the user chose."""
    return Layout(select(posterior_of(idata), var_names, filter_vars, coords))
