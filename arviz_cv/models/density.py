"""The log density and its gradient on the unconstrained scale, Jacobian included."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.utils import ParameterValueError
from pytensor.gradient import NullTypeGradError

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import NoGradientError, first_line
from arviz_cv.core.threads import LIBRARIES, quietly

T = TypeVar("T")
_MADE: "WeakKeyDictionary[pm.Model, tuple[Any, dict[bool, Density]]]" = WeakKeyDictionary()
"""Each model's densities, and what they were made from. They follow ``pm.set_data`` unaided."""

OUTSIDE = (ParameterValueError, np.linalg.LinAlgError, ArithmeticError)
"""What a model raises where its density is zero, or too small for a number. Anything else is a
failure, which tells nothing of the density."""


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
        self,
        points: Array,
        discrete: Mapping[str, Array] | None = None,
        failures: set[str] | None = None,
    ) -> tuple[Array, Array]:
        """The log density and gradient, or -inf and 0 outside the support.

        A point where the model fails counts as outside, and what it raised joins ``failures``.
        """
        held = discrete or {}
        values = np.full(len(points), -np.inf)
        score = np.zeros(points.shape)
        waiting = [slice(0, len(points))]
        while waiting:
            some = waiting.pop()
            try:
                with quietly():
                    own = {name: value[some] for name, value in held.items()}
                    values[some], score[some] = self(points[some], own)
            except MemoryError:
                raise
            except Exception as error:  # the user's operations may raise anything
                if some.stop - some.start > 1:
                    waiting += [slice(i, i + 1) for i in range(len(points))]
                elif failures is not None and not isinstance(error, OUTSIDE):
                    failures.add(first_line(error))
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
        """One point, in the search for walls. A place where the model fails is one."""
        try:
            with quietly():
                values, gradients = self(x[None], {k: v[None] for k, v in discrete.items()})
        except MemoryError:
            raise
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
        self.density = self.density or self._made(few=False)
        return self.density

    def interpreted(self) -> Density:
        """The same with no compile, for a few points."""
        return self._made(few=True)

    def _made(self, few: bool) -> Density:
        model = self.model
        config = pytensor.config
        graph = *model.basic_RVs, *model.potentials, *model.rvs_to_values.values()
        shapes = [(name, np.shape(value)) for name, value in self.first.items()]
        transforms = list(model.rvs_to_transforms.values())
        key = graph, transforms, shapes, model.check_bounds, config.mode, config.floatX
        with LIBRARIES:
            if _MADE.get(model, (None,))[0] != key:
                _MADE[model] = key, {}
            made = _MADE[model][1]
            if few not in made:
                made[few] = Density(model, self.first, few)
            return made[few]
