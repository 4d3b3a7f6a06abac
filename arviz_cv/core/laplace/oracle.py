"""The gradient as a function, for points that no chain visited."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.threads import quietly


@dataclass
class Oracle:
    """Gives NaN where the function fails, as it may so far from the draws."""

    function: Callable[[Array], Array]
    """From points (point, coordinate) to their gradients."""
    epsilon: float
    """The relative precision of its results."""
    calls: int = 0

    def __call__(self, points: Array) -> Array:
        """The gradients."""
        finite = np.isfinite(points).all(1)
        if not finite.all():
            gradients = np.full(points.shape, np.nan)
            gradients[finite] = self(points[finite]) if finite.any() else 0
            return gradients
        self.calls += len(points)
        try:
            with quietly(), np.errstate(all="ignore"):
                return np.asarray(self.function(points), dtype=float)
        except Exception:  # the user's operations may raise anything outside their domain
            if len(points) == 1:
                return np.full(points.shape, np.nan)
            return np.concatenate([self(point[None]) for point in points])

    def at(self, point: Array) -> Array:
        """The gradient at one point."""
        return self(point[None])[0]
