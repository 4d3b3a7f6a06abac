"""A model's variable given the posterior's: its law in closed form, or else simulated.

Arrays end in the points, and a variable's entries are flattened.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from arviz_cv.errors import ControlVariateError, first_line
from arviz_cv.model.batched.graphs import is_transparent
from arviz_cv.model.batched.parameter_checks import with_checks
from arviz_cv.model.batched.program import Program
from arviz_cv.model.internals import CANNOT_FOLLOW, checked, in_plain_tensors
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES, quietly

Values = Mapping[Any, Array]
"""Of some of the model's random variables."""

WORTH_COMPILING = 1000
"""Fewer simulations run in Python."""


def _beta_binomial(n: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return n * a / (a + b), n * a * b * (a + b + n) / (a + b) ** 2 / (a + b + 1)


def _weibull(shape: Any, scale: Any) -> tuple[Any, Any]:
    first, second = (pt.exp(pt.gammaln(1 + k / shape)) for k in (1.0, 2.0))
    return scale * first, scale**2 * (second - first**2)


def _student(nu: Any, mu: Any, scale: Any) -> tuple[Any, Any]:
    return pt.switch(nu > 1, mu, np.nan), pt.switch(nu > 2, scale**2 * nu / (nu - 2), np.nan)


_MOMENTS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "normal": lambda mu, sd: (mu, sd**2),
    "t": _student,
    "cauchy": lambda mu, scale: (mu * np.nan, mu * np.nan),
    "laplace": lambda mu, scale: (mu, 2 * scale**2),
    "logistic": lambda mu, scale: (mu, (np.pi * scale) ** 2 / 3),
    "lognormal": lambda mu, sd: (pt.exp(mu + sd**2 / 2), pt.expm1(sd**2) * pt.exp(2 * mu + sd**2)),
    "gamma": lambda shape, scale: (shape * scale, shape * scale**2),
    "exponential": lambda scale: (scale, scale**2),
    "weibull": _weibull,
    "beta": lambda a, b: (a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)),
    "bernoulli": lambda p: (p, p * (1 - p)),
    "binomial": lambda n, p: (n * p, n * p * (1 - p)),
    "beta_binomial": _beta_binomial,
    "poisson": lambda mu: (mu, mu),
    "negative_binomial": lambda n, p: (n * (1 - p) / p, n * (1 - p) / p**2),
}
"""The mean and variance, by the name of PyMC's operation and from its parameters."""


def _chance_below(variable: Any, value: Any) -> Any:
    node = variable.owner
    if getattr(node.op, "name", None) != "normal":
        return pt.exp(pm.logcdf(variable, value, warn_rvs=False))
    mu, sd = node.op.dist_params(node)  # PyMC's logcdf evaluates both of its branches
    return checked(pt.erfc((mu - value) / (sd * 2**0.5)) / 2, sd > 0)


def _is_random(variable: Any) -> bool:
    return bool(variable.owner) and isinstance(variable.owner.op, RNGConsumerOp)


def needed(variables: Sequence[Any], given: Sequence[Any]) -> list[Any]:
    """Those of the ``given`` ones on which they depend directly."""
    met = set(ancestors(variables, given))
    return [each for each in given if each in met]


class Simulator:
    """Draws some variables once at each point."""

    def __init__(
        self, variables: Sequence[Any], given: Sequence[Any], count: int, seed: int
    ) -> None:
        self.given = needed(variables, given)
        self.names = ", ".join(str(variable.name) for variable in variables)
        mode = None if count > WORTH_COMPILING else "FAST_COMPILE"
        with LIBRARIES, quietly():
            self.inputs, outputs = in_plain_tensors(self.given, variables)
            self.function = pm.compile(
                self.inputs, outputs, random_seed=seed, mode=mode, on_unused_input="ignore"
            )
        self.function.trust_input = True

    def __call__(self, values: Values, count: int) -> list[Array]:
        """Each as (..., point)."""
        pairs = zip(self.given, self.inputs, strict=True)
        rows = [np.array(np.moveaxis(values[v], -1, 0), own.dtype, order="C") for v, own in pairs]
        try:
            with LIBRARIES, quietly(), np.errstate(all="ignore"):
                found = [self.function(*(row[i, ...] for row in rows)) for i in range(count)]
        except CANNOT_FOLLOW as error:
            raise ControlVariateError(
                f"{self.names} cannot be drawn ({first_line(error)}). Either the parameters of "
                f"{self.names} are not valid at some of the posterior's points, or the data do not "
                "agree in shape. After pm.set_data, an observed variable needs shape= or dims=."
            ) from error
        return [np.stack(each, axis=-1) for each in zip(*found, strict=True)]


