"""The expressions of a model that are evaluated away from the draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, rewrite_graph
from pytensor.graph.features import Feature
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomType

from arviz_cv.model.batched.logistic import with_shared_exponentials
from arviz_cv.model.batched.parameter_checks import with_checks
from arviz_cv.model.internals import in_plain_tensors, is_opaque
from arviz_cv.model.observations import split_terms


class DensityTerms(NamedTuple):
    """log π as a sum of terms, and the gradient of any weighted sum of them."""

    inputs: list[Any]
    """One for each of the model's value variables."""
    terms: list[Any]
    weights: list[Any]
    gradient: list[Any]


def _nodes(outputs: Sequence[Any], blockers: Sequence[Any] = ()) -> set[Any]:
    return {v.owner for v in ancestors(outputs, blockers) if v.owner and v not in blockers}


def is_transparent(outputs: Sequence[Any]) -> bool:
    """Whether they have no loop and no operation of the user's."""
    return not any(is_opaque(node.op) for node in _nodes(outputs))


def can_be_targets(model: pm.Model, deterministics: Sequence[Any]) -> list[Any]:
    """Those with no randomness of their own, and no dear operation that the density lacks."""
    paid = _nodes([*model.basic_RVs, *model.potentials])

    def barred(node: Any) -> bool:
        random = any(isinstance(each.type, RandomType) for each in node.inputs)
        return random or (is_opaque(node.op) and node not in paid)

    return [v for v in deterministics if not any(map(barred, _nodes([v], model.basic_RVs)))]


class _Endless(BaseException):
    """It has to pass the rewriter, which logs any `Exception` and goes on."""


class _Limit(Feature):
    """Ends rewrites that keep adding nodes. PyTensor's own limit grows with the graph."""

    def __init__(self, graph: FunctionGraph) -> None:
        self.most = 1000 + 5 * len(graph.apply_nodes)

    def on_import(self, fgraph: Any, node: Any, reason: Any) -> None:
        if len(fgraph.apply_nodes) > self.most:
            raise _Endless


def _stable(outputs: Sequence[Any]) -> list[Any]:
    """With PyTensor's rewrites for accuracy, such as log(1 + x) to log1p(x).

    Its rewrite of 0 / x asks for the shape of 0 / x, which in PyTensor 2 can go on for ever.
    """
    graph = FunctionGraph(outputs=list(outputs), clone=False)
    graph.attach_feature(_Limit(graph))
    try:
        rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=("local_zero_div",))
    except _Endless:
        raise ValueError("PyTensor's rewrites of the model do not end") from None
    return list(graph.outputs)


def _summands(term: Any) -> list[Any]:
    """The finest expressions whose entries add up to the term's."""
    op = term.owner and term.owner.op
    if isinstance(op, Sum):
        return _summands(term.owner.inputs[0])
    if term.ndim == 0 and isinstance(getattr(op, "scalar_op", None), ps.Add):
        return [part for each in term.owner.inputs for part in _summands(each)]
    return [term]


def density_terms(model: pm.Model, pointwise: bool = False) -> DensityTerms:
    """Jacobians and checks included, for the data as they are now.

    If ``pointwise``, each observed variable is one of the last terms.
    """
    variables = [*model.free_RVs, *model.potentials, *model.observed_RVs]
    scored, rest = split_terms(model) if pointwise else ([], model.logp(variables, sum=False))
    inputs, logs = in_plain_tensors(model.value_vars, [*rest, *scored])
    if not is_transparent(logs):
        raise ValueError("the model has a loop, or an operation of the user's")
    logs, walls = with_checks(logs, model.check_bounds)
    logs = _stable([*walls, *logs])
    split = len(logs) - len(scored)
    terms = [part for log in logs[:split] for part in _summands(log)] + logs[split:]
    terms = [term.astype("float64") for term in terms]
    weights = [term.type() for term in terms]
    total = pt.add(*((weight * term).sum() for weight, term in zip(weights, terms, strict=True)))
    gradient = pytensor.grad(total, inputs, disconnected_inputs="ignore")
    both = with_shared_exponentials(_stable([*terms, *gradient]))
    return DensityTerms(inputs, both[: len(terms)], weights, both[len(terms) :])


class Expressions(NamedTuple):
    """Variables of the model as functions of its value variables."""

    inputs: list[Any]
    values: list[Any]
    inner: list[Any]
    """For each value, the η of which it is a fixed function entry by entry, as exp(η) is."""


def expressions(model: pm.Model, variables: Sequence[Any]) -> Expressions:
    """For free variables, deterministics, or expressions in them."""
    inputs, values = in_plain_tensors(
        model.value_vars, model.replace_rvs_by_values(list(variables))
    )
    return Expressions(inputs, values, [_inner(value, set(inputs)) for value in values])


def _inner(value: Any, inputs: set[Any]) -> Any:
    found: dict[Any, Any] = {}

    def below(variable: Any) -> Any:
        if variable not in found:
            found[variable] = variable
            op = variable.owner and variable.owner.op
            if isinstance(op, Elemwise) or type(op).__name__ == "ViewOp":
                varying = [v for v in variable.owner.inputs if inputs.intersection(ancestors([v]))]
                roots = {below(v) for v in varying}
                if len(roots) == 1 and varying[0].type.broadcastable == variable.type.broadcastable:
                    found[variable] = roots.pop()
        return found[variable]

    return below(value)
