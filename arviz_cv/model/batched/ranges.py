"""Bounds on an expression that its form proves, by interval arithmetic (Moore, 1966).

One interval holds all the entries. It is that of exact arithmetic: exp(x) is above zero, although
it underflows.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

TINY = float(np.finfo(float).tiny)
"""The lower end of what is positive."""


class Range(NamedTuple):
    """A condition that always holds has the range (1, 1)."""

    low: float = -np.inf
    high: float = np.inf


ANY = Range()
TRUE = Range(1, 1)
FALSE = Range(0, 0)
EITHER = Range(0, 1)


def _hull(*ranges: Range) -> Range:
    return Range(min(r.low for r in ranges), max(r.high for r in ranges))


def _negated(a: Range) -> Range:
    return Range(-a.high, -a.low)


def _sum(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high)


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x, y in product(a, b)]
    return Range(max(min(corners), TINY if a.low > 0 and b.low > 0 else -np.inf), max(corners))


def _reciprocal(a: Range) -> Range:
    return Range(max(1 / a.high, TINY), 1 / a.low) if a.low > 0 else ANY


def _size(a: Range) -> Range:
    return Range(max(a.low, -a.high, 0), max(a.high, -a.low))


def _power(a: Range, b: Range) -> Range:
    if b == Range(2, 2):
        return _product(_size(a), _size(a))
    return Range(TINY if a.low > 0 else 0, 1 if a.high <= 1 and b.low >= 0 else np.inf)


def _rising(function: Callable[[Any], Any], least: float = -np.inf) -> Callable[[Range], Range]:
    return lambda a: Range(max(function(a.low), least), max(function(a.high), least))


def _above(a: Range, b: Range) -> Range:
    return TRUE if a.low > b.high else FALSE if a.high <= b.low else EITHER


def _at_least(a: Range, b: Range) -> Range:
    return TRUE if a.low >= b.high else FALSE if a.high < b.low else EITHER


def _unequal(a: Range, b: Range) -> Range:
    return TRUE if a.low > b.high or a.high < b.low else EITHER


def _larger(a: Range, b: Range) -> Range:
    return Range(max(a.low, b.low), max(a.high, b.high))


def _smaller(a: Range, b: Range) -> Range:
    return Range(min(a.low, b.low), min(a.high, b.high))


_ELEMENTWISE: dict[str, Callable[..., Range]] = {
    "Add": lambda *terms: reduce(_sum, terms),
    "Sub": lambda a, b: _sum(a, _negated(b)),
    "Neg": _negated,
    "Mul": lambda *factors: reduce(_product, factors),
    "TrueDiv": lambda a, b: _product(a, _reciprocal(b)),
    "Reciprocal": _reciprocal,
    "Abs": _size,
    "Sqr": lambda a: _product(_size(a), _size(a)),
    "Pow": lambda a, b: _power(a, b) if a.low >= 0 or b == Range(2, 2) else ANY,
    "Exp": _rising(np.exp, TINY),
    "Softplus": _rising(lambda x: np.logaddexp(0, x), TINY),
    "Sigmoid": _rising(scipy.special.expit, TINY),
    "Sqrt": _rising(np.sqrt),
    "Tanh": _rising(np.tanh),
    "Erf": _rising(scipy.special.erf),
    "Erfc": lambda a: Range(TINY, 2),
    "Sign": _rising(np.sign),
    **dict.fromkeys(("Maximum", "ScalarMaximum"), _larger),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), _smaller),
    "Clip": lambda a, low, high: _smaller(_larger(a, low), high),
    "Switch": lambda c, yes, no: yes if c == TRUE else no if c == FALSE else _hull(yes, no),
    "Second": lambda _, a: a,
    "Identity": lambda a: a,
    "GT": _above,
    "GE": _at_least,
    "LT": lambda a, b: _above(b, a),
    "LE": lambda a, b: _at_least(b, a),
    "NEQ": _unequal,
}
_LOGICAL: dict[str, Callable[..., Range]] = {
    "AND": _smaller,
    "OR": _larger,
    "Invert": lambda a: Range(1 - a.high, 1 - a.low),
}
OF_THE_FIRST = {
    *("DimShuffle", "Reshape", "Alloc", "Repeat", "SpecifyShape", "ViewOp", "ExtractDiag"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
    *("ScalarFromTensor", "TensorFromScalar"),
}
"""Operations whose entries are some of their first input's."""


def _of_node(node: Any, given: list[Range]) -> Range:
    op = getattr(node.op, "core_op", node.op)
    name = type(getattr(op, "scalar_op", op)).__name__
    logical = all(getattr(v.type, "dtype", "") == "bool" for v in node.inputs)
    if isinstance(op, Elemwise):
        if name == "Cast":
            return given[0] if logical or node.outputs[0].dtype == "float64" else ANY
        rule = _ELEMENTWISE.get(name) or (logical and _LOGICAL.get(name))
        return rule(*given) if rule else ANY
    if isinstance(op, CAReduce) and name not in ("Add", "Mul"):
        return given[0] if logical or name.endswith(("Maximum", "Minimum")) else ANY
    if isinstance(op, CAReduce) or name in ("CumOp", "Dot"):
        least = min(each.low for each in given)
        shrinks = (name == "Mul" or getattr(op, "mode", "") == "mul") and given[0].high <= 1
        return ANY if least < 0 else Range(min(least, TINY), 1 if shrinks else np.inf)
    if name in OF_THE_FIRST or isinstance(op, CheckAndRaise):
        return given[0]
    if name in ("MakeVector", "Join") and given:
        return _hull(*given[name == "Join" and not hasattr(op, "axis") :])
    return Range(TINY, 1) if name == "Softmax" else ANY


class Ranges:
    """Of any expressions, with the data as they are now."""

    def __init__(self) -> None:
        self._known: dict[Any, Range] = {}

    def __call__(self, variable: Any) -> Range:
        """The range of one."""
        with np.errstate(all="ignore"):
            for node in toposort([variable], blockers=self._known):
                found = _of_node(node, [self._of(each) for each in node.inputs])
                self._known.update(dict.fromkeys(node.outputs, _sound(found)))
        return self._of(variable)

    def _of(self, variable: Any) -> Range:
        if variable not in self._known and isinstance(variable, Constant | SharedVariable):
            data = variable.data if isinstance(variable, Constant) else variable.get_value()
            data = np.asarray(data)
            if data.size and data.dtype.kind in "biuf":
                self._known[variable] = _sound(Range(float(data.min()), float(data.max())))
        return self._known.get(variable, ANY)


def _sound(found: Range) -> Range:
    return found if found.low <= found.high else ANY
