"""Weighted points that can stand in for the draws that a run lacks, as in a funnel's neck."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.integration.model import Quantities, linked
from arviz_cv.core.integration.points import Points
from arviz_cv.core.mass.marginal import Marginal
from arviz_cv.core.mass.missed import Tail

WORTH_FILLING = 0.01
"""Tuned (benchmarks.thinning). A tail that lacks less of the posterior than this is left as it
is."""
MOST_VALUES = 2**20
"""Tuned (benchmarks.thinning)."""
FEWEST_POINTS = 200
"""Tuned (benchmarks.thinning). The points that are kept, times the targets; and those points,
however many the targets are."""


class Spares(NamedTuple):
    """The targets at points that lie where the draws are sparse."""

    values: Array
    """(target, point)"""
    weights: Array
    """They add up to the share of the posterior that the draws lack."""


def spare_points(
    points: Points, marginals: Sequence[Marginal], position: Array, quantities: Quantities
) -> Spares | None:
    """None if the draws ``position``, (chain, draw, coordinate), lack little.

    If a tail has the share s of the draws and lacks l, its points get the weight l / (1 - s).
    """
    weights = points.weights * points.integrals.share
    lacking = np.zeros(len(weights))
    count = position.shape[0] * position.shape[1]
    for marginal, t in zip(marginals, points.t, strict=True):
        drawn = position[..., marginal.coordinate]
        for tail in Tail.both(marginal, position):
            beyond = tail.side * (t - tail.border) > 0
            if tail.draws > WORTH_FILLING * count and weights[beyond].any():
                seen = np.mean(tail.side * (drawn - tail.border) > 0)
                needed = tail.lacking.sum() / (1 - seen) * weights / weights[beyond].sum()
                lacking = np.maximum(lacking, needed * beyond)
    kept = np.flatnonzero(lacking > 0)[: max(MOST_VALUES // len(quantities.centre), FEWEST_POINTS)]
    if not len(kept):
        return None
    values = linked(quantities, points.integrals.slices.eta[:, kept])
    return Spares(values, lacking[kept] * min(lacking.sum(), 0.99) / lacking[kept].sum())
