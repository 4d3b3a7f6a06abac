"""Polynomials that stand in for functions known only at the draws, so that they have a slope."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import scipy

from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.solve import regress

LOCAL = 4
"""The number of coordinates in which a stand-in may curve."""
DEGREE = 3
"""In the few coordinates that a function depends on most."""


@cache
def _exponents(local: int) -> Array:
    return np.array([e for e in product(range(DEGREE + 1), repeat=local) if 1 < sum(e) <= DEGREE])


def _monomials(y: Array, exponents: Array) -> Array:
    powers = np.stack([np.ones_like(y), y, y * y, y * y * y], axis=1)
    return np.prod([powers[i][exponents[:, i]] for i in range(len(y))], axis=0)


@dataclass(frozen=True)
class Surrogate:
    """z = offset + linear·y + a cubic in a few coordinates. z ≤ threshold mimics an indicator."""

    offset: Array
    linear: Array
    threshold: Array
    curves: dict[int, tuple[Array, Array]]
    """For the targets that need them: the coordinates, and the coefficients of the monomials."""

    def __call__(self, y: Array, part: slice) -> Array:
        """z for some targets, (target, draw)."""
        z = self.offset[part, None] + self.linear[part] @ y
        for row, local, weights in self._curves(part):
            z[row] += weights @ _monomials(y[local], _exponents(len(local)))
        return z

    def slope(self, y: Array, direction: Array, part: slice) -> Array:
        """The derivative of z along a direction of each target's own."""
        slope = np.repeat((direction * self.linear[part]).sum(1)[:, None], y.shape[1], axis=1)
        for row, local, weights in self._curves(part):
            exponents = _exponents(len(local))
            for i in np.flatnonzero(direction[row, local]):
                used = exponents[:, i] > 0
                lower = _monomials(y[local], exponents[used] - (np.arange(len(local)) == i))
                slope[row] += direction[row, local[i]] * (weights * exponents[:, i])[used] @ lower
        return slope

    def _curves(self, part: slice) -> list[tuple[int, Array, Array]]:
        targets = range(len(self.offset))[part]
        return [(row, *self.curves[t]) for row, t in enumerate(targets) if t in self.curves]


def fit_surrogate(y: Array, sources: Array) -> Surrogate:
    """Stand-ins for ``sources``, which are at most 0 inside their events; draws come last.

    A source that rises or falls with one coordinate is replaced by that coordinate, exactly.
    """
    count = len(sources)
    offset = np.zeros(count)
    linear = np.zeros((count, len(y)))
    threshold = np.zeros(count)
    curves = {}
    centred = sources - sources.mean(1, keepdims=True)
    matches = centred @ y.T
    for target, (v, inside) in enumerate(zip(centred, sources <= 0, strict=True)):
        if not np.isfinite(v).all() or inside.all() or not inside.any():
            continue
        best = int(np.abs(matches[target]).argmax())
        z = np.sign(matches[target, best]) * y[best]
        if z[inside].max() < z[~inside].min():
            linear[target, best] = np.sign(matches[target, best])
        elif len(np.unique(v)) == 2:
            linear[target] = _separate(y, inside)
            z = linear[target] @ y
        else:
            linear[target], curve, z = _curve(y, v, best)
            curves.update({target: curve} if curve else {})
        scale = z.std() or 1.0
        offset[target] = -z.mean() / scale
        linear[target] = linear[target] / scale
        if target in curves:
            curves[target] = (curves[target][0], curves[target][1] / scale)
        around = [inside.sum() - 1, inside.sum()]
        levels, edges = (np.partition(a, around)[around] for a in (sources[target], z))
        threshold[target] = np.interp(0, levels, edges) / scale + offset[target]
    return Surrogate(offset, linear, threshold.clip(-6, 6), curves)


def _curve(y: Array, v: Array, first: int) -> tuple[Array, tuple[Array, Array] | None, Array]:
    """Linear coefficients, a curved part if it helps, and their fitted values."""
    ones = np.ones((1, len(v)))
    local = [first]
    linear = np.zeros(len(y))
    if 10 * len(y) <= len(v):
        linear = regress(np.concatenate([y, ones]), v[None])[0, :-1]
        if (v - linear @ y).var() < 1e-12 * v.var():
            return linear, None, linear @ y
    while True:
        near = y[local]
        features = np.concatenate(
            [ones, [linear @ y], near, _monomials(near, _exponents(len(near)))]
        )
        if len(local) == min(LOCAL, len(y)):
            break
        left = v - regress(features[: 2 + len(near)], v[None], 1e-10)[0] @ features[: 2 + len(near)]
        strength = ((np.concatenate([ones, near]) * left) @ y.T) ** 2
        strength = strength.sum(0) + (linear * len(v)) ** 2 * (left.var() / v.var())
        strength[local] = -1
        local.append(int(strength.argmax()))
    rest = np.setdiff1d(np.arange(len(y) if linear.any() and len(y) <= 30 else 0), local)
    features[1] = linear @ y - linear[local] @ near
    theta = regress(np.concatenate([features, y[rest]]), v[None], 1e-12)[0]
    linear = linear * theta[1]
    linear[local], linear[rest] = theta[2 : 2 + len(local)], linear[rest] + theta[len(features) :]
    weights = theta[2 + len(local) : len(features)]
    return linear, (np.array(local), weights), linear @ y + weights @ features[2 + len(local) :]


def _separate(y: Array, inside: Array) -> Array:
    """The direction of a lightly penalised logistic regression, pointing away from ``inside``."""
    used = np.argsort(-np.abs(y @ (inside - inside.mean())))[: max(1, min(60, len(inside) // 30))]
    features = np.concatenate([y[used], np.ones((1, y.shape[1]))])
    theta = np.zeros(len(features))
    penalty = 1e-4
    for _ in range(15):
        chance = scipy.special.expit(theta @ features)
        curvature = (features * chance * (1 - chance)) @ features.T + penalty * np.eye(len(theta))
        theta += np.linalg.solve(curvature, features @ (~inside - chance) - penalty * theta)
    direction = np.zeros(len(y))
    direction[used] = theta[:-1]
    return direction
