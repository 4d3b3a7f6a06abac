"""Empirical spectral variance minimisation (ESVM), of Belomestny et al. (2020).

For draws X_0, ..., X_(n-1) and a function h with the average π_n(h), the paper defines

    ρ_n(s) = Σ_k {h(X_k) - π_n(h)} {h(X_(k+s)) - π_n(h)} / n,        (4)
    V_n(h) = Σ_(|s| < b_n) w(s / b_n) ρ_n(|s|),                      (5)

with a lag window w and a bandwidth b_n, and chooses the h = f - g that has the least V_n (6). Here
g = θ·B for control variates B with mean zero, such as Stein's (17). So V_n is a quadratic form in
θ,

    n V_n = (f - θ·B)ᵀ W (f - θ·B),    W_jk = w((j - k) / b_n),

in centred series, and its least value is at (BᵀWB) θ = BᵀWf. With b_n = 1 that is least squares, or
empirical variance minimisation (EVM), as in the zero-variance control variates of Mira, Solgi and
Imparato (2013). W is the square of a filter, so both sides are sums of products of filtered series,
which add up over blocks and folds. The paper fits on a separate run; here the other folds are that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from arviz_cv.sample.sample import Array, Rows, Span, blocks, others
from arviz_cv.stein.fitting.fit import Candidate, Columns, Estimator, Fit
from arviz_cv.stein.fitting.folds import Folds, Targets, Training
from arviz_cv.stein.fitting.solve import solve_nested
from arviz_cv.stein.variance.windows import apply_filter, root_filter


@dataclass(frozen=True)
class NestedBasis:
    """Control variates, and the candidates to try on them."""

    columns: Columns
    candidates: Sequence[Candidate]
    """In rising order of size."""
    ridges: Sequence[float] = (0.0,)
    """Penalties to try, in falling order. Each repeats all the candidates."""
    unpenalised: int = 0

    @property
    def width(self) -> int:
        """The number of control variates."""
        return self.candidates[-1].size


@dataclass(frozen=True)
class Fixed(Estimator):
    """A basis that is the same for every fold, so that each block is visited once."""

    basis: NestedBasis

    def fit(self, folds: Folds) -> dict[int, Fit]:
        """Leave out each fold in turn."""
        sums = _sums(self.basis, folds, folds.spans)
        return {fit: _solve(self.basis, folds, others(sums, fit)) for fit in folds.fits}


@dataclass(frozen=True)
class LearnedBasis(Estimator):
    """A basis whose control variates are learned from the training draws of each fit."""

    learn: Callable[[Training], NestedBasis]

    def fit(self, folds: Folds) -> dict[int, Fit]:
        """Learn and solve without each fold in turn."""
        fits = {}
        for training in map(folds.training, folds.fits):
            basis = self.learn(training)
            spans = [span._replace(fold=0) for span in folds.seeing(training.fit)]
            fits[training.fit] = _solve(basis, folds, _sums(basis, folds, spans)[0])
        return fits


def _sums(basis: NestedBasis, folds: Folds, spans: list[Span]) -> dict[int, Sequence[Array]]:
    filters = [root_filter(folds.window.name, bandwidth) for bandwidth in folds.window.bandwidths]
    width = basis.width + folds.targets.powers * len(folds.targets.centre)
    cut = blocks(spans, width, overlap=max(map(len, filters)) - 1)
    return folds.sample.total(partial(_products, basis.columns, folds.targets, filters), cut)


def _products(
    columns: Columns, targets: Targets, filters: list[Array], rows: Rows, span: Span
) -> list[Array]:
    """Plain sums, then for each filter the products of [1, B] with itself and with f."""
    f = targets(rows).reshape(-1, len(rows["values"]))
    basis = np.concatenate([np.ones((1, f.shape[1])), columns(rows)])
    if "weight" in rows:  # the error of a weighted mean is that of the weighted residuals
        basis = basis * rows["weight"]
        f = f * rows["weight"]
    products = [basis[:, span.lead :].sum(1), f[:, span.lead :].sum(1)]
    for taps in filters:
        left, right = (apply_filter(series, taps, span.lead, span.last) for series in (basis, f))
        products += [left @ left.T, left @ right.T]
    return products


def _solve(basis: NestedBasis, folds: Folds, sums: Sequence[Array]) -> Fit:
    basis_sums, target_sums, *products = sums
    mean = basis_sums[1:] / basis_sums[0]
    target_mean = target_sums / basis_sums[0]
    sizes = [candidate.size for candidate in basis.candidates]
    penalised = np.arange(basis.width) >= basis.unpenalised
    candidates = []
    solutions = []
    grams = products[::2]
    crosses = products[1::2]
    for bandwidth, gram, cross in zip(folds.window.bandwidths, grams, crosses, strict=True):
        # Centring is a change of basis, B - mean · 1, and commutes with the filter.
        ones = gram[1:, 0] - gram[0, 0] * mean
        centred = gram[1:, 1:] - np.outer(mean, gram[0, 1:]) - np.outer(ones, mean)
        right = cross[1:] - np.outer(mean, cross[0]) - np.outer(ones, target_mean)
        squares = np.diag(gram)[1:]
        for ridge in basis.ridges:
            solutions.append(solve_nested(centred, right, sizes, ridge * penalised, squares))
            candidates += [replace(c, bandwidth=bandwidth) for c in basis.candidates]
    theta = np.concatenate(solutions)
    shape = (len(theta), folds.targets.powers, -1)
    level = (target_mean - theta @ mean).reshape(shape)
    return Fit(candidates, basis.columns, theta.reshape(*shape, basis.width), level)
