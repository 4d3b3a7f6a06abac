"""Fields in the hyperparameters that make any function of them constant, also beyond the draws.

A fit on the draws alone can be exact where they lie and wrong where the sampler never went, as in
a funnel's neck. So Stein's equation φ·S + div φ = ψ - E ψ is solved on points that cover the whole
marginal law, with Laplace's approximation of its score S. On draws that miss some of the mass, the
control variates' means are then not zero, and that is what removes the bias.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.terms import Terms
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.fitting.solve import cholesky, inverse_norms

TERMS = (22, 50, 64, 70, 64, 56, 50, 50)
"""For one to eight hyperparameters, the terms of each one's field. More were measured to gain
nothing."""
FLUX_MARGIN = 0.5
"""A control variate has mean zero only if its field grows more slowly than the density falls, here
by this.

A tail falls as exp(-t) where a bounded variable's density stays positive at the bound. The field
exp(t) would then give a control variate that is a constant, and with it any answer at all.
"""


@dataclass(frozen=True)
class HyperFields:
    """Each term along each t_i, and their factorised least squares problem on the points."""

    terms: Terms
    weights: Array
    at_points: Array
    """(variate, point): centred, weighted, and orthonormal but for the penalty on noise."""
    whiten: Array
    """From the raw control variates to those."""
    unseen: Array
    """(raw variate, point): on the points where draws are lacking, times the root of that mass."""
    share: float
    """All of that mass."""

    @classmethod
    def of(cls, interpolated: InterpolatedNormal, lacking: Array | None = None) -> "HyperFields":
        """The noise in the real score is a penalty on the size of a field.

        ``lacking`` is the posterior mass around each point that the draws lack.
        """
        t = interpolated.points
        weights = interpolated.weights
        weights = weights / np.linalg.norm(weights)
        count = min(TERMS[len(t) - 1], t.shape[1] // len(t) // 3)
        terms = interpolated.transport.terms.having(3 * count, even=True)
        terms = terms.slower_than(_upper_rates(interpolated) - FLUX_MARGIN).first(count)
        raw = _raw(terms, t, interpolated.scores)
        lacking = 0 * weights if lacking is None else lacking
        columns = _centred(raw, weights)
        fields = terms(t) * weights
        gram = columns @ columns.T + np.kron(fields @ fields.T, interpolated.noise)
        scale = inverse_norms(np.diag(gram))
        lower = cholesky(gram * scale * scale[:, None], 0.0)
        whiten = scipy.linalg.solve_triangular(lower, np.diag(scale), lower=True)
        return cls(
            terms,
            weights,
            whiten @ columns,
            whiten,
            (raw * lacking**0.5)[:, lacking > 0],
            lacking.sum(),
        )

    def __call__(self, rows: Rows) -> Array:
        """The raw control variates on some draws."""
        k = len(self.terms.centre)
        return _raw(self.terms, rows["normal"].T[:k], rows["normal_score"].T[:k])

    def centred(self, values: Array) -> Array:
        """Functions on the points, as the least squares problem sees them."""
        return _centred(values, self.weights)

    def solve(self, values: Array) -> Array:
        """Coefficients (function, raw variate) for functions on the points, (function, point)."""
        return self.centred(values) @ self.at_points.T @ self.whiten


def _upper_rates(interpolated: InterpolatedNormal) -> Array:
    """How fast the log density falls at the upper end of each hyperparameter, in its units."""
    t = interpolated.points
    last = np.argsort(-t, axis=1)[:, : max(3, t.shape[1] // 100)]
    slopes = np.median(np.take_along_axis(interpolated.scores, last, axis=1), axis=1)
    return -slopes * interpolated.transport.terms.unit


def _raw(terms: Terms, t: Array, score: Array) -> Array:
    values, slopes = terms.with_slopes(t)
    slopes += score[:, None] * values
    return slopes.swapaxes(0, 1).reshape(-1, t.shape[1])


def _centred(values: Array, weights: Array) -> Array:
    return (values - np.average(values, -1, weights**2)[..., None]) * weights