class Prediction:
    """One variable. ``example`` has one point of the free variables that the posterior holds."""

    def __init__(self, model: pm.Model, variable: Any, example: Values) -> None:
        self.variable = variable
        known = list(example)
        parents = () if variable in example or not variable.owner else variable.owner.inputs
        above = set(ancestors(parents, known)) - set(known)
        self.noisy = variable not in example and variable in model.basic_RVs
        self.between = [rv for rv in model.basic_RVs if rv in above]
        """The random variables that have to be drawn first."""
        own, *others = Simulator([variable, *self.between], known, 1, 0)(example, 1)
        self.shape = own.shape[:-1]
        self.whole = own.dtype.kind != "f"
        example = {**example, **dict(zip(self.between, others, strict=True))}
        self.given = needed([variable], list(example))
        self.example = [example[each][..., 0] for each in self.given]
        self.size = prod(self.shape)
        self.width = max([self.size, *(each.size for each in self.example)])
        self.between_size = sum(each.size for each in others)

    def _program(self, outputs: Sequence[Any], value: Any = None) -> Program | None:
        """With a term more for each check of the parameters. None if anything is left to chance."""
        extra = {} if value is None else {value: np.ones(self.shape, value.dtype)}
        inputs, outputs = in_plain_tensors([*self.given, *extra], outputs)
        if any(map(_is_random, ancestors(outputs))) or not is_transparent(outputs):
            return None
        outputs, walls = with_checks(outputs, checked=True)
        examples = dict(zip(inputs, [*self.example, *extra.values()], strict=True))
        return Program(examples, [*outputs, *walls]) if examples else None

    def _if_possible(self, make: Callable[[], Program | None]) -> Program | None:
        try:
            with LIBRARIES, quietly():
                return make()
        except (*CANNOT_FOLLOW, AttributeError):
            return None

    @cached_property
    def moments(self) -> Program | None:
        """Its mean and variance given all its parents. Without noise, those are its value and 0."""

        def make() -> Program | None:
            if not self.noisy:
                return self._program([self.variable, pt.zeros(())])
            node = self.variable.owner
            return self._program(_MOMENTS[node.op.name](*node.op.dist_params(node)))

        return self._if_possible(make)

    @cached_property
    def distribution(self) -> Program | None:
        """Likewise, its distribution function."""

        def make() -> Program | None:
            value = self.variable.type()
            return self._program([_chance_below(self.variable, value)], value)

        return self._if_possible(make) if self.noisy and self.given else None

    def run(self, program: Program, values: Values, at: Array | None = None) -> list[Array]:
        """One of those two, as (entry, point). The second needs a value ``at`` each entry."""
        arrays = [np.ascontiguousarray(values[each]) for each in self.given]
        count = arrays[0].shape[-1]
        if at is not None:
            arrays.append(np.broadcast_to(at.reshape(*self.shape, 1), (*self.shape, count)))
        found = program(arrays)
        results = 2 if at is None else 1
        if not all(np.isfinite(wall).all() for wall in found[results:]):
            raise ControlVariateError(
                f"The parameters of {self.variable.name} are not valid at some of the posterior's "
                "points, as a negative rate would be. Check the data that it is predicted for."
            )
        whole = (np.broadcast_to(each, (*self.shape, count)) for each in found[:results])
        return [each.reshape(self.size, count) for each in whole]
