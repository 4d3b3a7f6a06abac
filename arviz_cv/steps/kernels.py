"""The proposals and acceptance ratios, as pure functions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.frames import matrix_power
from arviz_cv.sample.sample import Array


class State(NamedTuple):
    """A point, with what the target says of it."""

    position: Array
    logp: float
    gradient: Array

    @property
    def sound(self) -> bool:
        """Whether both are finite."""
        return bool(np.isfinite(self.logp + self.gradient.sum()))


@dataclass(frozen=True)
class Metric:
    """The preconditioner M, by its symmetric root. A diagonal one is held as a vector."""

    root: Array

    @classmethod
    def of(cls, matrix: Array) -> "Metric":
        """From M itself, or from its diagonal."""
        if matrix.ndim == 1:
            return cls(np.sqrt(matrix))
        if np.linalg.cond(matrix) > 1e12:  # scales so far apart are lost in a matrix root
            return cls(np.sqrt(np.diag(matrix)))
        return cls(matrix_power(matrix, 0.5))

    @classmethod
    def given(cls, preconditioner: Any, dimension: int) -> "Metric":
        """From the user's matrix, which is checked."""
        matrix = np.asarray(preconditioner, dtype=float)
        valid = matrix.shape in ((dimension,), (dimension, dimension)) and np.isfinite(matrix).all()
        if valid and matrix.ndim == 2:
            values, vectors = np.linalg.eigh(matrix)
            if np.abs(matrix - matrix.T).max() <= 1e-8 * values.max() and values.min() > 0:
                return cls((vectors * np.sqrt(values)) @ vectors.T)
        elif valid and matrix.min() > 0:
            return cls.of(matrix)
        raise ControlVariateError(
            f"The preconditioner, of shape {matrix.shape}, must be a symmetric positive definite "
            f"{dimension} x {dimension} matrix on the unconstrained scale, or its diagonal."
        )

    def half(self, vector: Array) -> Array:
        """M^½ times a vector."""
        return self.root * vector if self.root.ndim == 1 else self.root @ vector

    def full(self, vector: Array) -> Array:
        """M times a vector."""
        return self.half(self.half(vector))


def langevin_correction(old: State, new: State, noise: Array, step: float, metric: Metric) -> float:
    """log q(old | new) - log q(new | old), through the noise that the move back would need."""
    back = noise + (step / 2) ** 0.5 * metric.half(old.gradient + new.gradient)
    return float(noise @ noise - back @ back) / 2


def metropolis(
    old: State, new: State, log_ratio: float, uniform: float
) -> tuple[State, dict[str, Any]]:
    """Accept with chance min(1, ratio), or never if the ratio is not finite."""
    rate = float(np.exp(min(log_ratio, 0.0))) if np.isfinite(log_ratio) else 0.0
    stats = {"uniform": uniform, "accepted": uniform < rate, "acceptance_rate": rate}
    return new if uniform < rate else old, stats
