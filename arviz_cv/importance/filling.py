"""Weighted points that can stand in for the draws that a run lacks, as in a funnel's neck."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_cv.importance.sample import ImportanceSample
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.missed import Tail
from arviz_cv.sample.sample import Array

WORTH_FILLING = 0.01
"""A tail that lacks less of the posterior than this is left as it is."""


class FillingPoints(NamedTuple):
    """The targets at points that lie where the draws are sparse."""

    values: Array
    """(target, point)"""
    weights: Array
    """They add up to the share of the posterior that the draws lack."""


def filling_weights(
    sample: ImportanceSample, t: Array, marginals: Sequence[Marginal], position: Array
) -> Array:
    """They add up to the share of the posterior that the draws (chain, draw, coordinate) lack.

    ``t`` holds the points' hyperparameters. If a tail has the share s of the draws and lacks l, its
    points get the weight l / (1 - s).
    """
    weights = np.exp(sample.raw_log_weights)
    lacking = np.zeros(len(weights))
    count = position.shape[0] * position.shape[1]
    for marginal, own in zip(marginals, t, strict=True):
        drawn = position[..., marginal.coordinate]
        for tail in Tail.both(marginal, position):
            beyond = tail.side * (own - tail.border) > 0
            if tail.draws > WORTH_FILLING * count and weights[beyond].any():
                seen = np.mean(tail.side * (drawn - tail.border) > 0)
                needed = tail.lacking.sum() / (1 - seen) * weights / weights[beyond].sum()
                lacking = np.maximum(lacking, needed * beyond)
    return lacking * 0.99 / max(lacking.sum(), 0.99)
