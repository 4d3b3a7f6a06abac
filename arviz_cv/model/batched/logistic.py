"""One exponential for all the logistic functions of one argument.

A binary or binomial likelihood and its gradient have the softplus and the sigmoid of both x and -x.
With e = exp(-|x|), those are max(±x, 0) + log(1 + e), and 1 or e over 1 + e.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Constant


def _name(variable: Any) -> str:
    return type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__


def _unsigned(x: Any) -> Any:
    """Without any factor of -1."""
    if _name(x) == "Neg":
        return _unsigned(x.owner.inputs[0])
    if _name(x) == "Mul" and len(x.owner.inputs) == 2:
        factor, rest = x.owner.inputs
        if isinstance(factor, Constant) and factor.data.size == 1 and factor.data == -1:
            return _unsigned(rest) if rest.type == x.type else x
    return x


def with_shared_exponentials(outputs: Sequence[Any]) -> list[Any]:
    """The same expressions, changed in place. They are not to be differentiated again."""

    @cache
    def shared(x: Any) -> tuple[Any, Any, Any]:
        e = pt.exp(-pt.abs(x))
        return e, 1 + e, pt.log1p(e)

    graph = FunctionGraph(outputs=list(outputs), clone=False)
    for node in graph.toposort():
        old = node.outputs[0]
        if _name(old) in ("Softplus", "Sigmoid") and node.inputs[0].dtype == "float64":
            (x,) = node.inputs
            e, total, log = shared(_unsigned(x))
            is_softplus = _name(old) == "Softplus"
            new = pt.maximum(x, 0) + log if is_softplus else pt.maximum(e, x > 0) / total
            graph.replace(old, new)
    return list(graph.outputs)
