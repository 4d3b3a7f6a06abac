"""Equally weighted points from weighted ones."""

import numpy as np

from arviz_cv.sample.sample import Array


def systematic(weights: Array, count: int, shift: float = 0.5) -> Array:
    """The places of ``count`` points, by systematic resampling (Kitagawa, 1996).

    Each place is taken as often as its weight says, rounded up or down, and copies are adjacent.
    """
    below = np.cumsum(weights)
    return np.searchsorted(below, (np.arange(count) + shift) / count * below[-1])
