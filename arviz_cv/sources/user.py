"""The ``gradients`` group from arrays or a function that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.draws.precision import precision, precision_of
from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.laplace.oracle import Oracle
from arviz_cv.core.mass.paths import Terrain
from arviz_cv.sources.progress import progress
from arviz_cv.sources.user_arrays import Form, read_gradient, read_position
from arviz_cv.traces.gradient_group import make_gradients, require_finite
from arviz_cv.traces.lazy import blockwise, compute, is_lazy, seen_draws


def user_gradients(
    posterior: xr.Dataset, position: Any, gradient: Any, progressbar: bool
) -> tuple[xr.Dataset, Terrain | None]:
    """Check the shapes. If ``gradient`` is a function, evaluate it, and hand it on."""
    if position is None or gradient is None:
        raise ControlVariateError("position= and gradient= go together. Pass both, or a model.")
    x, labels, form = read_position(position, posterior)
    if callable(gradient):
        each, (seen,) = _AtEachDraw(gradient, form), compute(x[seen_draws(x)])
        with progress("Gradients", seen.shape[0] * seen.shape[1], progressbar) as advance:
            score = each(seen, advance)
        require_finite(seen, score, labels)
        gradients = make_gradients(
            posterior, x, blockwise(each, [x], len(labels)) if is_lazy(x) else score, labels
        )
        epsilon = max(precision(x.dtype), precision_of(score))
        oracle = Oracle(lambda p: each(p[None].astype(x.dtype))[0], epsilon)
        flat = (a.reshape(-1, len(labels)) for a in (seen, score))
        return gradients, Terrain(next(flat), next(flat), lambda draw: oracle)
    s = read_gradient(gradient, position, posterior)
    if s.shape != x.shape:
        raise ControlVariateError(
            f"gradient has shape {s.shape} and position {x.shape}. Pass one derivative for each "
            "parameter."
        )
    return make_gradients(posterior, x, s, labels), None


@dataclass(frozen=True)
class _AtEachDraw:
    function: Callable[[Any], Any]
    form: Form

    def __call__(self, x: Array, advance: Callable[[float], None] = lambda count: None) -> Array:
        results = []
        for i, point in enumerate(x.reshape(-1, x.shape[2])):
            result = self.form.joined(self.function(self.form.present(point)))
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
