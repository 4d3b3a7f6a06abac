"""The ``gradients`` group from arrays or a function that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.mass.paths import DensityAtDraws
from arviz_cv.sample.precision import precision, precision_of
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target
from arviz_cv.sources.progress import progress
from arviz_cv.sources.user_arrays import Form, read_array, read_gradient, read_position
from arviz_cv.store.gradient_group import make_gradients, require_finite
from arviz_cv.store.lazy import blockwise, compute, is_lazy, seen_draws
from arviz_cv.threads import InTurns


class Given(NamedTuple):
    """The group, and those of the user's functions that may be called away from the draws."""

    gradients: xr.Dataset
    at_draws: DensityAtDraws | None
    log_density: Callable[[Array], Array] | None


def user_gradients(
    posterior: xr.Dataset, position: Any, gradient: Any, log_density: Any, progressbar: bool
) -> Given:
    """Check the shapes, and evaluate what is a function."""
    if position is None or (gradient is None and log_density is None):
        raise ControlVariateError(
            "position= and gradient= go together, or position= and log_density=. Pass such a "
            "pair, or a model."
        )
    x, labels, form = read_position(position, posterior)
    seen = compute(x[seen_draws(x)])[0]
    at_draws = None
    anywhere = None
    score = None
    values = None

    def evaluated(each: UserFunction, here: Array) -> tuple[Array, Any]:
        with progress(
            each.name.capitalize(), here.shape[0] * here.shape[1], progressbar
        ) as advance:
            found = each(here, advance)
        return found, blockwise(InTurns(each), [x], found.shape[2]) if is_lazy(x) else found

    if callable(gradient):
        each = UserFunction(gradient, form, "gradient", len(labels))
        found, score = evaluated(each, seen)
        require_finite(seen, found, labels)
        epsilon = max(precision(x.dtype), precision_of(found))
        target = Target.of_gradient(lambda p: each(p[None].astype(x.dtype))[0], epsilon)
        flat = (a.reshape(-1, len(labels)) for a in (seen, found))
        at_draws = DensityAtDraws(next(flat), next(flat), lambda draw: target)
    elif gradient is not None:
        score = read_gradient(gradient, position, posterior)
        shape = np.shape(score)
        if shape != x.shape:
            raise ControlVariateError(
                f"gradient has shape {shape} and position {x.shape}. Pass one derivative for each "
                "parameter."
            )
    if callable(log_density):
        function = UserFunction(log_density, form, "log_density", 1)
        values = evaluated(function, seen)[1][..., 0]
        anywhere = function.target.log_density
    elif log_density is not None:
        values = read_array("log_density", log_density, posterior)[0]
    if values is not None and (values.ndim != 2 or not np.isfinite(values).all()):
        raise ControlVariateError(
            f"log_density has shape {values.shape}, or is not finite at some draws. Pass one "
            "finite number for each chain and draw."
        )
    gradients = make_gradients(posterior, x, score, labels, log_density=values)
    return Given(gradients.assign_attrs(form=form.to_json()), at_draws, anywhere)


@dataclass(frozen=True)
class UserFunction:
    """A function of the user's, which gives ``width`` numbers for one position."""

    function: Callable[[Any], Any]
    form: Form
    name: str
    width: int

    def __call__(self, x: Array, advance: Callable[[float], None] = lambda count: None) -> Array:
        """At draws (chain, draw, coordinate)."""
        results = []
        for i, point in enumerate(x.reshape(-1, x.shape[2])):
            result = self.form.joined(self.function(self.form.present(point)))
            if result.shape != (self.width,) or result.dtype.kind not in "iuf":
                raise ControlVariateError(
                    f"{self.name} gave {result.size} values of type {result.dtype} for "
                    f"{len(point)} parameters. Return one number{' for each' * (self.width > 1)}."
                )
            results.append(result)
            if i % 250 == 249:
                advance(250)
        found = np.reshape(results, (*x.shape[:2], -1))
        return found if found.dtype.kind == "f" else found.astype(float)

    @property
    def target(self) -> Target:
        """If it is a log density."""
        return Target(lambda points: (self(points[None])[0, :, 0], 0.0), precision(float))
