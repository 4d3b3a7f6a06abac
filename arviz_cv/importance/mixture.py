"""The quantiles of a mixture of known laws, for many entries at once.

The predictive law is the weighted mixture of the laws at the points. Each quantile is a root of its
distribution function F. Secants in the normal score of F find it in a few steps, and bisection
takes over where they fail, as at an atom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

MOST_STEPS = 80
"""Enough to halve any bracket down to the rounding of single precision, every other step."""
CLOSE = 1e-6
"""In probability. No root is sought more closely."""

Distribution = Callable[[Array], tuple[Array, Array]]
"""From a value for each entry to F there, and its error."""


class Roots(NamedTuple):
    """For each entry."""

    value: Array
    error: Array
    slope: Array
    """Of the value against the normal score."""


def _score(chance: Array) -> Array:
    return scipy.special.ndtri(np.clip(chance, 1e-12, 1 - 1e-12))


@np.errstate(divide="ignore", invalid="ignore")
def roots(
    distribution: Distribution, probability: float, start: Array, slope: Array, whole: bool
) -> Roots:
    """The least values at which F reaches a probability. They are NaN where none is found."""
    wanted = _score(np.array(probability))
    unit = slope
    low, high = np.full((2, len(start)), [[-np.inf], [np.inf]])
    doubtful = np.zeros((2, len(start)), dtype=bool)
    x = np.round(start) if whole else start
    last = None
    for step in range(MOST_STEPS):
        chance, error = distribution(x)
        reached = _score(chance)
        above = chance >= probability
        low, high = np.where(above, low, x), np.where(above, x, high)
        doubtful = np.where([~above, above], np.abs(chance - probability) < 2 * error, doubtful)
        if last is not None:
            secant = (x - last[0]) / (reached - last[1])
            flat = (x != last[0]) & (reached == last[1])
            slope = np.where((secant > 0) & np.isfinite(secant), secant, slope * (1 + 3 * flat))
        last = x, reached
        close = (np.abs(chance - probability) < np.maximum(error, CLOSE)) & (not whole)
        pinned = high - low <= (1 if whole else 1e-7 * unit)
        done = close | pinned | np.isnan(chance)
        trial = x + (wanted - reached).clip(-3, 3) * slope
        if done.all():
            break
        halved = np.isfinite(high - low) & (
            ~((low < trial) & (trial < high)) | (step > 4 and step % 2)
        )
        trial = np.where(halved, (low + high) / 2, trial)
        x = np.where(done, x, np.round(trial).clip(low + 1, high - 1) if whole else trial)
    density = np.exp(-(wanted**2) / 2) / np.sqrt(2 * np.pi)
    of_a_step = doubtful.any(0) / 1.959964 if whole else 0
    value = np.where(done & np.isfinite(chance), np.where(close, trial, high), np.nan)
    return Roots(value, np.where(close, error * slope / density, of_a_step), slope)
