"""Every use of an interface that PyMC, PyTensor or Bambi does not promise to keep.

Each has a test in ``tests/model/test_internals.py`` that names it when a release moves it.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pymc.variational.minibatch_rv import MinibatchRandomVariable, get_scaling
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import InconsistencyError, MethodNotDefined, MissingInputError
from pytensor.tensor.random.op import RNGConsumerOp
from rich.progress import TextColumn
from rich.table import Column

from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES

CANNOT_FOLLOW = (
    *(ValueError, TypeError, IndexError, KeyError, AssertionError, NotImplementedError),
    *(MethodNotDefined, MissingInputError, InconsistencyError, RecursionError),
)
"""What PyTensor raises for a graph that it cannot rewrite, differentiate or run in NumPy."""


@dataclass_state
class _SamplingState(StepMethodState):
    tune: bool
    _begun: bool
    _iteration: int
    _adaptation: Any = field(compare=False)
    _state: Any = field(compare=False)
    _held: Any = field(compare=False)
    _memory: Any = field(compare=False)


class _AnyType:
    """A statistic's type that gives way. PyMC refuses a name that two steps type differently."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)

    def __ne__(self, other: object) -> bool:
        return False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AnyType) and other.dtype == self.dtype


class Step(BlockedStep):
    """The parts of a step method that begin a chain, save its state, and type its statistics."""

    _state_class = _SamplingState

    @abstractmethod
    def reset_tuning(self) -> None:
        """Forget the previous chain."""

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6 calls this before each chain. In a worker process it calls no `reset_tuning`."""
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 calls this instead."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def _declare(self, scalars: Mapping[str, Any], vectors: Sequence[str], width: int) -> None:
        """A ``ZarrTrace`` reads the shapes. A trace in memory needs them inside the types."""
        shapes: dict[str, Any] = {k: (v, []) for k, v in scalars.items()} | {
            k: (float, [width]) for k in vectors
        }
        self.stats_dtypes_shapes = shapes
        inside = dict.fromkeys(vectors, np.dtype((float, (width,))))
        self.stats_dtypes = [{k: _AnyType(v) for k, v in scalars.items()} | inside]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        if "step_size" not in self.stats_dtypes_shapes:
            return [], {}
        column = Column("Step size", ratio=1)
        shown = TextColumn("{task.fields[step_size]:0.3g}", table_column=column)
        return [shown], {"step_size": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {k: v for k, v in stats.items() if k == "step_size"},)


class Minibatch(NamedTuple):
    """One call of ``pm.Minibatch``, or a copy of it."""

    generator: Any
    pairs: list[tuple[Any, Any]]
    """Each array, and its batch."""


def minibatches(model: pm.Model, outputs: Sequence[Any] = ()) -> list[Minibatch]:
    """Those in the model, or in some graph made from it."""
    outputs = outputs or [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    nodes = dict.fromkeys(v.owner for v in ancestors(outputs) if v.owner)
    return [
        Minibatch(node.inputs[-1], list(zip(node.inputs[:-1], node.outputs[:-1], strict=True)))
        for node in nodes
        if isinstance(node.op, MinibatchOp)
    ]


def lowered(graph: Sequence[Any]) -> list[Any]:
    """The graph with any operations on named dimensions turned into plain ones."""
    if all(type(v.type).__name__ != "XTensorType" for v in ancestors(graph)):
        return list(graph)
    return list(rewrite_graph(list(graph), include=("lower_xtensor",), clone=False))


def is_opaque(op: Any) -> bool:
    """Whether an operation is a loop, or wraps code of the user's."""
    op = getattr(op, "core_op", op)
    module = type(getattr(op, "scalar_op", op)).__module__
    foreign = not module.startswith(("pytensor.", "pymc.")) or "jax" in module
    return foreign or type(op).__name__ in ("Scan", "FromFunctionOp", "DifferentialEquation")


_LOOPS: "WeakKeyDictionary[Any, Any]" = WeakKeyDictionary()


def perform(node: Any, inputs: Sequence[Any], op: Any = None) -> list[Any]:
    """The results of one operation, by its Python implementation. A loop is compiled."""
    op = op or node.op
    if type(op).__name__ == "Scan":
        with LIBRARIES:
            if node not in _LOOPS:
                given = [each.type() for each in node.inputs]
                outputs = node.clone_with_new_inputs(given).outputs
                _LOOPS[node] = pytensor.function(given, outputs, on_unused_input="ignore")
            return _LOOPS[node](*inputs)
    results: list[list[Any]] = [[None] for _ in node.outputs]
    op.prepare_node(node, None, None, "py")
    op.perform(node, list(inputs), results)
    return [result[0] for result in results]


