"""The log density and its gradient on the unconstrained scale, Jacobian included."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
from pytensor.gradient import NullTypeGradError

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import NoGradientError
from arviz_cv.core.threads import LIBRARIES, quietly

T = TypeVar("T")
_COMPILED: "WeakKeyDictionary[pm.Model, tuple[Any, Density]]" = WeakKeyDictionary()
"""Each model's last density, and what it was made from. It follows ``pm.set_data`` by itself."""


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
        options: dict[str, Any] = {"mode": "FAST_COMPILE"} if few else {}
        self.has_gradient = True
        try:
            self.function = value_and_gradient(model, point, **options)
        except NoGradientError:
            if model.discrete_value_vars:
                raise
            self.function = value_and_gradient(model, point, compute_grads=False, **options)
            self.has_gradient = False
        self.dtype = self.function.dtype
        self._remembered: dict[str, tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_remembered": {}}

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

    def anywhere(
        self, points: Array, discrete: Mapping[str, Array] | None = None
    ) -> tuple[Array, Array]:
        """The log density and gradient, or -inf and 0 where the model fails."""
        held = discrete or {}
        try:
            with quietly():
                values, score = self(points, held)
        except Exception:  # the user's operations may raise anything outside their domain
            found = [
                self.probe(x, {k: v[i] for k, v in held.items()}) for i, x in enumerate(points)
            ]
            values, score = map(np.array, zip(*found, strict=True))
        inside = np.isfinite(values) & np.isfinite(score).all(1)
        return np.where(inside, values, -np.inf), np.where(inside[:, None], score, 0)

    def remembered(self, name: str, key: Any, make: Callable[[], T]) -> T:
        """Something of the same model that is slow to make, made again only if ``key`` changes."""
        with LIBRARIES:
            held = self._remembered.get(name)
            if held is None or held[0] != key:
                held = self._remembered[name] = key, make()
        return held[1]

    def probe(self, x: Array, discrete: Mapping[str, Array]) -> tuple[float, Array]:
        """One point that may lie far from the draws, where the model is allowed to fail."""
        try:
            with quietly():
                values, gradients = self(x[None], {k: v[None] for k, v in discrete.items()})
        except Exception:  # the user's operations may raise anything outside their domain
            return -np.inf, np.zeros_like(x)
        return (float(values[0]) if np.isfinite(values[0]) else -np.inf), gradients[0]


class Compiled:
    """A model's density, which is compiled when it is first asked for."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.first: Mapping[str, Array] = {}
        """A point that gives the shapes. It has to be set before that."""
        self.density: Density | None = None

    def __call__(self) -> Density:
        """The density."""
        if self.density is None:
            model = self.model
            config = pytensor.config
            graph = *model.basic_RVs, *model.potentials, *model.rvs_to_values.values()
            shapes = [(name, np.shape(value)) for name, value in self.first.items()]
            transforms = list(model.rvs_to_transforms.values())
            key = graph, transforms, shapes, model.check_bounds, config.mode, config.floatX
            with LIBRARIES:
                if _COMPILED.get(model, (None,))[0] != key:
                    _COMPILED[model] = key, Density(model, self.first)
                self.density = _COMPILED[model][1]
        return self.density
