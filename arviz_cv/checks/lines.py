"""Measuring a jump of the log density along a line, and the bias that it can cause."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from arviz_cv.checks.flux import bias_bound
from arviz_cv.model.density import Density
from arviz_cv.sample.sample import Array

_GRID = np.linspace(-9, 9, 55)


@dataclass(frozen=True)
class Line:
    """The points origin + t direction, with the discrete variables held still."""

    density: Density
    origin: Array
    direction: Array
    discrete: Mapping[str, Array]

    def point(self, t: float) -> Array:
        """The point at t."""
        return self.origin + t * self.direction

    def __call__(self, t: float) -> tuple[float, float]:
        """The log density and its slope. A place where the model fails counts as a wall."""
        value, gradient = self.density.target(self.discrete)(self.point(t))
        with np.errstate(all="ignore"):
            slope = float(gradient @ self.direction)
        return float(np.fmax(value, -np.inf)), slope if np.isfinite(slope) else 0.0

    def jump(self, a: float, b: float) -> tuple[float, float]:
        """The size of a jump between two places, up to 1, and where it is.

        What the slopes at the ends of an interval leave unexplained shrinks with the interval
        where the density is smooth or has a kink. At a jump it stays.
        """
        left = self(a)
        right = self(b)
        if left[0] == right[0] == -np.inf:
            return 0.0, a
        size = np.inf
        noise = 1e-10 if self.density.dtype == "float64" else 1e-4
        for _ in range(36):
            size = _unexplained(left, right, b - a)
            if size < noise * (1 + min(abs(left[0]), abs(right[0])) / 1e3):
                return 0.0, a
            middle = (a + b) / 2
            centre = self(middle)
            if _unexplained(left, centre, middle - a) >= _unexplained(centre, right, b - middle):
                b = middle
                right = centre
            else:
                a = middle
                left = centre
        return min(size, 1.0), a

    def scan(self) -> float:
        """The largest bound on the bias from jumps that a grid shows. The direction is one sd."""
        values, slopes = np.array([self(t) for t in _GRID]).T
        with np.errstate(invalid="ignore", over="ignore"):  # only where the weight is zero
            left = np.diff(values) - (slopes[1:] + slopes[:-1]) * (_GRID[1] - _GRID[0]) / 2
            left = np.pad(np.where(np.isfinite(left), left, 0), 1, mode="edge")
            odd = np.abs(np.diff(left, 2)) * np.exp(values - values.max())[1:] ** 0.25
        bound = 0.0
        for cell in {
            *np.flatnonzero(np.diff(values == -np.inf)),
            *np.argsort(-np.nan_to_num(odd))[:2],
        }:
            jump, t = self.jump(_GRID[cell], _GRID[cell + 1])
            bound = max(bound, bias_bound(jump, self.nearness(t)) if jump else 0.0)
        return bound

    def nearness(self, t: float) -> float:
        """The density beside t, relative to the highest on the line. The direction is one sd."""
        beside = max(self(t + shift)[0] for shift in (-0.05, -1e-6, 1e-6, 0.05))
        peak = max(self(place)[0] for place in np.linspace(-3, 3, 7))
        return float(np.exp(min(beside - peak, 0.0))) if beside > -np.inf else 0.0


def _unexplained(left: tuple[float, float], right: tuple[float, float], width: float) -> float:
    if left[0] == right[0] == -np.inf:
        return 0.0
    return abs(right[0] - left[0] - width * (left[1] + right[1]) / 2)


def narrow(changed: Callable[[float], bool], a: float, b: float) -> tuple[float, float]:
    """Shrink an interval in which something has not changed at ``a`` and has at ``b``."""
    for _ in range(16):
        middle = (a + b) / 2
        a, b = (a, middle) if changed(middle) else (middle, b)
    return a, b
