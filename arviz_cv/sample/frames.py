"""Linear changes of coordinates that make the target look like a standard normal.

A frame maps draws to ``y`` and the score to ``u``, the gradient of the log density in ``y``.
Both come back with draws last. Stein's identity holds in any frame; a good one only makes the
control variates better conditioned and the useful ones fewer.
"""

from dataclasses import dataclass

import numpy as np

from arviz_cv.sample.sample import Array, Rows


def spread(x: Array, axis: int = 0) -> Array:
    """Standard deviations, with 1 for a constant."""
    sd = x.std(axis)
    return np.where(sd > 0, sd, 1.0)


def matrix_power(matrix: Array, power: float) -> Array:
    """A power of a symmetric matrix, with its eigenvalues held above rounding level."""
    values, vectors = np.linalg.eigh(matrix)
    least = 1e-13 * values.max(initial=0.0) or 1.0
    return (vectors * np.maximum(values, least) ** power) @ vectors.T


@dataclass(frozen=True)
class Frame:
    """y = forward (x - centre) and u = dual s. One-dimensional maps are diagonal."""

    centre: Array
    forward: Array
    dual: Array

    def position(self, x: Array) -> Array:
        """Points (draws, dimension) in the frame."""
        return _apply(self.forward, x - self.centre)

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        """y and u."""
        return self.position(rows["position"]), _apply(self.dual, rows["gradient"])


def _apply(linear: Array, vectors: Array) -> Array:
    if linear.ndim == 1:
        return np.multiply(linear[:, None], vectors.T, order="C")
    return linear @ vectors.T


def diagonal_frame(x: Array) -> Frame:
    """Standardise each coordinate."""
    sd = spread(x)
    return Frame(x.mean(0), 1 / sd, sd)


def whitening_frame(x: Array, leading: Array | None = None, score: Array | None = None) -> Frame:
    """Decorrelate, keeping each new coordinate as close as it can be to the old one.

    The ``leading`` coordinates are whitened among themselves and the others given them, so a
    move along any other axis leaves them fixed. With ``score``, the covariance is the geometric
    mean of the draws' and of the inverse of the score's, which has no sampling error when the
    target is normal.
    """
    if 2 * x.shape[1] > len(x):
        return diagonal_frame(x)
    centre = x.mean(0)
    sd = spread(x)
    z = (x - centre) / sd
    covariance = z.T @ z / len(z)
    constant = np.flatnonzero(np.diag(covariance) == 0)
    covariance[constant, constant] = 1
    if score is not None:
        scaled = (score - score.mean(0)) * sd
        root = matrix_power(covariance, 0.5)
        covariance = root @ matrix_power(root @ (scaled.T @ scaled / len(z)) @ root, -0.5) @ root
    lead = np.zeros(len(sd), dtype=bool)
    if leading is not None:
        lead[leading] = True
    first = np.ix_(lead, lead)
    rest = np.ix_(~lead, ~lead)
    cross = np.ix_(~lead, lead)
    forward = np.zeros_like(covariance)
    forward[first] = matrix_power(covariance[first], -0.5)
    slope = covariance[cross] @ forward[first] @ forward[first]
    forward[rest] = matrix_power(covariance[rest] - slope @ covariance[cross].T, -0.5)
    forward[cross] = -forward[rest] @ slope
    dual = np.linalg.inv(forward).T
    dual[cross] = 0
    return Frame(centre, forward / sd, dual * sd)
