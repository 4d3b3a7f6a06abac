"""One exponential for all the logistic functions of one argument.

A binary or binomial likelihood and its gradient have the softplus and the sigmoid of both x and -x.
With e = exp(-|x|), those are max(±x, 0) + log(1 + e), and 1 or e over 1 + e.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Constant


def _name(variable: Any) -> str:
    return type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__


def _factors(x: Any) -> Counter[Any]:
    """They are the same for x and -x, wherever in a product the sign was put."""
    if _name(x) in ("Neg", "Mul"):
        return sum(map(_factors, x.owner.inputs), Counter())
    if not isinstance(x, Constant):
        return Counter([x])
    size = np.abs(x.data, dtype=float)
    return Counter([] if size.size == 1 and size == 1 else [(size.shape, size.tobytes())])


def with_shared_exponentials(outputs: Sequence[Any]) -> list[Any]:
    """The same expressions, changed in place. They are not to be differentiated again."""
    shared: dict[Any, tuple[Any, Any, Any]] = {}
    graph = FunctionGraph(outputs=list(outputs), clone=False)
    for node in graph.toposort():
        old = node.outputs[0]
        if _name(old) in ("Softplus", "Sigmoid") and node.inputs[0].dtype == "float64":
            (x,) = node.inputs
            e = pt.exp(-pt.abs(x))
            key = frozenset(_factors(x).items())
            e, total, log = shared.setdefault(key, (e, 1 + e, pt.log1p(e)))
            is_softplus = _name(old) == "Softplus"
            new = pt.maximum(x, 0) + log if is_softplus else pt.maximum(e, x > 0) / total
            graph.replace(old, new)
    return list(graph.outputs)
