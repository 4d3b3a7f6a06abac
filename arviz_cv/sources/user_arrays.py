"""Arrays as users hold them: plain, labelled, or a mapping from names to either."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.sample import Array
from arviz_cv.store.draws import SAMPLE_DIMS, aligned, unstacked
from arviz_cv.store.layout import entry_labels, labels_along
from arviz_cv.store.lazy import is_lazy


@dataclass(frozen=True)
class Form:
    """The form in which the user's functions take a position, and give a gradient."""

    shapes: Mapping[Any, tuple[int, ...]] | None
    """By name, or None for one array."""
    scalar: bool = False

    def to_json(self) -> str:
        """As the ``gradients`` group stores it."""
        shapes = self.shapes and {str(name): shape for name, shape in self.shapes.items()}
        return json.dumps({"shapes": shapes, "scalar": self.scalar})

    @classmethod
    def from_json(cls, text: str) -> "Form":
        """A stored form."""
        return cls(**{"shapes": None} | json.loads(text))

    def present(self, point: Array) -> Any:
        """One point of joined coordinates."""
        if self.shapes is None:
            return point[0] if self.scalar else point.copy()
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])[:-1]
        parts = zip(self.shapes.items(), np.split(point.copy(), ends), strict=True)
        return {name: part.reshape(shape)[()] for (name, shape), part in parts}

    def joined(self, result: Any) -> Array:
        """A function's result, flat."""
        if self.shapes is None or not isinstance(result, Mapping):
            return np.array(result).ravel()
        _require_names(result, self.shapes)
        return np.concatenate([np.ravel(result[name]) for name in self.shapes])


def _parts(values: Any) -> Mapping[Any, Any] | None:
    values = values.to_dataset() if isinstance(values, xr.DataTree) else values
    return values if isinstance(values, Mapping) else None


def _require_names(gradient: Mapping[Any, Any], position: Mapping[Any, Any]) -> None:
    if set(gradient) != set(position):
        raise ControlVariateError(
            f"gradient has the names {list(gradient)} and position {list(position)}. Pass one "
            "derivative for each variable."
        )


def read_position(position: Any, posterior: xr.Dataset) -> tuple[Any, list[str], Form]:
    """As (chain, draw, parameter), with a label for each parameter."""
    parts = _parts(position)
    if parts is None:
        array, axes = read_array("position", position, posterior)
        labels = entry_labels("position", axes)
        if isinstance(position, xr.DataArray) and len(axes) == 1:
            labelled = not isinstance(axes[0], range)
            labels = [str(label) for label in axes[0]] if labelled else labels
        elif not isinstance(position, xr.DataArray):
            labels = [f"position[{i}]" for i in range(len(labels))]
        return _flat([array]), labels, Form(None, array.ndim == 2)
    if not parts:
        raise ControlVariateError("position is empty. Pass the draws of every parameter.")
    read = {n: read_array(f"position[{n!r}]", part, posterior) for n, part in parts.items()}
    labels = [label for name, (_, axes) in read.items() for label in entry_labels(str(name), axes)]
    shapes = {name: array.shape[2:] for name, (array, _) in read.items()}
    return _flat([array for array, _ in read.values()]), labels, Form(shapes)


def read_gradient(gradient: Any, position: Any, posterior: xr.Dataset) -> Any:
    """As (chain, draw, parameter), matched to the position by names and labels."""
    mine = _parts(gradient)
    theirs = _parts(position)
    if mine is not None and theirs is None:
        raise ControlVariateError("gradient has names and position has none. Pass both alike.")
    pairs = {"gradient": (gradient, position)}
    if mine is not None and theirs is not None:
        _require_names(mine, theirs)
        pairs = {f"gradient[{name!r}]": (mine[name], theirs[name]) for name in theirs}
    arrays = []
    for name, (slope, place) in pairs.items():
        if isinstance(slope, xr.DataArray) and isinstance(place, xr.DataArray):
            slope = _in_order_of(unstacked(place), unstacked(slope))
        arrays.append(read_array(name, slope, posterior)[0])
        if mine is not None and arrays[-1].shape != read_array(name, place, posterior)[0].shape:
            raise ControlVariateError(
                f"{name} has shape {np.shape(slope)} and its position {np.shape(place)}. Pass one "
                "derivative for each parameter."
            )
    return _flat(arrays)


def _flat(arrays: list[Any]) -> Any:
    parts = [array.reshape(*array.shape[:2], -1) for array in arrays]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def _in_order_of(position: xr.DataArray, gradient: xr.DataArray) -> xr.DataArray:
    if set(position.dims) != set(gradient.dims):
        return gradient
    shared = (set(position.indexes) & set(gradient.indexes)) - set(SAMPLE_DIMS)
    try:
        ordered = gradient.sel({dim: position.indexes[dim] for dim in shared})
    except KeyError as error:
        raise ControlVariateError(
            "position and gradient label their parameters differently. Give them the same labels."
        ) from error
    return ordered.transpose(*position.dims)


def read_array(name: str, values: Any, posterior: xr.Dataset) -> tuple[Any, list[Any]]:
    """Floats (chain, draw, ...) at the posterior's draws, and the labels along the other axes."""
    expected = tuple(posterior.sizes[dim] for dim in SAMPLE_DIMS)
    axes = None
    values = unstacked(values) if isinstance(values, xr.DataArray) else values
    if isinstance(values, xr.DataArray) and set(SAMPLE_DIMS) <= set(values.dims):
        matched = aligned(values, posterior)
        if matched is None:
            raise ControlVariateError(
                f"{name} lacks some of the posterior's chains or draws. Pass it for all of them."
            )
        matched = matched.transpose(*SAMPLE_DIMS, ...)
        axes = labels_along(matched, matched.dims[2:])
        values = matched.data
    array = values if is_lazy(values) else np.array(values)
    if array.shape[:2] != expected or array.dtype.kind not in "iuf" or not array.size:
        raise ControlVariateError(
            f"{name} has shape {array.shape} and type {array.dtype}, but the posterior has "
            f"{expected[0]} chains of {expected[1]} draws. Pass numbers with chain and draw first."
        )
    array = array if array.dtype.kind == "f" else array.astype(float)
    return array, axes or [range(size) for size in array.shape[2:]]
