"""Means from independent weighted points, less the Stein control variates B that explain them.

The points come from q, and have weights W ∝ π / q. Under q each W B has mean zero. So the
intercept of a least squares fit of W f on [1, W B] estimates E_q[W f], and the mean of f is

    μ = c·(W f) / c·W,

where c is the row of the fit that gives the intercept. That is ESVM with no lags, recentred on its
own estimate, so that the weights' noise cancels too. The error is the jackknife's: with r the
residual of W (f - μ) and h the leverage, it is |c r / (1 - h)| / c·W. Coefficients from the same
points also leave a bias, which grows with the control variates. The jackknife's estimate of it, the
sum of c r h / (1 - h) over c·W, joins the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.error_constants import RIDGE
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.solve import cholesky, inverse_norms
from arviz_cv.stein.variance.mcse import student_factor, tail_share


@dataclass(frozen=True)
class Regression:
    """Nested fits, from no control variate to all. Each target takes the one with least error."""

    weights: Array
    basis: Array
    """(variate, point): an orthonormal basis of [1, W B], in that order."""
    sizes: Sequence[int]
    intercepts: Array
    """(fit, point): c / c·W."""
    inflation: Array
    """(fit, point): 1 / (1 - h)."""

    @classmethod
    def of(
        cls, weights: Array, columns: Array, penalty: Array | float, sizes: Sequence[int]
    ) -> "Regression":
        """For control variates (variate, point), of which each fit uses the first so many.

        The ``penalty`` on their coefficients joins their sums of products.
        """
        design = np.empty((1 + len(columns), len(weights)))
        design[0] = 1
        np.multiply(columns, weights, out=design[1:])
        gram = design @ design.T
        gram[1:, 1:] += penalty
        scale = inverse_norms(np.diag(gram))
        lower = cholesky(gram * scale * scale[:, None], RIDGE)
        whiten = scipy.linalg.lapack.dtrtri(lower, lower=1)[0] * scale
        basis = scipy.linalg.blas.dtrmm(
            1.0, whiten, design.T, side=1, lower=1, trans_a=1, overwrite_b=1
        ).T
        sizes = [1 + size for size in sizes]
        used = 1.0 * (np.arange(len(basis)) < np.array(sizes)[:, None])
        intercepts = (used * whiten[:, 0]) @ basis
        intercepts /= (intercepts @ weights)[:, None]
        pieces = np.split(basis, sizes)[:-1]
        leverages = np.cumsum([np.einsum("cp,cp->p", each, each) for each in pieces], axis=0)
        inflation = 1 / np.maximum(1 - leverages, 1e-6)
        return cls(weights, basis, sizes, intercepts, inflation)

    def __call__(self, values: Array, own: Array | None = None) -> tuple[Array, Array]:
        """The means of values (target, point), and their errors.

        A single target may have control variates of its ``own``, which join every fit.
        """
        if own is not None:
            return self._with_own(values[0], own)
        return self.of_weighted(values * self.weights)

    def of_weighted(self, values: Array) -> tuple[Array, Array]:
        """The same, from W f."""
        left = np.concatenate([values, [self.weights]])
        means = self.intercepts @ left[:-1].T
        loadings = left @ self.basis.T
        errors = np.empty(means.shape)
        done = 0
        for fit, size in enumerate(self.sizes):
            left -= loadings[:, done:size] @ self.basis[done:size]
            residuals = left[:-1] - means[fit, :, None] * left[-1]
            errors[fit] = self._error(residuals, self.intercepts[fit], self.inflation[fit])
            done = size
        best = np.nan_to_num(errors, nan=np.inf).argmin(0), np.arange(len(values))
        return means[best], errors[best]

    def _with_own(self, values: Array, own: Array) -> tuple[Array, Array]:
        """By Frisch and Waugh: the own control variates are fitted to what the others leave."""
        rows = np.concatenate([[values, np.ones(len(values))], own]) * self.weights
        rows[2:] *= inverse_norms(np.einsum("cp,cp->c", rows[2:], rows[2:]))[:, None]
        left = rows.copy()
        loadings = rows @ self.basis.T
        found = []
        done = 0
        for fit, size in enumerate(self.sizes):
            left -= loadings[:, done:size] @ self.basis[done:size]
            whiten = np.linalg.inv(cholesky(left[2:] @ rows[2:].T, RIDGE))
            extra = whiten @ left[2:]
            intercept = self.intercepts[fit] - (whiten @ (rows[2:] @ self.intercepts[fit])) @ extra
            intercept /= intercept @ self.weights
            mean = intercept @ rows[0]
            residual = left[0] - mean * left[1] - (extra @ (rows[0] - mean * rows[1])) @ extra
            inflation = 1 / np.maximum(1 / self.inflation[fit] - (extra * extra).sum(0), 1e-6)
            found.append((self._error(residual[None], intercept, inflation).item(), mean))
            done = size
        error, mean = min(found)
        return np.array([mean]), np.array([error])

    @staticmethod
    def _error(residuals: Array, intercept: Array, inflation: Array) -> Array:
        squares = (residuals * (intercept * inflation)) ** 2
        sampling = np.sqrt(squares.sum(1))
        sampling *= student_factor(tail_share(squares, 1) + 2 / len(intercept))
        return ErrorBudget(sampling, basis=residuals @ (intercept * (inflation - 1))).total
