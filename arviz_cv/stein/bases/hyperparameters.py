"""Hubs, the few coordinates that bear on many others, and a frame that knows only them."""

from dataclasses import dataclass, replace

import numpy as np

from arviz_cv.sample.frames import matrix_power, spread
from arviz_cv.sample.sample import Array, Rows

MOST_HUBS = 4
"""Tuned (benchmarks.broad)."""
_WITNESSES = 96
"""Tuned (benchmarks.broad)."""
_DRAWS = 1000
"""Tuned (benchmarks.broad)."""


def find_hubs(x: Array, score: Array) -> Array:
    """The coordinates that best explain what each score's own coordinate leaves unexplained."""
    stride = -(-len(x) // _DRAWS)
    z = (x[::stride] - x[::stride].mean(0)) / spread(x[::stride])
    witnesses = np.unique(np.linspace(0, x.shape[1] - 1, _WITNESSES).astype(int))
    own = np.linalg.qr(np.polynomial.polynomial.polyvander(z[:, witnesses].T, 3))[0]
    left = score[::stride, witnesses].T[..., None]
    left = (left - own @ (own.swapaxes(1, 2) @ left))[..., 0]
    left /= spread(left, axis=1)[:, None]
    hubs: list[int] = []
    while len(hubs) < min(MOST_HUBS, x.shape[1] - 1):
        strength = np.mean((left @ z / len(z)) ** 2, axis=0)
        strength[hubs] = 0
        hub = int(strength.argmax())
        if hubs and strength[hub] < 3 * np.median(strength):
            break
        hubs.append(hub)
        held = np.linalg.qr(z[:, hubs])[0]
        left -= left @ held @ held.T
    return np.array(hubs)


def hub_pairs(y: Array, u: Array) -> Array:
    """The columns of every linear field in the hubs."""
    return (y[:, None] * u + np.eye(len(y))[..., None]).reshape(-1, y.shape[1])


@dataclass(frozen=True)
class ArrowFrame:
    """A frame for coordinates that are independent given the hubs. It holds no d x d matrix.

    Its coordinates are the whitened hubs, followed by the ``others`` given the hubs.
    """

    centre: Array
    hubs: Array
    others: Array
    whiten: Array
    """(hub, hub)"""
    axes: Array
    """(hub, dimension): how every coordinate moves along each hub's axis."""
    scale: Array

    @classmethod
    def fit(cls, x: Array, score: Array, hubs: Array) -> "ArrowFrame":
        """Take each slope on the hubs beside the coordinate's score, which removes most noise."""
        centre = x.mean(0)
        z = x - centre
        sd = spread(z[:, hubs])
        whiten = matrix_power((z[:, hubs] / sd).T @ (z[:, hubs] / sd) / len(z), -0.5) / sd
        y = z[:, hubs] @ whiten.T
        slope = y.T @ z / len(z)
        score_slope = y.T @ score / len(z)
        product = np.einsum("ij,ij->j", z, score) / len(z) - (slope * score_slope).sum(0)
        square = score.var(0) - (score_slope**2).sum(0)
        weight = np.divide(product, square, out=np.zeros_like(square), where=square > 0)
        axes = slope - weight * score_slope
        axes[:, hubs] = slope[:, hubs]
        variance = np.einsum("ij,ij->j", z, z) / len(z) - (slope**2).sum(0)
        others = np.setdiff1d(np.arange(len(centre)), hubs)
        return cls(centre, hubs, others, whiten, axes, np.sqrt(np.where(variance > 0, variance, 1)))

    def keeping(self, places: Array | slice) -> "ArrowFrame":
        """The hubs and some of the others."""
        return replace(self, others=self.others[places])

    def hubs_at(self, x: Array) -> Array:
        """The whitened hubs of points (draws, dimension)."""
        return self.whiten @ (x[:, self.hubs] - self.centre[self.hubs]).T

    def others_at(self, rows: Rows) -> tuple[Array, Array]:
        """y and u of the others."""
        others = self.others
        scale = self.scale[self.others, None]
        y = rows["position"].T[others]
        u = rows["gradient"].T[others]
        y -= self.centre[others, None]
        y -= self.axes.T[others] @ self.hubs_at(rows["position"])
        y /= scale
        u *= scale
        return y, u

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        """y and u."""
        y, u = self.others_at(rows)
        hub_y = self.hubs_at(rows["position"])
        hub_u = self.axes @ rows["gradient"].T
        return np.concatenate([hub_y, y]), np.concatenate([hub_u, u])
