"""The places in a model's graph where the log density could jump or end.

Each is read as a margin: a continuous quantity whose sign, or whole part, picks the branch.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import io_toposort
from pytensor.scalar.math import Sigmoid, Softplus
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i

from arviz_cv.model.internals import lowered
from arviz_cv.model.variables import Interpreted, split_point
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES, quietly

_COMPARISONS = (ps.LT, ps.GT, ps.LE, ps.GE)
_AT_ZERO = (ps.Sign, ps.Log, ps.Log2, ps.Log10, ps.Sqrt, ps.ArcTan2)
ROUNDINGS = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.IntDiv)
_NEVER_NEGATIVE = (ps.Exp, ps.Abs, ps.Sqr, ps.Sqrt, Sigmoid, Softplus)
_OF_MEASURE_ZERO = (ps.EQ, ps.NEQ, ps.IsInf, ps.IsNan)
_KNOWN = ("pymc.", *(f"pytensor.{n}" for n in ("tensor", "scalar", "sparse", "raise_op", "ifelse")))
"""Modules whose operations are what they say. Any other may wrap code with branches of its own."""


@dataclass(frozen=True)
class Switch:
    """A margin, and the value variables that it depends on."""

    margin: Any
    stepped: bool
    """Whether any change of the margin is a change of branch, rather than one of its sign."""
    causes: frozenset[str]

    def flipped(self, before: Array, after: Array) -> Array:
        """Which entries changed branch. Overflow and rounding to zero do not count."""
        if before.shape != after.shape:
            return np.ones(before.shape, dtype=bool)
        changed = before != after if self.stepped else np.sign(before) * np.sign(after) < 0
        return changed & np.isfinite(before) & np.isfinite(after)


class Switches:
    """All the switches of a model, which can be read at any point."""

    def __init__(self, model: pm.Model, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self.inputs = model.value_vars
        with LIBRARIES, quietly():
            graph = lowered(model.logp(jacobian=False, sum=False))
        causes = {v: frozenset([v.name]) for v in model.continuous_value_vars}
        self.found: list[Switch] = []
        self.hidden: frozenset[str] = frozenset()
        """The variables that enter operations whose branches cannot be seen."""
        for node in io_toposort([], graph):
            mine = frozenset().union(*(causes.get(v, ()) for v in node.inputs))
            if not mine or isinstance(node.op, Shape | Shape_i):
                continue
            causes.update((v, mine) for v in node.outputs if _is_float(v))
            self.found += [Switch(margin, stepped, mine) for margin, stepped in _margins(node)]
            if _hides_branches(node.op):
                self.hidden |= mine

    @cached_property
    def function(self) -> Callable[..., list[Array]]:
        """Of all the margins."""
        return Interpreted(self.inputs, [switch.margin for switch in self.found])

    def __call__(self, x: Array, discrete: Mapping[str, Array]) -> list[Array]:
        """The margins at a point, flattened. There are none where the model fails."""
        point = dict(discrete) | split_point(x, self.shapes)
        try:
            with quietly(), np.errstate(all="ignore"):
                margins = self.function(*(np.asarray(point[v.name], v.dtype) for v in self.inputs))
        except Exception:  # the user's operations may raise anything outside their domain
            return []
        return [np.array(margin, dtype=float).ravel() for margin in margins]

    def can_flip(self, x: Array, discrete: Mapping[str, Array]) -> bool:
        """Whether a branch may change anywhere in a wide region around a point."""
        if self.hidden or not self.found:
            return bool(self.hidden)
        rng = np.random.default_rng(0)
        here = self(x, discrete)
        if not here:
            return True
        for scale in np.repeat([0.3, 3.0, 30.0, 1e4], 4):
            step = scale * rng.standard_normal(len(x))
            for there in (self(x + step, discrete), self(x - step, discrete)):
                if any(
                    s.flipped(a, b).any() for s, a, b in zip(self.found, here, there, strict=False)
                ):
                    return True
        return False


def _is_float(variable: Any) -> bool:
    return str(getattr(variable.type, "dtype", "")).startswith("float")


def _margins(node: Any) -> Iterator[tuple[Any, bool]]:
    op = getattr(node.op, "scalar_op", node.op)
    inputs = node.inputs
    if isinstance(op, _COMPARISONS):
        pairs = (inputs, inputs[::-1])
        if not any(_never_negative(a) and _never_negative(b, -1) for a, b in pairs):
            yield inputs[0] - inputs[1], False
    elif isinstance(op, _AT_ZERO) or (isinstance(op, ps.Pow) and not _is_whole(inputs[1])):
        if not _never_negative(inputs[0]):
            yield inputs[0], False
    elif isinstance(op, ps.Log1p):
        if not _never_negative(inputs[0]):
            yield 1 + inputs[0], False
    elif isinstance(op, ps.Mod):
        yield pt.floor(inputs[0] / inputs[1]), True
    elif not isinstance(op, _OF_MEASURE_ZERO):
        for output in node.outputs:
            whole = getattr(output.type, "dtype", "").startswith(("int", "uint", "bool"))
            if whole or isinstance(op, ROUNDINGS):
                yield output, True


def bare(variable: Any) -> Any:
    """A variable before its axes were added, dropped or reordered."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _is_whole(variable: Any) -> bool:
    variable = bare(variable)
    return isinstance(variable, Constant) and bool(np.all(variable.data % 1 == 0))


def _never_negative(variable: Any, sign: int = 1) -> bool:
    """Whether the form of ``sign`` times an expression alone shows this."""
    variable = bare(variable)
    if isinstance(variable, Constant):
        return bool(np.all(sign * np.asarray(variable.data, dtype=float) >= 0))
    op = getattr(variable.owner and variable.owner.op, "scalar_op", None)
    if sign > 0 and isinstance(op, ps.Add | ps.Mul | ps.TrueDiv):
        return all(_never_negative(v) for v in variable.owner.inputs)
    return sign > 0 and isinstance(op, _NEVER_NEGATIVE)


def _hides_branches(op: Any) -> bool:
    op = getattr(op, "core_op", op)
    if isinstance(op, ViewOp | DeepCopyOp):
        return False
    if isinstance(op, HasInnerGraph):
        inner = [n for n in op.fgraph.apply_nodes if any(map(_is_float, n.inputs))]
        inner = [n for n in inner if not isinstance(n.op, Shape | Shape_i)]
        return any(next(_margins(n), None) or _hides_branches(n.op) for n in inner)
    scalar = getattr(op, "scalar_op", op)
    return not all(type(each).__module__.startswith(_KNOWN) for each in (op, scalar))
