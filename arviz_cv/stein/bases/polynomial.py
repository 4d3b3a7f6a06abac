"""Stein control variates Φ·s + div Φ for polynomial fields Φ, where s = ∇ log π.

They are equation (17) of Belomestny et al. (2020), and go back to the zero-variance principle of
Assaraf and Caffarel (1999) and of Mira, Solgi and Imparato (2013).

The control variates of one order come in two halves. Gradient fields ∇p do nearly all that a normal
target needs. The rest of the polynomial fields are rotations: their control variates vanish for a
normal target, and so pick up its departures from one. Nested in that order, all the halves are
solved by one factorisation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np
import scipy

from arviz_cv.errors import ControlVariateError, require_count
from arviz_cv.sample.frames import Frame, diagonal_frame, whitening_frame
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.fitting.esvm import Fixed, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator, Stacked
from arviz_cv.stein.hermite import count_terms, hermite, terms
from arviz_cv.stein.pilot import Pilot

COLUMN_LIMIT = 6000
"""The most control variates that a dense fit takes: its Gram matrices then fill a few gigabytes."""
MOST_FIRST_ORDER = 2500
"""First-order control variates are cheap to make, so this many take no longer than the budget."""
RIDGES = (0.3, 1e-2, 0.0)
"""The penalties to try when the draws are too few for the control variates."""


@dataclass(frozen=True)
class Polynomial:
    """Stein control variates from all polynomial fields of degree below ``order``.

    Order 1 is a constant field and order 2 is Φ = Ax + b with a full A. ``basis=2`` is short for
    ``basis=Polynomial(2)``. When the draws are too few for the control variates, a ridge penalty or
    a lower order is chosen on held-out draws.

    Parameters
    ----------
    order : int
        Polynomials of this degree have no Monte Carlo error left under a normal posterior. At most
        40, and with at most 6,000 control variates.

    Examples
    --------
    >>> Polynomial(2)
    Polynomial(order=2)
    """

    order: int

    def __post_init__(self) -> None:
        require_count("The polynomial order", self.order)

    def _width(self, pilot: Pilot) -> int:
        width = count_columns(pilot, self.order)
        refuse_if_too_large(f"Order {self.order} in {pilot.dimension} dimensions", width)
        return width

    def _estimator(self, pilot: Pilot) -> Estimator:
        candidates = list(nested_orders(pilot, self.order))
        width = self._width(pilot)
        columns = polynomial_columns(pilot, self.order, width)
        if 4 * width <= pilot.training_draws:
            basis = NestedBasis(columns, candidates[-1:])
            return Fixed(with_next_powers(basis) if self.order > 1 else basis)
        return Fixed(NestedBasis(columns, candidates, ridges=RIDGES))


def refuse_if_too_large(request: str, width: int) -> None:
    """Stop before building more control variates than a dense fit can take."""
    if width > COLUMN_LIMIT:
        raise ControlVariateError(
            f"{request} needs {width:,} control variates, and the limit is {COLUMN_LIMIT:,}. "
            'Ask for a smaller basis, or use basis="auto", which picks out the terms that matter.'
        )


def nested_orders(pilot: Pilot, order: int) -> Iterator[Candidate]:
    """Each order's gradient fields, then all its fields."""
    dimension = pilot.dimension + pilot.fixed
    fixed = pilot.fixed
    below = 0
    for k in range(1, order + 1):
        gradients = count_terms(dimension, k) - count_terms(fixed, k)
        fields = count_terms(dimension, k - 1) * (dimension - fixed)
        if gradients < fields:
            yield Candidate(f"order {k}, gradient fields", below + gradients)
        below += fields
        yield Candidate(f"order {k}", below)


def count_columns(pilot: Pilot, order: int) -> int:
    """The number of control variates of a full order."""
    return list(nested_orders(pilot, order))[-1].size


def affordable(pilot: Pilot, order: int, most: float) -> NestedBasis | None:
    """The candidates up to ``order`` that have at most ``most`` control variates, if any has."""
    candidates = list(takewhile(lambda c: c.size <= most, nested_orders(pilot, order)))
    if not candidates:
        return None
    width = candidates[-1].size
    reached = next(k for k in range(1, order + 1) if count_columns(pilot, k) >= width)
    return NestedBasis(polynomial_columns(pilot, reached, width), candidates)


def with_next_powers(basis: NestedBasis) -> NestedBasis:
    """A polynomial basis, followed by the next two powers of each coordinate to check it."""
    assert isinstance(basis.columns, PolynomialColumns)
    fixed = basis.columns.fixed
    frame = basis.columns.frame
    axes = np.eye(len(frame.centre) - fixed)
    if frame.dual.ndim == 2 and len(axes) > 1:  # the original axes join the whitened ones
        original = frame.dual.T[fixed:, fixed:]
        axes = np.vstack([axes, original / np.linalg.norm(original, axis=1, keepdims=True)])
    powers = _NextPowers(basis.columns, axes)
    richer = [Candidate("", basis.width + k * len(axes), selectable=False) for k in (1, 2)]
    return NestedBasis(Stacked((basis.columns, powers)), [*basis.candidates, *richer])


