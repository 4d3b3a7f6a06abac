"""A model's free variables, and the map from their draws to the unconstrained scale."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph import clone_replace, vectorize_graph
from pytensor.tensor import TensorType

from arviz_cv.errors import ControlVariateError, NoGradientError
from arviz_cv.model.internals import bambi_parts
from arviz_cv.sample.names import distinct
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES

T = TypeVar("T")


class Memo:
    """What is slow to make, by name."""

    def __init__(self) -> None:
        self._made: dict[str, tuple[Any, Any]] = {}

    def __call__(self, name: str, key: Any, make: Callable[[], T]) -> T:
        """It is made again only if ``key`` changes."""
        with LIBRARIES:
            held = self._made.get(name)
            if held is None or held[0] != key:
                held = self._made[name] = key, make()
        return held[1]


_KEPT: "WeakKeyDictionary[pm.Model, Memo]" = WeakKeyDictionary()


@dataclass(frozen=True)
class FreeVariable:
    """What a trace must hold for one variable."""

    name: str
    value_name: str
    """Its name on the unconstrained scale."""
    dims: tuple[str | None, ...]
    shape: tuple[int | None, ...]
    dtype: str
    circular: bool

    @property
    def continuous(self) -> bool:
        """Whether it has a gradient."""
        return self.dtype.startswith("float")


def require_model(model: Any) -> tuple[pm.Model, list[Array] | None]:
    """The PyMC model, and if it came from a Bambi model, the design matrices that were centred."""
    found, designs = _unwrapped(model)
    # PyMC 5's sample_posterior_predictive lists each observed variable once more in the model
    # itself, after which model.logp() fails. Dropping the repeats gives the user's model back.
    with LIBRARIES:
        observed = list(dict.fromkeys(found.observed_RVs))
        if len(observed) < len(found.observed_RVs):
            list.__setitem__(found.observed_RVs, slice(None), observed)  # its own is disabled
    return found, designs


def _unwrapped(model: Any) -> tuple[pm.Model, list[Array] | None]:
    kind = getattr(pm, "BaseModel", pm.Model)
    if isinstance(model, kind):
        return model, None
    parts = bambi_parts(model)
    if parts is not None:
        return parts
    inner = getattr(model, "model", None)
    if isinstance(inner, kind):
        return inner, None
    raise ControlVariateError(
        f"model is a {type(model).__name__}. Pass a PyMC or Bambi model, or an object whose .model "
        "is one and has been built. Variables are chosen with var_names=. Without a model, call "
        "add_gradients with position= and gradient=."
    )


def describe(model: pm.Model, variable: Any) -> FreeVariable:
    """A free variable, or a deterministic that stands in for one."""
    value = model.rvs_to_values.get(variable, variable)
    dims = distinct(model.named_vars_to_dims.get(variable.name, (None,) * variable.type.ndim))
    circular = getattr(model.rvs_to_transforms.get(variable), "name", None) == "circular"
    return FreeVariable(variable.name, value.name, dims, variable.type.shape, value.dtype, circular)


def free_variables(model: pm.Model) -> list[FreeVariable]:
    """The free variables, in the order in which their coordinates are joined."""
    found = [describe(model, rv) for rv in model.free_RVs]
    if not any(variable.continuous for variable in found):
        raise NoGradientError(
            "The model has only discrete variables, so it has no gradient. Marginalise them, or "
            "use the plain estimates of az.summary."
        )
    return found


def split_point(x: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """Joined coordinates, as the variables that they belong to."""
    point = {}
    start = 0
    for name, shape in shapes.items():
        size = int(np.prod(shape))
        point[name] = x[start : start + size].reshape(shape)
        start += size
    return point


class Interpreted:
    """A function that runs on NumPy at once, for a few calls that would not repay a compile."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        with LIBRARIES:
            self.function = pytensor.function(
                inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore"
            )

    def __call__(self, *arrays: Any) -> list[Array]:
        """The outputs."""
        with LIBRARIES:
            return self.function(*arrays)


class AtEachDraw:
    """Some expressions, by name, evaluated at draws (draw, ...) of the ``given`` variables."""

    def __init__(self, model: pm.Model, given: Sequence[Any], outputs: Mapping[str, Any]) -> None:
        self.names = [v.name for v in given]
        self.results = list(outputs)
        self.inputs = [v.type() for v in given]
        known = dict(zip(given, self.inputs, strict=True))
        known |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}  # a bound may be data
        self.outputs = clone_replace(list(outputs.values()), known) if outputs else []
        self.batched: Callable[..., list[Array]] | None = None
        self.single: Callable[..., list[Array]] | None = None

    def __call__(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """The draws, with the results added or put in their place."""
        if not self.results:
            return dict(draws)
        arrays = [
            np.require(draws[n], v.dtype, ["A", "E"])
            for n, v in zip(self.names, self.inputs, strict=True)
        ]
        with LIBRARIES, np.errstate(all="ignore"):
            try:
                results = self._all_at_once(arrays)
            except Exception:  # PyTensor cannot vectorise every graph, and fails in many ways
                self.single = self.single or Interpreted(self.inputs, self.outputs)
                each = [self.single(*point) for point in zip(*arrays, strict=True)]
                results = [np.stack(result) for result in zip(*each, strict=True)]
        return dict(draws) | dict(zip(self.results, results, strict=True))

    def _all_at_once(self, arrays: list[Array]) -> list[Array]:
        if self.batched is None:
            inputs = [TensorType(v.dtype, (None, *v.type.shape))() for v in self.inputs]
            outputs = vectorize_graph(self.outputs, dict(zip(self.inputs, inputs, strict=True)))
            self.batched = Interpreted(inputs, outputs)
        return self.batched(*arrays)


def kept(model: pm.Model, name: str, key: Any, make: Callable[[], T]) -> T:
    """A function of a model, which is made again only if its graph or the ``key`` has changed.

    It has to follow ``pm.set_data`` unaided.
    """
    graph = *model.basic_RVs, *model.potentials, *model.rvs_to_values.values()
    key = key, graph, list(model.rvs_to_transforms.values()), pytensor.config.floatX
    return _KEPT.setdefault(model, Memo())(name, key, make)


def unconstraining(model: pm.Model) -> AtEachDraw:
    """Applies the free variables' transforms, and keeps their names."""
    return kept(model, "transforms", None, lambda: _transforms(model))


def _transforms(model: pm.Model) -> AtEachDraw:
    forward = {
        rv.name: transform.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
        if (transform := model.rvs_to_transforms[rv]) is not None
    }
    return AtEachDraw(model, model.free_RVs, forward)
