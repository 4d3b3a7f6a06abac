"""The log density and its gradient on the unconstrained scale, Jacobian included."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.utils import ParameterValueError
from pytensor.gradient import NullTypeGradError

from arviz_cv.errors import NoGradientError
from arviz_cv.model.variables import Memo, kept
from arviz_cv.sample.precision import precision
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import OUTSIDE, Target
from arviz_cv.threads import LIBRARIES, quietly


def value_and_gradient(model: pm.Model, point: Mapping[str, Array], **options: Any) -> Any:
    """PyMC's function of the joined coordinates. NUTS uses the same, so its caches serve."""
    with LIBRARIES, quietly(UserWarning), model:  # only there does PyMC read its check_bounds
        try:
            function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point, **options)
        except (NullTypeGradError, NotImplementedError) as error:
            raise NoGradientError(
                f"The model has an operation without a gradient ({str(error).splitlines()[:1]}). "
                'Give it one, or sample with step=RWM() and use method="martingale", which needs '
                "none."
            ) from error
    function.set_extra_values(point)
    return function


class Density:
    """Evaluates many points. With ``few``, it is interpreted instead of compiled."""

    def __init__(self, model: pm.Model, point: Mapping[str, Array], few: bool = False) -> None:
        # The points are given their type here, so PyTensor need not check each.
        options = {"trust_input": True, **({"mode": "FAST_COMPILE"} if few else {})}
        self.has_gradient = True
        try:
            self.function = value_and_gradient(model, point, **options)
        except NoGradientError:
            if model.discrete_value_vars:
                raise
            self.function = value_and_gradient(model, point, compute_grads=False, **options)
            self.has_gradient = False
        self.dtype = self.function.dtype
        self.remembered = Memo()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"remembered": Memo()}

    def __call__(
        self,
        position: Array,
        discrete: Mapping[str, Array],
        advance: Callable[[int], None] = lambda count: None,
    ) -> tuple[Array, Array]:
        """The log densities at draws (draw, coordinate), and their gradients or else zeros."""
        values = np.empty(len(position))
        gradients = np.empty(position.shape)
        function = self.function
        with LIBRARIES, np.errstate(all="ignore"):
            for i, x in enumerate(np.ascontiguousarray(position, dtype=self.dtype)):
                if discrete:
                    function.set_extra_values({k: np.array(v[i]) for k, v in discrete.items()})
                values[i], gradients[i] = function(x) if self.has_gradient else (function(x)[0], 0)
                if i % 250 == 249:
                    advance(250)
        return values, gradients

    def target(self, held: Mapping[str, Array] | None = None) -> Target:
        """In the continuous coordinates, with any discrete variables ``held`` at these values."""

        def function(points: Array) -> tuple[Array, Array]:
            fixed = (held or {}).items()
            return self(
                points, {k: np.broadcast_to(v, (len(points), *np.shape(v))) for k, v in fixed}
            )

        return self.target_of(function)

    def target_of(self, function: Callable[[Array], tuple[Array, Array]]) -> Target:
        """For a function that calls this one."""
        return Target(function, precision(self.dtype), (*OUTSIDE, ParameterValueError))


class Compiled:
    """A model's density, which is compiled when it is first asked for."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.first: Mapping[str, Array] = {}
        """A point that gives the shapes. It has to be set before that."""
        self.density: Density | None = None

    def __call__(self) -> Density:
        """The density."""
        self.density = self.density or self._made(few=False)
        return self.density

    def where_it_works(self, points: Array) -> tuple[Array, Array]:
        """As the `Target` of a continuous model has it."""
        return self().target().where_it_works(points)

    def interpreted(self) -> Density:
        """The same with no compile, for a few points."""
        return self._made(few=True)

    def _made(self, few: bool) -> Density:
        model = self.model
        shapes = [(name, np.shape(value)) for name, value in self.first.items()]
        key = shapes, model.check_bounds, pytensor.config.mode
        return kept(model, f"density {few}", key, lambda: Density(model, self.first, few))
