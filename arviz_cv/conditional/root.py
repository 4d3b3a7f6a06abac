"""A triangular root R of the covariance H⁻¹ = R Rᵀ, at many values of the hyperparameters at once.

In the order of an `Elimination`, the precision H has a sparse part A, the trunk's part D, and their
coupling C. With A = L Σ⁻² Lᵀ for a unit triangular L and a diagonal Σ, write U = L⁻ᵀ Σ, E = Uᵀ C
and (D - Eᵀ E)⁻¹ = G Gᵀ. Then (Rue and Held, 2005, section 2.4)

    (R w)_trunk = G w_trunk,    (R w)_sparse = U (w_sparse - E G w_trunk).

Any negative curvature is taken as positive.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.conditional.elimination import Elimination
from arviz_cv.sample.sample import Array

SMALL_TRUNK = 8
"""Up to this size, eliminating at all points at once is quicker than a call of LAPACK for each."""


@dataclass
class Root:
    """It acts on vectors (place, vector, point)."""

    order: Elimination
    lower: Array
    """L, as (link, 1, point)."""
    sd: Array
    """Σ, as (place, 1, point)."""
    coupling: Array
    """E, as (point, place, place in the trunk)."""
    trunk: Array
    """G, as (point, row, column)."""

    @classmethod
    def of(cls, order: Elimination, falls: Array, steps: Array) -> "Root":
        """From how the score falls (place, depth, point) as each depth takes its steps."""
        count = order.sparse
        depth = order.depth
        heirs, ancestors = order.inner.coords
        rows, columns = np.r_[:count, heirs], np.r_[:count, ancestors]
        left = falls[rows, depth[columns]] / steps[columns]
        left[:count][order.coordinates[:count] < 0] = 1
        least = 1e-14 * np.abs(left[:count])
        lower = np.empty((len(heirs), 1, falls.shape[2]))
        for links, own, _, _, _, pairs, by_entry in order.rounds:
            entries = left[count:][links]
            ratios = entries / np.maximum(np.abs(left[own]), least[own])
            left[by_entry.places] -= by_entry(ratios[pairs[0]] * entries[pairs[1]])
            lower[links, 0] = ratios
        sd = np.maximum(np.abs(left[:count]), least)[:, None] ** -0.5
        root = cls(order, lower, sd, np.empty(0), np.empty(0))

        above = depth[count:] < order.reach[:, None]
        dense = falls[:, depth[count:]] / steps[count:] * above[..., None]
        root.coupling = root._up(dense[:count]).transpose(2, 0, 1).copy()
        half = dense[count:].transpose(2, 0, 1)
        rest = half + np.triu(half, 1).swapaxes(1, 2) - root.coupling.swapaxes(1, 2) @ root.coupling
        small = rest.shape[1] <= SMALL_TRUNK
        root.trunk = _small_roots(rest) if small else np.array([_large_root(h) for h in rest])
        return root

    def _down(self, w: Array) -> Array:
        """U w."""
        z = self.sd * w
        for links, _, ancestors, by_heir, *_ in reversed(self.order.rounds):
            z[by_heir.places] -= by_heir(self.lower[links] * z[ancestors])
        return z

    def _up(self, s: Array) -> Array:
        """Uᵀ s."""
        s = s.copy() if self.order.rounds else s
        for links, heirs, _, _, by_ancestor, *_ in self.order.rounds:
            s[by_ancestor.places] -= by_ancestor(self.lower[links] * s[heirs])
        return self.sd * s

    def __call__(self, w: Array) -> Array:
        """R w."""
        count = self.order.sparse
        if not self.trunk.size:
            return self._down(w)
        trunk = self.trunk @ w[count:].transpose(2, 0, 1).copy()
        own = self._down(w[:count] - (self.coupling @ trunk).transpose(1, 2, 0))
        return np.concatenate([own, trunk.transpose(1, 2, 0)])

    def transposed(self, s: Array) -> Array:
        """Rᵀ s, which is the score in w."""
        count = self.order.sparse
        own = self._up(s[:count])
        if not self.trunk.size:
            return own
        passed = self.coupling.swapaxes(1, 2) @ own.transpose(2, 0, 1).copy()
        trunk = self.trunk.swapaxes(1, 2) @ (s[count:].transpose(2, 0, 1) - passed)
        return np.concatenate([own, trunk.transpose(1, 2, 0)])

    def inverse(self, z: Array) -> Array:
        """R⁻¹ z, for one vector (place, point)."""
        count = self.order.sparse
        w = z.copy()
        for links, _, ancestors, by_heir, *_ in self.order.rounds:
            w[by_heir.places] += by_heir(self.lower[links, 0] * z[ancestors])
        w[:count] = w[:count] / self.sd[:, 0] + np.einsum("pib,bp->ip", self.coupling, z[count:])
        trunk = w[count:]
        for i in reversed(range(len(trunk))):
            trunk[i] /= self.trunk[:, i, i]
            trunk[:i] -= self.trunk[:, :i, i].T * trunk[i]
        return w

    @property
    def log_diagonal(self) -> Array:
        """(place, point). It adds up to log det R."""
        return np.log(np.r_[self.sd[:, 0], np.einsum("paa->ap", self.trunk)])

    def put(self, points: Array, other: "Root") -> None:
        """Take another's values at some of the points."""
        self.lower[..., points] = other.lower
        self.sd[..., points] = other.sd
        self.coupling[points] = other.coupling
        self.trunk[points] = other.trunk


def _small_roots(precision: Array) -> Array:
    """Upper G with G Gᵀ = precision⁻¹, by elimination on (point, row, column)."""
    left = precision.transpose(1, 2, 0).copy()
    upper = np.zeros(left.shape)
    for i in range(len(left)):
        upper[i, i] = 1
    for i in range(len(left)):
        pivot = np.maximum(np.abs(left[i, i]), 1e-14 * np.abs(precision[:, i, i]))
        ratios = left[i, i + 1 :] / pivot
        left[i + 1 :, i + 1 :] -= left[i, i + 1 :, None] * ratios
        upper[: i + 1, i + 1 :] -= upper[: i + 1, i, None] * ratios
        upper[: i + 1, i] /= np.sqrt(pivot)
    return upper.transpose(2, 0, 1)


def _large_root(precision: Array) -> Array:
    lapack = scipy.linalg.lapack
    factor, failed = lapack.dpotrf(precision)
    if failed and np.isfinite(precision).all():
        scale = np.sqrt(np.abs(np.diag(precision))) + 1e-150
        values, axes = np.linalg.eigh(precision / scale / scale[:, None])
        axes *= scale[:, None]
        factor, failed = lapack.dpotrf(axes * np.maximum(np.abs(values), 1e-12) @ axes.T)
    return np.full(precision.shape, np.nan) if failed else lapack.dtrtri(factor)[0]
