"""The density that was sampled, as a function of any points."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from arviz_cv.errors import first_line
from arviz_cv.sample.sample import Array
from arviz_cv.threads import quietly

OUTSIDE: tuple[type[Exception], ...] = (ArithmeticError, np.linalg.LinAlgError)
"""What a function raises where its density is zero, or too small for a number."""


@dataclass
class Target:
    """Points are (..., coordinate), as draws are.

    Outside the support the log density is -inf. Where the function fails otherwise it is NaN, and
    what was raised is kept. The gradient is NaN in both cases.
    """

    function: Callable[[Array], tuple[Array | float, Array | float]]
    """From finite points (point, coordinate) to both. It gives 0 for either if it has none."""
    epsilon: float
    """The relative precision of its results."""
    outside: tuple[type[Exception], ...] = OUTSIDE
    failures: set[str] = field(default_factory=set)
    calls: int = 0
    """The points at which it has been evaluated."""

    @classmethod
    def of_gradient(cls, gradient: Callable[[Array], Array], epsilon: float) -> "Target":
        """For a density that is known by its gradient alone."""
        return cls(lambda points: (0.0, gradient(points)), epsilon)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        flat = points.reshape(-1, points.shape[-1])
        values = np.full(len(flat), -np.inf)
        score = np.empty(flat.shape)
        finite = np.isfinite(flat).all(1)
        self.calls += int(finite.sum())
        waiting = [np.flatnonzero(finite)] if finite.any() else []
        while waiting:
            some = waiting.pop()
            try:
                with quietly(), np.errstate(all="ignore"):
                    found, score[some] = self.function(flat[some])
                values[some] = np.where(np.isfinite(found), found, -np.inf)
            except MemoryError:
                raise
            except Exception as error:  # the user's operations may raise anything
                if len(some) > 1:
                    waiting += list(some[:, None])
                elif not isinstance(error, self.outside):
                    values[some] = np.nan
                    self.failures.add(first_line(error))
        score[~np.isfinite(values)] = np.nan
        return values.reshape(points.shape[:-1]), score.reshape(points.shape)

    def gradient(self, points: Array) -> Array:
        """The gradient alone."""
        return self(points)[1]

    def where_it_works(self, points: Array) -> tuple[Array, Array]:
        """For an integral, which leaves out any failure: -inf and 0 unless both are finite."""
        values, score = self(points)
        sound = np.isfinite(score).all(-1)
        return np.where(sound, values, -np.inf), np.where(sound[..., None], score, 0)

    def log_density(self, points: Array) -> Array:
        """Likewise, alone."""
        return self.where_it_works(points)[0]
