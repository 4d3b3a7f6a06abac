"""How far the latent variables z are from normal, given some coordinates as the hyperparameters.

A normal has a linear score. With T the third derivative of log π, the score's second difference
along a whitened move v of z is T[·, v, v], whose mean square is 2 |T|² + |tr T|². The log weights
of the normal at the mode have the variance |T|² / 6 + |tr T|² / 4, or about an eighth of that.
"""

from collections.abc import Callable

import numpy as np

from arviz_cv.sample.sample import Array

PROBES = 16
"""So many draws are moved, at the cost of two gradients each."""
STEP = 0.25
"""In posterior sd: far enough to see past rounding, and near enough to stay valid."""


class Probe:
    """Short moves from a few draws, each like another's offset from its mean given t."""

    def __init__(self, gradient: Callable[[Array], Array], x: Array) -> None:
        """Points are (point, coordinate), as the draws ``x`` are."""
        chosen = np.linspace(0, len(x) - 1, 2 * PROBES).astype(int)
        self.gradient = gradient
        self.centred = (x - x.mean(0)) / len(x) ** 0.5
        self.bases = x[chosen[::2]]
        self.moves = STEP * (x[chosen[:0:-2]] - x.mean(0))
        self.home = gradient(self.bases)

    def bend(self, hypers: Array | list[int]) -> tuple[Array, Array, Array]:
        """The moves given t, the second differences, and the loadings on t."""
        loadings = np.linalg.qr(self.centred[:, hypers])[0].T @ self.centred
        step = self.moves - self.moves[:, hypers] @ np.linalg.pinv(loadings[:, hypers]) @ loadings
        step[:, hypers] = 0
        bent = self.gradient(self.bases + step) + self.gradient(self.bases - step) - 2 * self.home
        bent[:, hypers] = 0
        return step, bent, loadings

    def squares(self, hypers: Array | list[int]) -> Array:
        """Each second difference, in the covariance given t. It is infinite where it fails."""
        _, bent, loadings = self.bend(hypers)
        sound = np.isfinite(bent).all(1)
        bent = np.where(sound[:, None], bent, 0)
        squares = ((bent @ self.centred.T) ** 2).sum(1) - ((bent @ loadings.T) ** 2).sum(1)
        return np.where(sound, np.abs(squares), np.inf)
