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
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from arviz_cv.importance.proposal import Margins, Proposal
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

    @classmethod
    def on_scale(
        cls, proposal: Proposal, t: Array, score: Array, log_weights: Array, log_proposal: Array
    ) -> "WeightedHypers":
        """The same on the scale of their proposal, where fields of a low degree go further."""
        scale = proposal.scale
        v = scale.inward(t)
        logs = log_weights, log_proposal + scale.log_jacobian(v)
        return cls.of(proposal.own_margins, v, scale.score(v, score), *logs)


def _fields(x: Array, family: FieldShape, most: int) -> Iterator[tuple[Array, dict[int, Array]]]:
    """Each φ, which serves along every hyperparameter, and those of its slopes that are not 0."""
    terms = _degrees(len(x), max(most // len(x) - 1, 1), family.power)
    xi = np.tanh(x / family.width)
    slope = (1 - xi * xi) / family.width
    values = [np.ones(x.shape), xi]
    slopes = [np.zeros(x.shape), slope]
    while len(values) <= terms.max():
        slopes.append(2 * (slope * values[-1] + xi * slopes[-1]) - slopes[-2])
        values.append(2 * xi * values[-1] - values[-2])
    yield values[0], {}
    yield x, dict(enumerate(values[0]))
    for term in terms[1:].tolist():
        (first, degree), *others = ((j, n) for j, n in enumerate(term) if n)
        phi = values[degree][first]
        own = {first: slopes[degree][first]}
        for j, n in others:
            own = {i: each * values[n][j] for i, each in own.items()} | {j: phi * slopes[n][j]}
            phi = phi * values[n][j]
        yield phi, own


def fields(x: Array, score: Array, family: FieldShape, most: int) -> Array:
    """At most about so many variates, as (term and hyperparameter, point)."""
    terms = 1 + len(_degrees(len(x), max(most // len(x) - 1, 1), family.power))
    columns = np.empty((terms, *x.shape))
    for own, (phi, slopes) in zip(columns, _fields(x, family, most), strict=True):
        np.multiply(phi, score, out=own)
        for j, slope in slopes.items():
            own[j] += slope
    return columns.reshape(terms * len(x), -1)


def regression(hypers: WeightedHypers, family: FieldShape) -> Regression:
    """Nested fits with as many control variates as the points allow."""
    x, score, weights, edge = hypers
    counting = weights.sum() ** 2 / (weights @ weights)
    most = min(
        len(weights) // POINTS_FOR_A_COLUMN, int(counting / POINTS_FOR_A_VARIATE), MOST_COLUMNS
    )
    columns = fields(x, score * (weights > 0), family, most)
    outermost = x[:, edge]
    phi = [np.broadcast_to(each, outermost.shape) for each, _ in _fields(outermost, family, most)]
    flux = np.stack(phi, axis=1) * np.minimum(weights[edge], EDGE_WEIGHT)
    width = len(columns)
    penalty = np.einsum("jab,jk->ajbk", flux @ flux.swapaxes(1, 2), np.eye(len(x)))
    sizes = sorted({width * quarters // 4 for quarters in range(5)})
    return Regression.of(weights, columns, penalty.reshape(width, width), sizes)
