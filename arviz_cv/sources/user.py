"""The ``gradients`` group from arrays or a function that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.laplace.oracle import Oracle
from arviz_cv.core.mass.paths import Terrain
from arviz_cv.sources.progress import progress
from arviz_cv.traces.draws import SAMPLE_DIMS, aligned
from arviz_cv.traces.gradient_group import make_gradients, require_finite
from arviz_cv.traces.layout import Layout
from arviz_cv.traces.lazy import blockwise, compute, is_lazy, seen_draws


def user_gradients(
    posterior: xr.Dataset, position: Any, gradient: Any, progressbar: bool
) -> tuple[xr.Dataset, Terrain | None]:
    """Check the shapes. If ``gradient`` is a function, evaluate it, and hand it on."""
    if position is None or gradient is None:
        raise ControlVariateError("position= and gradient= go together. Pass both, or a model.")
    x, labels = _read("position", position, posterior)
    if callable(gradient):
        each, (seen,) = _AtEachDraw(gradient, np.ndim(position) == 2), compute(x[seen_draws(x)])
        with progress("Gradients", seen.shape[0] * seen.shape[1], progressbar) as advance:
            score = each(seen, advance)
        require_finite(seen, score, labels)
        gradients = make_gradients(
            posterior, x, blockwise(each, [x], len(labels)) if is_lazy(x) else score, labels
        )
        oracle = Oracle(lambda p: each(p[None].astype(x.dtype))[0], gradients.attrs["epsilon"])
        flat = (a.reshape(-1, len(labels)) for a in (seen, score))
        return gradients, Terrain(next(flat), next(flat), lambda draw: oracle)
    if isinstance(position, xr.DataArray) and isinstance(gradient, xr.DataArray):
        gradient = _in_order_of(position, gradient)
    s, _ = _read("gradient", gradient, posterior)
    if s.shape != x.shape:
        raise ControlVariateError(
            f"gradient has shape {s.shape} and position {x.shape}. Pass one derivative for each "
            "parameter."
        )
    return make_gradients(posterior, x, s, labels), None


def _in_order_of(position: xr.DataArray, gradient: xr.DataArray) -> xr.DataArray:
    if set(position.dims) != set(gradient.dims):
        return gradient
    shared = (set(position.indexes) & set(gradient.indexes)) - set(SAMPLE_DIMS)
    try:
        return gradient.sel({dim: position.indexes[dim] for dim in shared}).transpose(
            *position.dims
        )
    except KeyError as error:
        raise ControlVariateError(
            "position and gradient label their parameters differently. Give them the same labels."
        ) from error


def _read(name: str, values: Any, posterior: xr.Dataset) -> tuple[Any, list[Any]]:
    expected = tuple(posterior.sizes[dim] for dim in SAMPLE_DIMS)
    labels = None
    if isinstance(values, xr.DataArray) and set(SAMPLE_DIMS) <= set(values.dims):
        matched = aligned(values, posterior)
        if matched is None:
            raise ControlVariateError(
                f"{name} lacks some of the posterior's chains or draws. Pass it for all of them."
            )
        matched = matched.transpose(*SAMPLE_DIMS, ...)
        labels = Layout(matched.to_dataset(name="position")).labels
        if matched.ndim == 3 and matched.dims[2] in matched.indexes:
            labels = [str(label) for label in matched[matched.dims[2]].values]
        values = matched.data
    array = values if is_lazy(values) else np.array(values)
    if array.shape[:2] != expected or array.dtype.kind not in "iuf" or not array.size:
        raise ControlVariateError(
            f"{name} has shape {array.shape} and type {array.dtype}, but the posterior has "
            f"{expected[0]} chains of {expected[1]} draws. Pass chain x draw x parameter."
        )
    array = array.reshape(*expected, -1)
    labels = labels or [f"position[{i}]" for i in range(array.shape[2])]
    return array if array.dtype.kind == "f" else array.astype(float), labels


@dataclass(frozen=True)
class _AtEachDraw:
    function: Callable[[Any], Any]
    scalar: bool

    def __call__(self, x: Array, advance: Callable[[float], None] = lambda count: None) -> Array:
        results = []
        for i, point in enumerate(x.reshape(-1, x.shape[2])):
            result = np.array(self.function(point[0] if self.scalar else point.copy())).ravel()
            if result.shape != point.shape or result.dtype.kind not in "iuf":
                raise ControlVariateError(
                    f"gradient gave {result.size} values of type {result.dtype} for "
                    f"{len(point)} parameters. Return one number for each."
                )
            results.append(result)
            if i % 250 == 249:
                advance(250)
        gradient = np.reshape(results, x.shape)
        return gradient if gradient.dtype.kind == "f" else gradient.astype(float)