def numpy_index(op: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    """The index of an operation on a subtensor, from the values of its index inputs."""
    remaining = iter(values)

    def filled(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(*map(filled, (entry.start, entry.stop, entry.step)))
        return None if entry is None else next(remaining)

    return tuple(map(filled, op.idx_list) if hasattr(op, "idx_list") else values)


def in_plain_tensors(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """A copy of some expressions, in new inputs and with no named dimensions."""
    plain = [pt.tensor(dtype=v.dtype, shape=v.type.shape) for v in inputs]
    stand_ins = {v: v.type.filter_variable(own) for v, own in zip(inputs, plain, strict=True)}
    tensors = [getattr(output, "values", output) for output in outputs]
    return plain, lowered(clone_replace(tensors, stand_ins))


def with_variables(
    model: pm.Model, new: Mapping[Any, Any], labels: Mapping[str, Sequence[Any]]
) -> pm.Model:
    """A model like another, with a ``new`` variable for each of its own, and some other labels.

    PyMC's ``clone_model`` refuses a model that has initial values.
    """
    other = pm.Model(model=None, check_bounds=model.check_bounds)
    for kind in ("free_RVs", "observed_RVs", "potentials", "deterministics"):
        getattr(other, kind).extend(new[variable] for variable in getattr(model, kind))
    for rv in model.basic_RVs:
        value = new[model.rvs_to_values[rv]]
        other.rvs_to_values[new[rv]] = value
        other.values_to_rvs[value] = new[rv]
        other.rvs_to_transforms[new[rv]] = model.rvs_to_transforms.get(rv)
    other.named_vars.update({name: new[variable] for name, variable in model.named_vars.items()})
    other.named_vars_to_dims.update(model.named_vars_to_dims)
    other.add_coords({k: v for k, v in {**model.coords, **labels}.items() if v is not None})
    return other


def copies_of_a_row(model: pm.Model, rv: Any) -> Any:
    """How often ``total_size`` counts each row of an observed variable, or None if it has none."""
    if not isinstance(rv.owner.op, MinibatchRandomVariable):
        return None
    return get_scaling(rv.owner.inputs[1:], model.rvs_to_values[rv].shape)


class Gaps(NamedTuple):
    """An observed variable of which PyMC imputes some entries."""

    whole: Any
    """The deterministic that joins both parts, under the user's name."""
    seen: Any
    """Of the same shape: 1 where it was observed, and 0 elsewhere."""
    data: Any
    """Likewise, with the observations."""
    tied: Any = None
    """If some rows of a multivariate law are only partly there, that law. PyMC then gives the
    observed part the density of the whole rows."""
    missing: Any = None
    """In that case, the free variable."""


def gaps_of(model: pm.Model, rv: Any) -> Gaps | None:
    """None unless an observed variable is such a part."""
    name = rv.name.removesuffix("_observed")
    whole = model.named_vars.get(name)
    if whole is None or whole is rv or f"{name}_unobserved" not in model.named_vars:
        return None
    join = next(v.owner for v in ancestors([whole]) if v.owner and rv in v.owner.inputs[1:2])
    blank, _, *places = join.inputs
    seen, data = (join.op(pt.zeros_like(blank), own, *places) for own in (pt.ones_like(rv), rv))
    if isinstance(rv.owner.op, PartialObservedRV) and rv.owner.op.ndim_supp:
        return Gaps(whole, seen, data, rv.owner.inputs[0], rv.owner.outputs[1])
    return Gaps(whole, seen, data)


def elliptical(law: Any) -> tuple[Any, Any, Any] | None:
    """The degrees of freedom, the centre and the scale matrix. A normal has None for the first."""
    op = law.owner.op
    if isinstance(op, pm.MvNormal.rv_type):
        centre, scale = op.dist_params(law.owner)
        return None, centre, scale
    if isinstance(op, pm.MvStudentT.rv_type):
        freedom, centre, scale = op.dist_params(law.owner)
        return freedom, centre, scale
    return None


def default_transform(rv: Any) -> Any:
    """That of a free variable's distribution, or None."""
    return _default_transform(rv.owner.op, rv)


def has_own_logp(op: Any) -> bool:
    """Whether an operation is a distribution whose log density PyMC did not write or derive."""
    if isinstance(op, CustomDistRV):
        return True
    if isinstance(op, CustomSymbolicDistRV):
        return type(op) in _logprob.registry
    module = _logprob.dispatch(type(op)).__module__
    return isinstance(op, RNGConsumerOp) and not module.startswith("pymc.")


def has_wrong_lkj_constant(rv: Any) -> bool:
    """Whether a variable has an LKJ prior, in a PyMC that multiplies that by its integral."""
    if not any("LKJ" in kind.__name__ for kind in type(rv.owner.op).__mro__):
        return False
    constant = getattr(pm.distributions.multivariate, "_lkj_normalizing_constant", None)
    return constant is None or not constant(2, 2).eval(mode="FAST_COMPILE") < 0


def bambi_parts(model: Any) -> tuple[pm.Model, list[Array]] | None:
    """A Bambi model's PyMC model, and the design matrices that it centred. None for any other."""
    if not any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__):
        return None
    if model.backend is None:
        with LIBRARIES:
            model.build()
    recent = hasattr(type(model), "conditional_parameters")
    parts = model.conditional_parameters if recent else model.distributional_components
    designs = [
        np.column_stack([term.data for term in part.common_terms.values()])
        for part in parts.values()
        if model.center_predictors and part.intercept_term and part.common_terms
    ]
    return model.backend.model, designs


def checked(value: Any, condition: Any) -> Any:
    """With a check of a parameter, as PyMC's own distributions have."""
    return check_parameters(value, condition)
