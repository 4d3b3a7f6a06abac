"""Equally weighted points from weighted ones."""

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

AXES = 6
"""Of `along_a_curve`. With more, it halves each too few times."""
BITS = 10
"""The most halvings of one axis."""


def systematic(weights: Array, count: int, shift: float = 0.5) -> Array:
    """The places of ``count`` points, by systematic resampling (Kitagawa, 1996).

    Each place is taken as often as its weight says, rounded up or down, and copies are adjacent.
    """
    below = np.cumsum(weights)
    return np.searchsorted(below, (np.arange(count) + shift) / count * below[-1])


def along_a_curve(values: Array, typical: Array) -> Array:
    """An order of points (entry, point) in which neighbours are alike.

    Systematic resampling in such an order is stratified (Gerber, Chopin and Whiteley, 2019). The
    curve is Morton's, through the leading principal components of some ``typical`` points.
    """
    usable = np.flatnonzero(np.isfinite(typical).all(1) & (typical.std(1) > 0))
    if not len(usable):
        return np.arange(values.shape[1])
    centre, scale = typical[usable].mean(1), typical[usable].std(1)
    axes, sizes, _ = np.linalg.svd(((typical[usable].T - centre) / scale).T, full_matrices=False)
    leading = np.flatnonzero(sizes > 1e-6 * sizes[0])[:AXES]
    whiten = axes[:, leading].T / scale / sizes[leading, None] * typical.shape[1] ** 0.5
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(whiten @ values[usable] - (whiten @ centre)[:, None])
    cells = (scipy.special.ndtr(scores) * 2**BITS).astype(int).clip(max=2**BITS - 1)
    code = np.zeros(values.shape[1], dtype=int)
    for bit in reversed(range(BITS)):
        for cell in cells:
            code = 2 * code + (cell >> bit & 1)
    return np.argsort(code, kind="stable")
