"""Stein control variates φ S_j + ∂_j φ in the hyperparameters, for the marginal score S.

The fields are products of Chebyshev polynomials in ξ = tanh(x / width) of each standardised
hyperparameter x. That makes a funnel's neck the short edge of a box, on which the fields stay
bounded, so no flux escapes however slowly the density falls. Each hyperparameter also has the
linear field x_j along itself.

A rich field can grow as 1 / π where the points thin out. Its control variate is then zero at every
point, yet it carries a flux π φ out past the last of them, which shifts the estimate and which no
residual shows. So the fit is also held to a small flux at the outermost points.
"""

import heapq
from functools import cache
from typing import NamedTuple

import numpy as np

from arviz_cv.importance.proposal import Margins
from arviz_cv.importance.regression import Regression
from arviz_cv.sample.error_constants import EDGE_SHARE, EDGE_WEIGHT, POINTS_FOR_A_VARIATE
from arviz_cv.sample.sample import Array

POINTS_FOR_A_COLUMN = 5
"""For each control variate, whatever their weights."""
MOST_COLUMNS = 600
"""More gain little, and the fit would outlast the points."""
HIGHEST_DEGREE = 32
"""In one hyperparameter."""


class FieldShape(NamedTuple):
    """Terms join in the order of Σ degree ** power, so a low power favours a single t_i."""

    width: float
    power: float


WIDE = FieldShape(9.0, 0.85)
"""For a nearly normal law."""
NARROW = FieldShape(3.5, 0.7)
"""For necks, cliffs and bumps."""


@cache
def _degrees(hypers: int, count: int, power: float) -> Array:
    origin = (0,) * hypers
    waiting = [(0.0, origin)]
    seen = {origin}
    found = list[tuple[int, ...]]()
    while waiting and len(found) < count:
        term = heapq.heappop(waiting)[1]
        found.append(term)
        for j in range(hypers):
            higher = (*term[:j], term[j] + 1, *term[j + 1 :])
            if higher not in seen and higher[j] <= HIGHEST_DEGREE:
                seen.add(higher)
                heapq.heappush(waiting, (round(sum(n**power for n in higher), 9), higher))
    return np.array(found)


class WeightedHypers(NamedTuple):
    """Weighted points, as the fields see them."""

    x: Array
    """(hyperparameter, point), standardised."""
    score: Array
    weights: Array
    edge: Array
    """Which points are the outermost."""

    @classmethod
    def of(
        cls, margins: Margins, t: Array, score: Array, log_weights: Array, log_proposal: Array
    ) -> "WeightedHypers":
        """For weights with a mean of about 1. A point with next to none may have no values."""
        weights = np.exp(log_weights) * (log_weights > -200)
        edge = log_proposal <= np.quantile(log_proposal, EDGE_SHARE)
        return cls((t - margins.centre) / margins.scale, score * margins.scale, weights, edge)


def fields(x: Array, score: Array, family: FieldShape, most: int) -> tuple[Array, Array]:
    """At most about so many fields φ and their variates, as (term, hyperparameter, point)."""
    terms = _degrees(len(x), max(most // len(x) - 1, 1), family.power)
    xi = np.tanh(x / family.width)
    slope = (1 - xi * xi) / family.width
    values = [np.ones(x.shape), xi]
    slopes = [np.zeros(x.shape), slope]
    while len(values) <= terms.max():
        slopes.append(2 * (slope * values[-1] + xi * slopes[-1]) - slopes[-2])
        values.append(2 * xi * values[-1] - values[-2])
    phi, columns = np.ones((2, len(terms) + 1, *x.shape))
    phi[1] = x
    columns[0] = 0
    columns[2:] = 0
    for i, term in enumerate(terms[1:], 2):
        factors = {j: values[term[j]][j] for j in np.flatnonzero(term).tolist()}
        phi[i] = np.prod(list(factors.values()), axis=0)
        for j in factors:
            others = np.prod([factor for k, factor in factors.items() if k != j], axis=0)
            columns[i, j] = slopes[term[j]][j] * others
    columns += phi * score
    return phi, columns


def regression(hypers: WeightedHypers, family: FieldShape) -> Regression:
    """Nested fits with as many control variates as the points allow."""
    x, score, weights, edge = hypers
    counting = weights.sum() ** 2 / (weights @ weights)
    most = min(
        len(weights) // POINTS_FOR_A_COLUMN, int(counting / POINTS_FOR_A_VARIATE), MOST_COLUMNS
    )
    phi, columns = fields(x, score * (weights > 0), family, most)
    flux = (phi[..., edge] * np.minimum(weights[edge], EDGE_WEIGHT)).swapaxes(0, 1)
    width = len(phi) * len(x)
    penalty = np.einsum("jab,jk->ajbk", flux @ flux.swapaxes(1, 2), np.eye(len(x)))
    sizes = sorted({width * quarters // 4 for quarters in range(5)})
    return Regression.of(weights, columns.reshape(width, -1), penalty.reshape(width, width), sizes)
