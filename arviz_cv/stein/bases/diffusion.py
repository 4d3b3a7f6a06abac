"""Coefficients that minimise the asymptotic variance of the Langevin diffusion.

With L the generator, the best θ in g = -θ·Lψ solves E[∇ψ ∇ψᵀ] θ = Cov(ψ, f). No
autocovariance of the chain is needed (Brosse et al., 2019).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_cv.sample.frames import Frame, whitening_frame
from arviz_cv.sample.sample import Array, Rows, Span, blocks, others
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.polynomial import orders_to_try
from arviz_cv.stein.fitting.fit import Candidate, Estimator, Fit
from arviz_cv.stein.fitting.folds import Folds, Targets
from arviz_cv.stein.fitting.solve import solve_nested
from arviz_cv.stein.hermite import count_terms, hermite, terms


@dataclass(frozen=True)
class Diffusion(Estimator):
    """ψ are the Hermite polynomials of degrees 1 to the last of ``orders``, each a candidate."""

    frame: Frame
    orders: Sequence[int]

    def columns(self, rows: Rows) -> Array:
        """-Lψ = k ψ - (u + y)·∇ψ for ψ of degree k."""
        y, u = self.frame(rows)
        polynomials = hermite(y, self.orders[-1])
        departure = u + y
        columns = []
        for k in range(1, self.orders[-1] + 1):
            factors, without = terms(len(y), k)
            slope = sum(
                departure[factors[:, i]] * polynomials[k - 1][without[:, i]] for i in range(k)
            )
            columns.append(k * polynomials[k] - slope)
        return np.concatenate(columns)

    def fit(self, folds: Folds) -> dict[int, Fit]:
        """Leave out each fold in turn."""
        dimension = len(self.frame.centre)
        counts = [count_terms(dimension, k) for k in range(self.orders[-1] + 1)]
        cut = blocks(folds.spans, 2 * sum(counts) + 2 * len(folds.targets.centre))
        sums = folds.sample.total(partial(self._products, folds.targets), cut)
        return {f: self._solve(others(sums, f), folds.targets, counts) for f in folds.fits}

    def _products(self, targets: Targets, rows: Rows, span: Span) -> list[Array]:
        f = targets(rows).reshape(-1, len(rows["values"]))
        polynomials = hermite(self.frame.position(rows["position"]), self.orders[-1])
        lower = np.concatenate(polynomials[:-1])
        every = np.concatenate(polynomials)
        return [lower @ lower.T, every @ f.T, every.sum(1), self.columns(rows).sum(1)]

    def _solve(self, sums: Sequence[Array], targets: Targets, counts: list[int]) -> Fit:
        lower, cross, totals, column_sums = sums
        covariance = cross[1:] - np.outer(totals[1:], cross[0]) / totals[0]
        starts = np.cumsum([0, *counts])
        # ∂ψ/∂y_j is the sum, over the places where ψ has the factor j, of ψ without it.
        term, axis, rest = np.concatenate(
            [
                (np.arange(starts[k], starts[k + 1]) - 1, factors, starts[k - 1] + without)
                for k in range(1, len(counts))
                for factors, without in zip(*(a.T for a in terms(counts[1], k)), strict=True)
            ],
            axis=1,
        )
        gram = np.zeros((len(covariance),) * 2)
        for j in range(counts[1]):
            here = axis == j
            np.add.at(gram, np.ix_(term[here], term[here]), lower[np.ix_(rest[here], rest[here])])
        theta = solve_nested(gram, covariance, [starts[k + 1] - 1 for k in self.orders])
        shape = (len(theta), targets.powers, -1)
        level = ((cross[0] - theta @ column_sums) / totals[0]).reshape(shape)
        candidates = [Candidate(f"diffusion order {k}") for k in self.orders]
        return Fit(candidates, self.columns, theta.reshape(*shape, len(gram)), level)


@dataclass(frozen=True)
class Generator:
    """The family of those control variates."""

    order: int | None = None
    needs = frozenset({"gradient"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For indicators only if the order was asked for."""
        if problem.events and self.order is None:
            return []
        pilot = problem.pilot
        orders = orders_to_try(
            self.order, problem, lambda k: count_terms(pilot.dimension + 1, k) - 1
        )
        return [Diffusion(whitening_frame(pilot.rows["position"]), orders)]
