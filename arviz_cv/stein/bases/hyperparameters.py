"""Hyperparameters from arrays: the few coordinates that bear on many others, and their frame."""

from dataclasses import dataclass, replace

import numpy as np

from arviz_cv.sample.frames import matrix_power, spread
from arviz_cv.sample.sample import Array, Rows

MOST_HYPERS = 4
"""Each multiplies the terms of every other coordinate."""
_EXAMINED = 96
"""The coordinates whose scores show which they are."""
_DRAWS = 1000
"""At which they are examined."""


def find_hypers(x: Array, score: Array) -> Array:
    """The coordinates that best explain what each score's own coordinate leaves unexplained."""
    stride = -(-len(x) // _DRAWS)
    z = (x[::stride] - x[::stride].mean(0)) / spread(x[::stride])
    examined = np.unique(np.linspace(0, x.shape[1] - 1, _EXAMINED).astype(int))
    own = np.linalg.qr(np.polynomial.polynomial.polyvander(z[:, examined].T, 3))[0]
    left = score[::stride, examined].T[..., None]
    left = (left - own @ (own.swapaxes(1, 2) @ left))[..., 0]
    left /= spread(left, axis=1)[:, None]
    hypers: list[int] = []
    while len(hypers) < min(MOST_HYPERS, x.shape[1] - 1):
        strength = np.mean((left @ z / len(z)) ** 2, axis=0)
        strength[hypers] = 0
        hyper = int(strength.argmax())
        if hypers and strength[hyper] < 3 * np.median(strength):
            break
        hypers.append(hyper)
        held = np.linalg.qr(z[:, hypers])[0]
        left -= left @ held @ held.T
    return np.array(hypers)


def hyper_pairs(y: Array, u: Array) -> Array:
    """The control variates of every linear field in the hyperparameters."""
    return (y[:, None] * u + np.eye(len(y))[..., None]).reshape(-1, y.shape[1])


@dataclass(frozen=True)
class ArrowFrame:
    """For coordinates that are independent given the hyperparameters. It holds no d x d matrix.

    Its coordinates are the whitened hyperparameters, followed by the ``others`` given the
    hyperparameters.
    """

    centre: Array
    hypers: Array
    others: Array
    whiten: Array
    """(hyperparameter, hyperparameter)"""
    axes: Array
    """(hyperparameter, dimension): how every coordinate moves along each hyperparameter's axis."""
    scale: Array

    @classmethod
    def fit(cls, x: Array, score: Array, hypers: Array) -> "ArrowFrame":
        """Take each slope on t beside the coordinate's score, which removes most noise."""
        centre = x.mean(0)
        z = x - centre
        sd = spread(z[:, hypers])
        whiten = matrix_power((z[:, hypers] / sd).T @ (z[:, hypers] / sd) / len(z), -0.5) / sd
        y = z[:, hypers] @ whiten.T
        slope = y.T @ z / len(z)
        score_slope = y.T @ score / len(z)
        product = np.einsum("ij,ij->j", z, score) / len(z) - (slope * score_slope).sum(0)
        square = score.var(0) - (score_slope**2).sum(0)
        weight = np.divide(product, square, out=np.zeros_like(square), where=square > 0)
        axes = slope - weight * score_slope
        axes[:, hypers] = slope[:, hypers]
        variance = np.einsum("ij,ij->j", z, z) / len(z) - (slope**2).sum(0)
        others = np.setdiff1d(np.arange(len(centre)), hypers)
        return cls(
            centre, hypers, others, whiten, axes, np.sqrt(np.where(variance > 0, variance, 1))
        )

    def keeping(self, places: Array | slice) -> "ArrowFrame":
        """The hyperparameters and some of the others."""
        return replace(self, others=self.others[places])

    def hypers_at(self, x: Array) -> Array:
        """The whitened hyperparameters of points (draws, dimension)."""
        return self.whiten @ (x[:, self.hypers] - self.centre[self.hypers]).T

    def others_at(self, rows: Rows) -> tuple[Array, Array]:
        """y and u of the others."""
        others = self.others
        scale = self.scale[self.others, None]
        y = rows["position"].T[others]
        u = rows["gradient"].T[others]
        y -= self.centre[others, None]
        y -= self.axes.T[others] @ self.hypers_at(rows["position"])
        y /= scale
        u *= scale
        return y, u

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        """y and u."""
        y, u = self.others_at(rows)
        hyper_y = self.hypers_at(rows["position"])
        hyper_u = self.axes @ rows["gradient"].T
        return np.concatenate([hyper_y, y]), np.concatenate([hyper_u, u])
