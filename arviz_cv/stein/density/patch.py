"""A function that follows the density where the draws are, and is zero beyond them."""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.sample.resampling import systematic
from arviz_cv.sample.sample import Array
from arviz_cv.stein.density.cutoff import Cutoff
from arviz_cv.stein.density.surface import Surface

MOST_MISFIT = 1.0
"""Beyond this standard deviation of its log, the ratio to the density has too heavy a tail."""
_POINTS = (4, 13)
"""The scrambled copies of a Sobol sequence, and the log of their length."""


@dataclass(frozen=True)
class Patch:
    """q, the exponential of a surface times a cutoff."""

    surface: Surface
    cutoff: Cutoff

    @classmethod
    def fit(cls, x: Array, values: Array) -> "Patch | None":
        """To the log density at distinct draws, if some surface follows it well enough."""
        surface = Surface.fit(x, values)
        if surface is None or not surface.misfit < MOST_MISFIT:
            return None
        return cls(surface, Cutoff.around(surface.frame.position(x), surface.axes))

    def __call__(self, x: Array, values: Array | float) -> tuple[Array, Array, Array]:
        """q over a density with these logs, y, and the score of q in y. Points come last."""
        y = self.surface.frame.position(x)
        own, score = self.surface(y)
        factor, fall = self.cutoff(y)
        inside = factor > 0
        ratio = factor * np.exp(np.minimum(np.where(inside, own - values, 0), 50))
        return ratio, y * inside, (score + fall) * inside

    def log_mass(self, x: Array) -> tuple[float, float]:
        """The log of q's integral, and its doubt: the rule's error, and mass far from draws x."""
        frame = self.surface.frame
        dimension = x.shape[1]
        width = 1 + 0.8 / dimension**0.5
        copies, length = _POINTS
        rules = (scipy.stats.qmc.Sobol(dimension, seed=seed) for seed in range(copies))
        z = scipy.special.ndtri(np.concatenate([r.random_base2(length) for r in rules]) + 2.0**-32)
        top = self.surface.level[0]
        points = frame.centre + width * z @ frame.dual
        weights = self(points, top - (z * z).sum(1) / 2)[0]
        means = weights.reshape(copies, -1).mean(1)
        volume = dimension * np.log(width * (2 * np.pi) ** 0.5) + np.linalg.slogdet(frame.dual)[1]

        # Where the draws never go, the surface is a guess, and its mass is not the posterior's.
        chosen = systematic(weights, 1000)
        y = frame.position(x).T
        tree = scipy.spatial.KDTree(y)
        usual = np.quantile(tree.query(y[:: -(-len(y) // 1000)], 2)[0][:, 1], 0.99)
        stray = max(0.0, np.mean(tree.query(width * z[chosen])[0] > usual) - 0.015)
        error = np.hypot(means.std(ddof=1) / means.mean() / copies**0.5, 1.5 * stray)
        return float(top + np.log(means.mean()) + volume), float(error)
