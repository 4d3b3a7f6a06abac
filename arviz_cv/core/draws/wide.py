"""Standard normals of which a share are drawn wider, so that a heavier tail has points too."""

import numpy as np

from arviz_cv.core.draws.sample import Array

WIDE = 0.2
"""Tuned. That share. No weight is then above 1 / (1 - WIDE)."""


def _factor(dimension: int) -> float:
    """The wider points stay within a few sd of the usual radius, in any dimension."""
    return 1 + 1.5 / dimension**0.5


def widened(z: Array, dimension: int, rng: np.random.Generator) -> Array:
    """From standard normals (coordinate, ...), of which ``dimension`` are not held at zero."""
    return z * np.where(rng.random(z.shape[1:]) < WIDE, _factor(dimension), 1)


def log_weights(z: Array, dimension: int) -> Array:
    """The log of the standard normal density over that of such points."""
    factor = _factor(dimension)
    ratio = (z * z).sum(0) * (1 - factor**-2) / 2 - dimension * np.log(factor)
    return -np.logaddexp(np.log(1 - WIDE), np.log(WIDE) + ratio)
