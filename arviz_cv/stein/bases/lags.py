"""Martingale decomposition control variates (MAD-CV), of Belomestny, Moulines and Samsonov (2022).

Let the chain be X_l = Φ(X_(l-1), ξ_l), and φ_k the Hermite polynomials of its normal noise ξ. With
Q_r(x) = E[f(X_r) | X_0 = x], the coefficients and the control variate are

    ā_(r,k)(x) = E[φ_k(ξ) Q_r(Φ(x, ξ))],    A_k = Σ_(r < n₀) ā_(r,k),
    M = Σ_l Σ_(0 < |k| ≤ K) A_k(X_(l-1)) φ_k(ξ_l) / n.

Each φ_k(ξ_l) has mean zero given the past, so M has mean zero whatever A is, and the estimate is
the average of f less M. Q_r comes from a least squares fit of f(X_(l+r)) on polynomials ψ(X_l). K
is the ``degree`` and n₀ the ``truncation``. See Algorithm 2 of Samsonov's thesis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_cv.sample.sample import Array, Rows, Span, blocks, others
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.martingale import Increments, per_step
from arviz_cv.stein.bases.polynomial import refuse_if_too_large
from arviz_cv.stein.fitting.fit import Candidate, Estimator, Fit
from arviz_cv.stein.fitting.folds import Folds, Targets
from arviz_cv.stein.fitting.solve import solve_nested
from arviz_cv.stein.hermite import count_terms, hermite
from arviz_cv.stein.pilot import Pilot
from arviz_cv.stein.variance.windows import apply_filter


@dataclass(frozen=True)
class LagRegression(Estimator):
    """Q = Q_0 + ... + Q_(n₀ - 1) is regressed on ψ in one go, since regression is linear.

    Its Hermite terms in the noise then follow in closed form. With ``direct``, they are instead
    regressed on products of ψ with Hermite polynomials of the noise.

    The sums are noisy. So the regression is repeated on the sums less the martingale that the
    first one gave, which have the same conditional mean.
    """

    increments: Increments
    degree: int
    truncations: Sequence[int]
    direct: bool
    acceptance: float
    """The mean chance of acceptance, which scales the closed form for a chain that rejects."""

    def columns(self, rows: Rows) -> Array:
        """The control variates that Q multiplies, followed by any products."""
        change, surprise = self.increments(rows, self.degree)
        if self.direct:
            return per_step(np.concatenate([change, self._regressors(rows)[1]]), rows)
        return per_step(change + self.acceptance * surprise, rows)

    def _regressors(self, rows: Rows) -> list[Array]:
        state = self.increments.at(rows["position"])
        state = np.concatenate([np.ones_like(state[:1]), state])
        if not self.direct:
            return [state]
        noise = np.concatenate(hermite(rows["noise"].T, self.degree)[1:])
        return [state, (state[:, None] * noise).reshape(-1, state.shape[1])]

    def fit(self, folds: Folds) -> dict[int, Fit]:
        """Leave out each fold in turn."""
        first = folds.sample.read(Span(0, 0, 2))
        width = 3 * len(self.columns(first)) + 2 * len(folds.targets.centre)
        cut = blocks(folds.spans, width, overlap=max(self.truncations))
        sums = folds.sample.total(partial(self._products, folds.targets), cut)
        return {fit: self._solve(others(sums, fit), folds.targets) for fit in folds.fits}

    def _products(self, targets: Targets, rows: Rows, span: Span) -> list[Array]:
        """Each f meets the sum of the regressors before it, which only needs earlier draws."""
        f = targets(rows).reshape(-1, len(rows["values"]))[:, span.lead :]
        products = [f.sum(1), self.columns(rows)[:, span.lead :].sum(1)]
        surprise = self.acceptance * self.increments(rows, self.degree)[1]
        responses = np.concatenate([f, surprise[:, span.lead :]])
        for delay, regressors in enumerate(self._regressors(rows)):
            now = regressors[:, span.lead :]
            past = (
                apply_filter(regressors, np.ones(n + delay), span.lead, last=False) - delay * now
                for n in self.truncations
            )
            products += [now @ now.T, np.stack([earlier @ responses.T for earlier in past])]
        return products

    def _solve(self, sums: Sequence[Array], targets: Targets) -> Fit:
        target_sums, column_sums, *products = sums
        solved = [
            np.concatenate([solve_nested(gram, cross, [len(gram)]) for cross in crosses])
            for gram, crosses in zip(products[::2], products[1::2], strict=True)
        ]
        count = len(target_sums)
        if not self.direct:
            first = solved[0][:, :count]
            slopes = solved[0][:, count:]
            solved = [first - first[..., 1:] @ slopes]
        theta = np.concatenate(solved, axis=-1)[:, :count, 1:]  # a constant in Q changes nothing
        shape = (len(theta), targets.powers, -1)
        level = (target_sums - theta @ column_sums).reshape(shape) / products[0][0, 0]
        candidates = [Candidate(f"MAD-CV, n0={n}") for n in self.truncations]
        return Fit(candidates, self.columns, theta.reshape(*shape, theta.shape[-1]), level)


def truncations(pilot: Pilot) -> list[int]:
    """Values of n₀ worth a trial, around the chain's correlation time."""
    lags = pilot.correlation_time * 2 ** np.arange(-3.5, 2, 0.5)
    return np.unique(lags.round().clip(1, max(1, pilot.chain_length // 8)).astype(int)).tolist()


@dataclass(frozen=True)
class Lags:
    """The family of the published schemes."""

    order: int
    degree: int
    truncation: int | None
    direct: bool
    needs = frozenset({"noise"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        pilot = problem.pilot
        width = count_terms(pilot.dimension + 1, self.order)
        if self.direct:
            width *= count_terms(pilot.rows["noise"].shape[1] + 1, self.degree)
        refuse_if_too_large(f"MAD-CV of order {self.order} in {pilot.dimension} dimensions", width)
        lags = [min(self.truncation, pilot.chain_length)] if self.truncation else truncations(pilot)
        acceptance = float(np.mean(pilot.rows.get("acceptance", 1.0)))
        increments = Increments.fit(pilot, self.order)
        return [LagRegression(increments, self.degree, lags, self.direct, acceptance)]
