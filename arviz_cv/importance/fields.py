"""Stein columns φ S_j + ∂_j φ in the hubs, for the marginal score S.

The fields are products of Chebyshev polynomials in ξ = tanh(x / width) of each standardised hub x.
That makes a funnel's neck the short edge of a box, on which the fields stay bounded, so no flux
escapes however slowly the density falls. Each hub also has the linear field x_j along itself.

A rich field can grow as 1 / π where the points thin out. Its column is then zero at every point,
yet it carries a flux π φ out past the last of them, which shifts the estimate and which no residual
shows. So the fit is also held to a small flux at the outermost points.
"""

import heapq
from functools import cache
from typing import NamedTuple

import numpy as np

from arviz_cv.importance.proposal import Margins
from arviz_cv.importance.regression import Regression
from arviz_cv.sample.sample import Array

POINTS_FOR_A_COLUMN = 5
"""Tuned (benchmarks.broad)."""
COUNTING_FOR_A_COLUMN = 3
"""Tuned (benchmarks.broad). The same in Kish's effective points. With about one for each column,
the fit's bias is several times its error, and the jackknife shows only half of it."""
MOST_COLUMNS = 600
"""Tuned (benchmarks.broad). More gain little, and the fit would outlast the points."""
HIGHEST_DEGREE = 32
"""Tuned (benchmarks.broad)."""
EDGE = 0.04
"""Tuned (benchmarks.broad). The share of the points, those where the proposal is thinnest, that
stand for its edge."""
FAINT = 0.01
"""Tuned (benchmarks.broad). The most weight that counts there. Points with more show their flux as
a residual."""


class Family(NamedTuple):
    """Terms join in the order of Σ degree ** power, so a low power favours a hub on its own."""

    width: float
    power: float


WIDE = Family(9.0, 0.85)
"""Tuned (benchmarks.broad)."""
NARROW = Family(3.5, 0.7)
"""Tuned (benchmarks.broad). The first suits a nearly normal law, and the second necks, cliffs and
bumps."""


@cache
def _degrees(hubs: int, count: int, power: float) -> Array:
    origin = (0,) * hubs
    waiting = [(0.0, origin)]
    seen = {origin}
    found = list[tuple[int, ...]]()
    while waiting and len(found) < count:
        term = heapq.heappop(waiting)[1]
        found.append(term)
        for j in range(hubs):
            higher = (*term[:j], term[j] + 1, *term[j + 1 :])
            if higher not in seen and higher[j] <= HIGHEST_DEGREE:
                seen.add(higher)
                heapq.heappush(waiting, (round(sum(n**power for n in higher), 9), higher))
    return np.array(found)


class Hubs(NamedTuple):
    """Weighted points, as the fields see them."""

    x: Array
    """(hub, point), standardised."""
    score: Array
    weights: Array
    edge: Array
    """Which points are the outermost."""

    @classmethod
    def of(
        cls, margins: Margins, t: Array, score: Array, log_weights: Array, log_proposal: Array
    ) -> "Hubs":
        """For weights with a mean of about 1. A point with next to none may have no values."""
        weights = np.exp(log_weights) * (log_weights > -200)
        edge = log_proposal <= np.quantile(log_proposal, EDGE)
        return cls((t - margins.centre) / margins.scale, score * margins.scale, weights, edge)


def fields(x: Array, score: Array, family: Family, most: int) -> tuple[Array, Array]:
    """At most about so many fields φ and their columns, both as (term, hub, point)."""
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


def regression(hubs: Hubs, family: Family) -> Regression:
    """Nested fits with as many columns as the points allow."""
    x, score, weights, edge = hubs
    counting = weights.sum() ** 2 / (weights @ weights)
    most = min(
        len(weights) // POINTS_FOR_A_COLUMN, int(counting / COUNTING_FOR_A_COLUMN), MOST_COLUMNS
    )
    phi, columns = fields(x, score * (weights > 0), family, most)
    flux = (phi[..., edge] * np.minimum(weights[edge], FAINT)).swapaxes(0, 1)
    width = len(phi) * len(x)
    penalty = np.einsum("jab,jk->ajbk", flux @ flux.swapaxes(1, 2), np.eye(len(x)))
    sizes = sorted({width * quarters // 4 for quarters in range(5)})
    return Regression.of(weights, columns.reshape(width, -1), penalty.reshape(width, width), sizes)