def polynomial_columns(pilot: Pilot, order: int, width: int | None = None) -> "PolynomialColumns":
    """The first ``width`` nested control variates, in a frame fitted to the pilot draws."""
    points = _with_covariates(pilot.rows)["position"]
    frame = (
        diagonal_frame(points) if order == 1 else whitening_frame(points, np.arange(pilot.fixed))
    )
    return PolynomialColumns(frame, pilot.fixed, order, width or count_columns(pilot, order))


def _with_covariates(rows: Rows) -> Rows:
    if "covariates" not in rows:
        return rows
    return {
        "position": np.hstack([rows["covariates"], rows["position"]]),
        "gradient": np.hstack([np.zeros_like(rows["covariates"]), rows["gradient"]]),
    }


@dataclass(frozen=True)
class PolynomialColumns:
    """With δ = u + y, the field He_a e_j gives the control variate He_a δ_j - He_(a + e_j)."""

    frame: Frame
    fixed: int
    order: int
    width: int

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        y, u = self.frame(_with_covariates(rows))
        if self.order == 1:
            return u[self.fixed :]
        polynomials = hermite(y, self.order)
        departure = (u + y)[self.fixed :]
        parts = [u[self.fixed :]]
        room = self.width - len(departure)
        for k in range(2, self.order + 1):
            mixing, moved, used = _mixing(len(y), self.fixed, k)
            products = (polynomials[k - 1][:, None] * departure).reshape(-1, y.shape[1])
            part = mixing[:room] @ products
            part[: len(used)] -= moved * polynomials[k][used]
            parts.append(part)
            room -= len(part)
        return np.concatenate(parts)


@dataclass(frozen=True)
class _NextPowers:
    after: PolynomialColumns
    axes: Array

    def __call__(self, rows: Rows) -> Array:
        y, u = (self.axes @ a[self.after.fixed :] for a in self.after.frame(_with_covariates(rows)))
        column = y ** (self.after.order - 1) * (y * u + self.after.order)
        return np.concatenate([column, y * column + y**self.after.order])


@lru_cache(maxsize=64)
def _mixing(dimension: int, fixed: int, degree: int) -> tuple[Any, Array, Array]:
    """How the products He_a δ_j add up to gradient control variates and then to rotations."""
    factors, without = terms(dimension, degree)
    moving = factors >= fixed
    product = without * (dimension - fixed) + factors - fixed
    used = np.flatnonzero(moving[:, -1])
    row, place = np.nonzero(moving[used])
    term, before = np.nonzero(moving[:, :-1] & (factors[:, :-1] != factors[:, 1:]))
    rotation = len(used) + np.arange(len(term))
    signs = np.repeat([1.0, 1.0, -1.0], [len(row), len(term), len(term)])
    entries = (
        np.concatenate([row, rotation, rotation]),
        np.concatenate([product[used[row], place], product[term, before], product[term, -1]]),
    )
    shape = (len(used) + len(term), count_terms(dimension, degree - 1) * (dimension - fixed))
    return scipy.sparse.csr_array((signs, entries), shape), moving[used].sum(1)[:, None], used


def automatic_basis(problem: Problem) -> NestedBasis | None:
    """The highest orders that the draws can afford and measure, or else the first."""
    pilot = problem.pilot
    highest = min(pilot.trusted_order, 6 if pilot.dimension <= 2 else 4)
    basis = affordable(pilot, highest, problem.budget)
    if basis is None or len(basis.candidates) == 1:
        return affordable(pilot, 1, min(0.6 * pilot.training_draws, MOST_FIRST_ORDER))
    return with_next_powers(basis) if reaches_third_order(problem) else basis


def reaches_third_order(problem: Problem) -> bool:
    """Whether the automatic basis does."""
    if problem.pilot.trusted_order < 3:
        return False
    second = count_columns(problem.pilot, 2)
    return any(second < c.size <= problem.budget for c in nested_orders(problem.pilot, 3))


@dataclass(frozen=True)
class Polynomials:
    """The family of the automatic basis, if that is of the ``first_order`` alone, or if not."""

    first_order: bool
    needs = frozenset({"gradient"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For smooth targets."""
        basis = None if problem.events else automatic_basis(problem)
        if basis is None or (len(basis.candidates) == 1) != self.first_order:
            return []
        # Bumps can follow an easy target as well, but with a flux, so only the hard ones get them.
        return [Fixed(basis, skip_at=30, suffices=np.inf if problem.pilot.dimension <= 3 else None)]


def orders_to_try(asked: int | None, problem: Problem, width: Callable[[int], int]) -> list[int]:
    """The order that was asked for, or all whose control variates fit in half the budget."""
    pilot = problem.pilot
    higher = [k for k in range(2, pilot.trusted_order + 1) if 2 * width(k) <= problem.budget]
    orders = [asked] if asked else [1, *higher]
    refuse_if_too_large(f"Order {orders[-1]} in {pilot.dimension} dimensions", width(orders[-1]))
    return orders
