"""Two estimates of one quantity, from the chain and from the importance sample, made into one.

They are held against each other first. A gap beyond chance counts against the chain only as far as
a check has shown the draws to be at fault. Then the smaller error wins, once for each variable, so
that its shares add up and its quantiles keep their order.
"""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.budget import ErrorBudget, floored, rival_part
from arviz_cv.sample.error_constants import DISAGREEMENT, LARGEST_GAIN, RIVAL
from arviz_cv.sample.sample import Array


class Estimated(NamedTuple):
    """Arrays of one shape. The error is NaN or infinite where there is no estimate."""

    value: Array
    error: Array


class Combined(NamedTuple):
    """For each entry."""

    value: Array
    error: Array
    gain: Array
    """Over the plain estimate."""
    used: Array
    """Whether it is the importance sample's."""
    rival: Array
    """The part of the error that spans the other estimate."""
    disagree: Array
    """Where the two are too far apart for either to be trusted alone."""


def combine(
    plain: Estimated,
    chain: Estimated,
    points: Estimated,
    variables: Array,
    excused: Array | float = 0.0,
    unseen: Array | float = 0.0,
    judged: bool = True,
) -> Combined:
    """``variables`` numbers each entry's variable. The ``chain`` is corrected, or is ``plain``.

    The draws' faults may have moved their estimates by ``excused``. The part ``unseen`` of each
    quantity lies so far from all draws that their errors know nothing of it. Unless the plain
    error can be ``judged`` by, as that of an sd cannot, no gap counts as a disagreement.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        known = np.isfinite(points.value + points.error)
        error = np.where(known, floored(points.error, plain.error)[0], np.inf)
        gaps = np.where(known, np.abs(points.value - plain.value), 0)
        apart = gaps > DISAGREEMENT * np.hypot(plain.error, error) + excused + unseen
        apart &= judged
        if apart.any():  # one such gap casts doubt on all the points
            spanned = ErrorBudget(chain.error, gaps).total
            return Combined(
                chain.value, spanned, _gain(plain, spanned), np.zeros_like(known), gaps, known
            )

        theirs = np.hypot(chain.error, unseen)
        gaps = np.where(known, np.abs(points.value - chain.value), 0)
        rival = rival_part(np.hypot(theirs, error), gaps)
        overruled = (rival > 0) & (np.asarray(excused) > 0)
        ratios = np.nan_to_num(np.log(error / theirs), nan=0, posinf=0, neginf=0)
        votes = np.bincount(np.broadcast_to(variables, ratios.shape).ravel(), ratios.ravel())
        usable = error < np.hypot(plain.error, unseen)
        used = known & (((votes[variables] < 0) & usable) | overruled)
        alike = np.maximum(theirs, error) < RIVAL * np.minimum(theirs, error)
        rival = np.where(alike & ~overruled & (chain.error < plain.error), rival, 0)
        error = ErrorBudget(np.where(used, error, chain.error), rival).total
    value = np.where(used, points.value, chain.value)
    return Combined(value, error, _gain(plain, error), used, rival, apart)


def _gain(plain: Estimated, error: Array) -> Array:
    """An error that is at the floor has the largest gain, rounding apart."""
    gain = floored(error, plain.error)[1]
    return np.where(gain > LARGEST_GAIN * (1 - 1e-12), LARGEST_GAIN, np.fmax(gain, 1))
