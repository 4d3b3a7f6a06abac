"""Martingale control variates, from Hermite polynomials ψ of the state and the proposal's noise.

With Y proposed from x and accepted with chance α, two terms have conditional mean zero:

    ψ(Y) - E[ψ(Y) | x]        and        (1{accepted} - α) (ψ(Y) - ψ(x)).

The second is used less ψ(next) - ψ(x), which sums to two end terms along a chain. That leaves
-α (ψ(Y) - ψ(x)), and a corrected series with no long negative correlations to mislead its error.
"""

from dataclasses import dataclass, replace

import numpy as np

from arviz_cv.sample.frames import Frame, diagonal_frame, whitening_frame
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.sample.transitions import proposal, proposal_covariance
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.polynomial import orders_to_try
from arviz_cv.stein.fitting.esvm import Fixed, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator
from arviz_cv.stein.hermite import count_terms, hermite
from arviz_cv.stein.pilot import Pilot


@dataclass(frozen=True)
class Increments:
    """The parts of a transition, for the polynomials of degrees 1 to ``order``."""

    frame: Frame
    order: int

    @classmethod
    def fit(cls, pilot: Pilot, order: int) -> "Increments":
        """In a frame fitted to the pilot draws."""
        frame = diagonal_frame if order == 1 else whitening_frame
        return cls(frame(pilot.rows["position"]), order)

    def at(self, x: Array, spread: Array | float = 0.0) -> Array:
        """ψ at some points, or its mean over normals about them."""
        return np.concatenate(hermite(self.frame.position(x), self.order, spread)[1:])

    def __call__(self, rows: Rows, degree: int | None = None) -> tuple[Array, Array]:
        """-α (ψ(Y) - ψ(x)), and ψ(Y) - E[ψ(Y) | x] up to ``degree`` in the noise."""
        target = proposal(rows)
        centre = rows["centre"]
        spread = proposal_covariance(rows, self.frame.forward) if self.order > 1 else 0.0
        proposed = self.at(target)
        change = (self.at(rows["position"]) - proposed) * rows.get("acceptance", 1.0)
        if degree is None or degree >= self.order:
            surprise = proposed - self.at(centre, spread)
        else:
            # Mehler: with the noise scaled by t and topped up, degree k is scaled by t^k.
            scales = np.linspace(-1, 1, self.order + 1)
            weights = np.linalg.inv(np.vander(scales, increasing=True))[1 : degree + 1].sum(0)
            scaled = [self.at(centre + t * (target - centre), (1 - t * t) * spread) for t in scales]
            surprise = np.tensordot(weights, scaled, axes=1)
        return change, surprise


def per_step(columns: Array, rows: Rows) -> Array:
    """Undo the weights of a chain with decreasing steps, so that its variates still telescope."""
    return columns / rows["weight"] if "weight" in rows else columns


@dataclass(frozen=True)
class PoissonColumns:
    """ψ - E[ψ(next) | x] without rejections, and its two parts with them, by rising degree.

    Least spectral variance on these control variates solves the chain's Poisson equation.
    """

    increments: Increments
    degree: int | None

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        change, surprise = self.increments(rows, self.degree)
        if "acceptance" not in rows:
            return per_step(change + surprise, rows)
        return np.stack([change, surprise], axis=1).reshape(2 * len(change), -1)


def poisson_candidates(pilot: Pilot, order: int) -> list[Candidate]:
    """One for each order."""
    each = 2 if "acceptance" in pilot.sample.fields else 1
    counts = [each * count_terms(pilot.dimension, k) for k in range(1, order + 1)]
    return [Candidate(f"martingale order {k}", sum(counts[:k])) for k in range(1, order + 1)]


@dataclass(frozen=True)
class Poisson:
    """The family of those control variates."""

    order: int | None = None
    degree: int | None = None
    checked: bool = True
    """Whether the next order checks the error, if it is affordable."""
    needs = frozenset({"noise"})

    def basis(self, problem: Problem) -> NestedBasis:
        """With a candidate for each order."""
        pilot = problem.pilot
        orders = orders_to_try(self.order, problem, lambda k: poisson_candidates(pilot, k)[-1].size)
        highest = orders[-1]
        *candidates, richer = poisson_candidates(pilot, highest + 1)[orders[0] - 1 :]
        if self.checked and 2 * richer.size <= problem.budget:
            highest += 1
            candidates.append(replace(richer, selectable=False))
        return NestedBasis(PoissonColumns(Increments.fit(pilot, highest), self.degree), candidates)

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        return [Fixed(self.basis(problem))]
