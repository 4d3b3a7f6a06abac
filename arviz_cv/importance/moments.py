"""The means and variances of all targets, from weighted points."""

import numpy as np

from arviz_cv.conditional.integrals import Quantities, linked, of_hypers_alone
from arviz_cv.importance import fields
from arviz_cv.importance.points import Points
from arviz_cv.importance.proposal import Margins
from arviz_cv.importance.regression import Regression
from arviz_cv.sample.budget import ErrorBudget, rival_part
from arviz_cv.sample.error_constants import DISAGREEMENT, LARGEST_GAIN, RIVAL
from arviz_cv.sample.sample import Array, parts

WEAK = 3e3
"""A function of the hyperparameters that gains less than this gets fields of its own."""
MOST_WEAK = 6
"""So many, the weakest first."""
_STEP = 1e-5
"""In sd, for central differences."""


def regressed(
    hypers: fields.WeightedHypers, first: Array, second: Array, wanted: Array
) -> tuple[Array, Array, Regression]:
    """(mean or variance, target), their errors, and the last fit.

    ``first`` and ``second`` are the conditional moments (target, point), about some centre.
    A target takes the better family of fields. The two go wrong in different ways where the points
    are thin. So unless the other is far worse, the error reaches to the other's 95% interval.
    """
    found, errors = np.full((2, 2, 2, len(first)), np.inf)
    targets = np.flatnonzero(wanted)
    counted = hypers.weights > 0
    for i, family in enumerate((fields.WIDE, fields.NARROW)):
        fit = fields.regression(hypers, family)
        for some in parts(len(targets), len(counted) // 4):
            own = targets[some]
            values = np.where(counted, first[own], 0)
            mean, error = fit(values)
            square, its = fit(np.where(counted, second[own], 0) - 2 * mean[:, None] * values)
            found[i][:, own] = (mean, square + mean**2)
            errors[i][:, own] = (error, its)
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    least = errors.min(0)
    rival = errors.max(0)
    unexplained = np.abs(found[0] - found[1]) - 1.96 * rival
    chosen = np.where(errors[0] <= errors[1], *found)
    spanned = np.where(rival < RIVAL * least, rival_part(least, unexplained), 0)
    return chosen, ErrorBudget(least, rival=spanned).total, fit


def contradicted(points: Points, quantities: Quantities, sds: Array) -> Array:
    """The targets whose conditional means are not borne out by their own values at the points.

    Both estimate one mean, so a gap beyond chance shows a fault in the expansion.
    """
    found = points.integrals
    counted = points.weights > 0
    own = found.whole.values[..., counted] - quantities.centre[:, None, None]
    own = (own * found.whole.shares[:, counted]).mean(1)
    gaps = (found.first[:, counted] - own) * points.weights[counted]
    chance = DISAGREEMENT * np.sqrt(np.einsum("tp,tp->t", gaps, gaps))
    return np.abs(gaps.sum(1)) > chance + sds * len(counted) / LARGEST_GAIN


def sharpen(
    found: Array,
    errors: Array,
    fit: Regression,
    hypers: fields.WeightedHypers,
    margins: Margins,
    at: Array,
    coordinates: Array,
    quantities: Quantities,
    plain: Array,
) -> None:
    """Improve the weakest functions f of t alone, by the fields f and f x_i along each t_j.

    Polynomials cannot follow a function that turns on a point, as a correlation does at the tip of
    an LKJ factor. A field has to be continuous, or flux would cross its jump. ``at`` is any point
    (coordinate, 1), and the hyperparameters are its ``coordinates``.
    """
    alone = of_hypers_alone(quantities, coordinates) & ~quantities.jumps[1]
    gains = np.where(alone & (plain > 0), plain / errors[0] ** 2, np.inf)
    weakest = np.argsort(gains)[: min(MOST_WEAK, (gains < WEAK).sum())]
    if not len(weakest):
        return
    x, score, weights, _ = hypers
    moves = _STEP * np.c_[np.zeros(len(x)), np.eye(len(x)), -np.eye(len(x))]
    values = np.empty((len(weakest), moves.shape[1], len(weights)))
    for some in parts(len(weights), moves.shape[1] * max(len(at), len(plain)) // 4 + 1):
        t = margins.centre[..., None] + margins.scale[..., None] * (
            x[:, None, some] + moves[..., None]
        )
        points = np.tile(at[..., None], (1, *t.shape[1:]))
        points[coordinates] = t
        values[..., some] = linked(quantities, quantities(points))[weakest]
    values -= (quantities.centre + found[0])[weakest, None, None]
    for target, gaps in zip(weakest, np.where(weights > 0, values, 0), strict=True):
        for power, f in enumerate((gaps, gaps**2 - found[1, target])):
            slopes = (f[1 : 1 + len(x)] - f[1 + len(x) :]) / (2 * _STEP)
            constant = np.where(weights > 0, f[0] * score + slopes, 0)
            if len(x) <= 6:
                linear = x[:, None] * constant + np.eye(len(x))[..., None] * f[0]
            else:
                linear = x * constant + f[0]
            own = np.concatenate([constant, linear.reshape(-1, len(weights))])
            if np.isfinite(own).all():
                shift, error = (part.item() for part in fit(f[:1], own))
                if error < errors[power, target]:
                    found[power, target] += shift
                    errors[power, target] = error
