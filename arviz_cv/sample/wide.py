"""Standard normals of which a few coordinates are drawn wider, so that a heavier tail has points.

A skewed effect has one long tail, along its own axis. Widening all coordinates at once cannot
reach that in many dimensions, and the weights there are then rare and huge.
"""

import numpy as np

from arviz_cv.sample.sample import Array

WIDE = (2.0, 0.3)
"""How many coordinates are wider on average, and their largest share. No weight is then above
11."""
FACTOR = 2.0
"""By how much."""


def _chance(dimension: int) -> float:
    return min(WIDE[0] / max(dimension, 1), WIDE[1])


def widened(z: Array, dimension: int, rng: np.random.Generator) -> Array:
    """From standard normals (coordinate, ...), of which ``dimension`` are not held at zero."""
    return z * np.where(rng.random(z.shape) < _chance(dimension), FACTOR, 1)


def log_weights(z: Array, dimension: int) -> Array:
    """The log of the standard normal density over that of such points."""
    chance = _chance(dimension)
    narrow = np.log1p(-chance)
    wide = np.log(chance / FACTOR)
    held = (len(z) - dimension) * np.logaddexp(narrow, wide)
    return held - np.logaddexp(narrow, wide + z * z * (1 - FACTOR**-2) / 2).sum(0)
