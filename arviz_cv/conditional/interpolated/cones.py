"""Funnels among the hyperparameters themselves, and the change of variables that straightens them.

An off-diagonal entry of a Cholesky factor closes in on zero as the diagonal entry of its row does.
Its score grows without limit in that cone, and no polynomial field fits the tip. With the entry
divided by the scale, the tip is an ordinary neck.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

LEAST_SPREAD = 0.4
"""The log of a scale that varies less has no neck, and a hyperparameter that varies more is itself
a scale."""
LEAST_POWER = 0.5
"""In a cone the spread goes as the first power of the scale, and elsewhere as about the zeroth."""
TIP = 0.05
"""Below this width, the error in a cone's axis would hide how it narrows."""


@dataclass(frozen=True)
class Cones:
    """x = apex + 2 ξ (v - apex), where ξ is the logistic function of a scale's log."""

    narrowed: Array
    """The coordinates that close in."""
    scales: Array
    """The coordinate that each closes in with."""
    medians: Array
    """Of those scales."""
    apexes: Array

    @classmethod
    def among(cls, hypers: Array, x: Array) -> "Cones":
        """From draws (draw, coordinate)."""
        wide = x[:, hypers].std(0) > LEAST_SPREAD
        found = []
        for hyper in hypers[~wide] if wide.any() else ():
            (power, apex), scale = max((_cone(x[:, hyper], x[:, j]), j) for j in hypers[wide])
            if power > LEAST_POWER:
                found.append((hyper, scale, np.median(x[:, scale]), apex))
        narrowed, scales, medians, apexes = np.reshape(found, (-1, 4)).T
        return cls(narrowed.astype(int), scales.astype(int), medians, apexes)

    def widths(self, x: Array) -> Array:
        """2 ξ, as (point, narrowed coordinate)."""
        return 2 * scipy.special.expit(x[:, self.scales] - self.medians)

    def outward(self, v: Array) -> Array:
        """Straightened points (point, coordinate) in the model's own coordinates."""
        x = v.copy()
        x[:, self.narrowed] = self.apexes + self.widths(v) * (v[:, self.narrowed] - self.apexes)
        return x

    def inward(self, x: Array, score: Array) -> tuple[Array, Array]:
        """Points and scores, straightened."""
        if not len(self.narrowed):
            return x, score
        v = x.astype(float)
        s = score.astype(float)
        widths = self.widths(x)
        offsets = x[:, self.narrowed] - self.apexes
        np.add.at(s.T, self.scales, ((offsets * s[:, self.narrowed] + 1) * (1 - widths / 2)).T)
        v[:, self.narrowed] = self.apexes + offsets / widths
        s[:, self.narrowed] *= widths
        return v, s


def _cone(y: Array, scale: Array) -> tuple[float, float]:
    """The power of the width with which y's spread grows below the median, and y's limit."""
    width = 2 * scipy.special.expit(scale - np.median(scale))
    features = np.column_stack([1 / width, np.ones(len(y)), width])
    theta = np.linalg.lstsq(features, y / width)[0]
    apex = theta[0]
    left = y / width - features @ theta
    error = left.std() * np.linalg.inv(features.T @ features)[0, 0] ** 0.5
    # That fit presumes a cone. Without one it follows the deepest draws, and would feign one.
    low = (width < 1) & (width >= min(TIP, np.quantile(width, 0.3)))
    left = y[low] - np.polyval(np.polyfit(width[low], y[low], 1), width[low])
    power = np.polyfit(np.log(width[low]), np.log(np.abs(left) + 1e-300), 1)[0]
    return power, apex * (abs(apex) > 8 * error)  # the tip magnifies an error, so take 0 if it fits
