"""The marginal law of each hyperparameter, from the weighted points, to set beside the draws."""

import numpy as np

from arviz_cv.importance import fields
from arviz_cv.importance.regression import Regression
from arviz_cv.mass.marginal import DOUBT, FAR, Marginal
from arviz_cv.mass.paths import Route
from arviz_cv.sample.sample import Array

MOST_CELLS = 72
"""Of a marginal law."""
POINTS_FOR_A_CELL = 8
"""At least."""


def hyper_marginals(
    hypers: fields.WeightedHypers, t: Array, draws: Array, coordinates: Array
) -> list[Marginal]:
    """For points and draws (hyperparameter, ...), and their places among the coordinates.

    A field that rises across a cell and is level elsewhere has that cell's indicator in its column.
    """
    x, score, weights, _ = hypers
    score = score * (weights > 0)
    used = weights > 1e-9
    shared = fields.fields(x, score, fields.WIDE, 3 * len(x))
    covariance = np.atleast_2d(np.cov(x.clip(-5, 5), aweights=weights))
    along = (
        covariance @ score / np.diag(covariance)[:, None]
    )  # the other hyperparameters follow each
    cells = min(MOST_CELLS, int(used.sum()) // POINTS_FOR_A_CELL)
    found = []
    for j, coordinate in enumerate(coordinates.tolist()):
        order = np.flatnonzero(used)[np.argsort(x[j, used])]
        spread = np.arcsinh(x[j, order] / 2)
        length = np.linspace(0, 2, len(order)) + (spread - spread[0]) / np.ptp(spread)
        chosen = order[np.unique(np.searchsorted(length, np.linspace(0, length[-1], cells + 1)))]
        low = x[j, chosen[:-1], None]
        high = x[j, chosen[1:], None]
        inside = 1.0 * ((low < x[j]) & (x[j] <= high))
        ramps = (x[j].clip(low, high) - np.where(low > 0, low, high)) * along[j] + inside
        columns = np.concatenate([shared, ramps])
        masses, errors = Regression.of(weights, columns, 0.0, [0, len(columns)])(inside)
        found.append(_marginal(coordinate, t[j, chosen], masses.clip(0), errors, draws[j]))
    return found


def _marginal(
    coordinate: int, edges: Array, masses: Array, errors: Array, draws: Array
) -> Marginal:
    """The more modest half has tails as light as the errors allow."""
    masses = masses / masses.sum()
    modest = masses.copy()
    middle = int(np.searchsorted(masses.cumsum(), 0.5))
    for tail in (np.arange(middle), np.arange(len(masses) - 1, middle, -1)):
        least = masses[tail].cumsum() - DOUBT * errors[tail].cumsum()
        modest[tail] = np.diff(np.maximum.accumulate(least.clip(0)), prepend=0)
    modest[middle] += 1 - modest.sum()
    margin = FAR * draws.std()
    far = (edges[1:] < draws.min() - margin) | (edges[:-1] > draws.max() + margin)
    halves = np.array([2 * masses - modest, modest])
    unexpected = np.outer([1, 0], masses * far)
    return Marginal(Route.POINTS, coordinate, None, edges, halves, unexpected)
