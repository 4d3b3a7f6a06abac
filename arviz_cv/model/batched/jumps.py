"""Whether an expression can jump, as a rank or an indicator does. A kink is no jump."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.shape import Shape, Shape_i

from arviz_cv.model.internals import is_opaque
from arviz_cv.model.switches import ROUNDINGS, bare

_JUMPS = (*ROUNDINGS, ps.Sign, ps.Mod, ps.ArcTan2)


def may_jump(output: Any, inputs: Sequence[Any]) -> bool:
    """Whether some operation on the way from ``inputs`` rounds, compares, or picks by value."""
    varies = dict.fromkeys(inputs, True)
    waiting = [output]
    while waiting:
        node = waiting[-1].owner
        if waiting[-1] in varies or node is None:
            varies.setdefault(waiting.pop(), False)
        elif unseen := [each for each in _bearing(node) if each not in varies]:
            waiting += unseen
        else:
            varies[waiting.pop()] = moves = any(varies[each] for each in _bearing(node))
            if moves and _jumps(node):
                return True
    return False


def _bearing(node: Any) -> list[Any]:
    """The inputs whose values bear on the result. Tests for overflow have none."""
    op = getattr(node.op, "scalar_op", node.op)
    if isinstance(op, ps.EQ | ps.NEQ):
        ends = (bare(each) for each in node.inputs)
        if any(isinstance(each, Constant) and np.isinf(each.data).all() for each in ends):
            return []
    if isinstance(op, Shape | Shape_i | ps.IsInf | ps.IsNan):
        return []
    return node.inputs[:1] if isinstance(op, CheckAndRaise) else node.inputs


def _jumps(node: Any) -> bool:
    op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
    if isinstance(op, OpFromGraph | Scan):
        return any(may_jump(each, op.inner_inputs) for each in op.inner_outputs)
    whole = any(getattr(v.type, "dtype", "float")[:5] != "float" for v in node.outputs)
    return whole or isinstance(op, _JUMPS) or is_opaque(node.op)
