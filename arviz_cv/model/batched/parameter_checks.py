"""PyMC's checks of a distribution's parameters, as parts of the log density.

Compiled, a check is switch(all(condition), logp, -inf). That ties all of a variable's entries
together. But where the whole density is zero if the check fails, the same density has one more term
for each entry, switch(condition, 0, -inf), which ties none.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All
from pytensor.tensor.shape import Shape, Shape_i

from arviz_cv.model.batched.ranges import OF_THE_FIRST, TRUE, Range, Ranges


def with_checks(logs: Sequence[Any], checked: bool) -> tuple[list[Any], list[Any]]:
    """The logs with no operation that raises, and the terms that stand for those.

    A check that cannot fail is left out, and so are all of PyMC's if the model is not ``checked``.
    One inside a sum of densities, as in a mixture, stays where it is.
    """
    ranges = Ranges()
    graph = FunctionGraph(outputs=list(logs), clone=False)
    decisive = _decisive(logs, ranges)
    walls = []
    for node in graph.toposort():
        if not isinstance(node.op, CheckAndRaise):
            continue
        value, *asked = node.inputs
        conditions = [
            each
            for whole in (asked if checked or not isinstance(node.op, CheckParameterValue) else ())
            for each in _conjuncts(whole)
            if ranges(each) != TRUE and not _is_fixed(each)
        ]
        if node in decisive or not getattr(node.op, "can_be_replaced_by_ninf", False):
            for each in conditions:
                each = each.all(range(value.ndim, each.ndim)) if value.ndim else each
                walls.append(pt.switch(each, 0.0, -np.inf))
        elif conditions:
            holds = pt.all([each.all() for each in conditions])
            value = pt.switch(holds, value, -np.inf).astype(value.dtype)
        graph.replace(node.outputs[0], value)
    return list(graph.outputs), walls


def _decisive(logs: Sequence[Any], ranges: Ranges) -> set[Any]:
    """The checks whose failure leaves some log that is not finite, whatever else holds."""
    waiting = list(logs)
    seen = set()
    while waiting:
        node = waiting.pop().owner
        if node is None or node in seen:
            continue
        seen.add(node)
        op = getattr(node.op, "scalar_op", node.op)
        if isinstance(op, ps.Add | ps.Sub | ps.Mul | ps.Neg | ps.Log | ps.Sqr | ps.Identity):
            waiting += node.inputs
        elif isinstance(op, CheckAndRaise | ps.TrueDiv) or type(op).__name__ in OF_THE_FIRST:
            waiting.append(node.inputs[0])
        elif isinstance(op, ps.Switch):
            branches = [v for v in node.inputs[1:] if ranges(v) != Range(-np.inf, -np.inf)]
            waiting += branches if len(branches) == 1 else []
    return {node for node in seen if isinstance(node.op, CheckAndRaise)}


def _conjuncts(condition: Any) -> Iterator[Any]:
    """Arrays whose entries all hold just if all those of ``condition`` do."""
    node = condition.owner
    if node and isinstance(node.op, All | MakeVector | ScalarFromTensor):
        for each in node.inputs:
            yield from _conjuncts(each)
    else:
        yield pt.as_tensor_variable(condition)


def _is_fixed(condition: Any) -> bool:
    """One on shapes and constants alone holds at the draws, and so everywhere."""
    made = (v for v in ancestors([condition]) if v.owner)
    shapes = {v for v in made if isinstance(v.owner.op, Shape | Shape_i)}
    return all(v.owner or isinstance(v, Constant) for v in ancestors([condition], shapes))
