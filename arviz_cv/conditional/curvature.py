"""One second-order Stein control variate for each coordinate, from the third derivative of log π.

In coordinates y where the target is nearly a standard normal, the score is u = -y + ½ T[·, y, y]
and more. The linear field T[c] y has the control variate c·K, with K = T[·, y, u] + tr T, which
cancels the quadratic part of c·u. So one vector at each draw serves every target, where all linear
fields would take d² control variates. T is never formed: a product with it is a difference of
gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target

MOST_ERROR = 1e-5
"""Products are exact only in the limit of short steps. Near a kink they miss by more than this."""
_TESTED = 16
"""The draws at which the step of the differences is tested."""
_AT_ONCE = 250
"""Draws, between two reports of progress."""


@dataclass(frozen=True)
class Curvature:
    """T at one point."""

    target: Target
    centre: Array
    root: Array
    """(coordinate, axis): how the point moves with y."""
    step: float
    trace: Array | float = 0.0

    @classmethod
    def at(cls, target: Target, centre: Array, root: Array, stretch: float = 1) -> "Curvature":
        """With a multiple of the step that suits a fifth derivative of order one."""
        bare = cls(target, centre, root, stretch * target.epsilon**0.25)
        axes = np.eye(root.shape[1])
        return replace(bare, trace=bare._product(axes, axes).sum(0))

    def _product(self, a: Array, b: Array) -> Array:
        """T[·, a, b] for pairs (pair, axis)."""
        sizes = [np.linalg.norm(v, axis=1, keepdims=True) / self.step + 1e-300 for v in (a, b)]
        a = a / sizes[0] @ self.root.T
        b = b / sizes[1] @ self.root.T
        even = [
            self.target.gradient(self.centre + v) + self.target.gradient(self.centre - v)
            for v in (a + b, a - b)
        ]
        return (even[0] - even[1]) @ self.root * (sizes[0] * sizes[1] / 4)

    def __call__(self, y: Array, u: Array, advance: Callable[[float], None]) -> Array:
        """K at some draws, (draw, axis)."""
        columns = np.empty(y.shape)
        for start in range(0, len(y), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            columns[some] = self._product(y[some], u[some]) + self.trace
            advance(len(columns[some]))
        return columns

    def error(self, y: Array, u: Array) -> float:
        """How far the trace, and K at a few draws, move when the step doubles."""
        few = slice(None, None, max(1, len(y) // _TESTED))
        axes = np.eye(y.shape[1])
        coarse = replace(self, step=2 * self.step)
        gaps = self._product(y[few], u[few]) - coarse._product(y[few], u[few])
        gaps = np.vstack([gaps, self.trace - coarse._product(axes, axes).sum(0)])
        return float(np.sqrt((gaps**2).mean(1).max()))
