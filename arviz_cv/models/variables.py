"""A model's free variables, and the map from their draws to the unconstrained scale."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.data import MinibatchOp
from pytensor.graph import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import ControlVariateError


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


def require_model(model: Any) -> pm.Model:
    """Refuse anything that is not a PyMC model."""
    if not isinstance(model, pm.model.core.__dict__.get("BaseModel", pm.Model)):
        raise ControlVariateError(
            f"model is a {type(model).__name__}. Pass a PyMC model; for Bambi, that is "
            "model.backend.model. Without one, call add_gradients with position= and gradient=."
        )
    return model


def free_variables(model: pm.Model) -> list[FreeVariable]:
    """The free variables, in the order in which their coordinates are joined."""
    found = []
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        dims = tuple(model.named_vars_to_dims.get(rv.name, (None,) * rv.type.ndim))
        circular = getattr(model.rvs_to_transforms[rv], "name", None) == "circular"
        found.append(FreeVariable(rv.name, value.name, dims, rv.type.shape, value.dtype, circular))
    if not any(variable.continuous for variable in found):
        raise ControlVariateError(
            "The model has only discrete variables, so it has no gradient. Marginalise them, or "
            "use the plain estimates of az.summary."
        )
    return found


def split_point(x: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """Joined coordinates, as the variables that they belong to."""
    point, start = {}, 0
    for name, shape in shapes.items():
        point[name] = x[start : (start := start + int(np.prod(shape)))].reshape(shape)
    return point


def minibatch_nodes(model: pm.Model, outputs: Sequence[Any] = ()) -> list[Any]:
    """The operations that draw minibatches, in the model or in some graph made from it."""
    outputs = outputs or [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    owners = (v.owner for v in ancestors(outputs) if v.owner)
    return list(dict.fromkeys(node for node in owners if isinstance(node.op, MinibatchOp)))


def interpret(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[Array]]:
    """A function that runs on NumPy at once, for a few calls that would not repay a compile."""
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


class Unconstrain:
    """Maps draws (draw, ...) of every free variable to those of their value variables."""

    def __init__(self, model: pm.Model) -> None:
        rvs = model.free_RVs
        self.names = [rv.name for rv in rvs]
        self.dtypes = [rv.dtype for rv in rvs]
        transforms = {rv.name: (rv, model.rvs_to_transforms[rv]) for rv in rvs}
        forward = {
            name: transform.forward(rv, *rv.owner.inputs)
            for name, (rv, transform) in transforms.items()
            if transform is not None
        }
        self.transformed = list(forward)
        self.inputs = [rv.type() for rv in rvs]
        given = dict(zip(rvs, self.inputs, strict=True))
        given |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}  # a bound may be data
        self.outputs = clone_replace(list(forward.values()), given) if forward else []
        self.batched: Callable[..., list[Array]] | None = None
        self.single: Callable[..., list[Array]] | None = None

    def __call__(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """The draws by the names of the free variables, with transforms applied."""
        if not self.transformed:
            return dict(draws)
        arrays = [
            np.require(draws[n], t, ["A", "E"])
            for n, t in zip(self.names, self.dtypes, strict=True)
        ]
        with np.errstate(all="ignore"):
            try:
                results = self._all_at_once(arrays)
            except Exception:  # PyTensor cannot vectorise every graph, and fails in many ways
                self.single = self.single or interpret(self.inputs, self.outputs)
                each = [self.single(*point) for point in zip(*arrays, strict=True)]
                results = [np.stack(result) for result in zip(*each, strict=True)]
        return dict(draws) | dict(zip(self.transformed, results, strict=True))

    def _all_at_once(self, arrays: list[Array]) -> list[Array]:
        if self.batched is None:
            inputs = [TensorType(v.dtype, (None, *v.type.shape))() for v in self.inputs]
            outputs = vectorize_graph(self.outputs, dict(zip(self.inputs, inputs, strict=True)))
            self.batched = interpret(inputs, outputs)
        return self.batched(*arrays)
