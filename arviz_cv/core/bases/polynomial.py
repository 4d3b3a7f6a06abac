"""Stein columns Φ·s + div Φ for polynomial fields Φ.

The columns of one order come in two halves. Gradient fields ∇p do nearly all that a normal
target needs. The rest of the polynomial fields are rotations: their columns vanish for a normal
target, and so pick up its departures from one. Nested in that order, the halves form a ladder
that one factorisation solves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np
import scipy

from arviz_cv.core.errors import ControlVariateError, require_count
from arviz_cv.core.fitting.esvm import Design, Fixed
from arviz_cv.core.fitting.fit import REFEREE, Family, Stacked
from arviz_cv.core.frames import Frame, diagonal_frame, whitening_frame
from arviz_cv.core.hermite import count_terms, hermite, terms
from arviz_cv.core.sample import Array, Rows
from arviz_cv.core.space import Space

COLUMN_LIMIT = 6000
"""The most columns that a dense fit takes: its Gram matrices then fill a few gigabytes."""
RIDGES = (0.3, 1e-2, 0.0)
"""The penalties to try when the draws are too few for the columns."""


@dataclass(frozen=True)
class Polynomial:
    """Stein control variates from all polynomial fields of degree below ``order``.

    Order 1 is a constant field and order 2 is Φ = Ax + b with a full A. ``basis=2`` is short
    for ``basis=Polynomial(2)``. When the draws are too few for the columns, a ridge penalty or
    a lower order is chosen on held-out draws.

    Parameters
    ----------
    order : int
        Polynomials of this degree have no Monte Carlo error left under a normal posterior.

    Examples
    --------
    >>> Polynomial(2)
    Polynomial(order=2)
    """

    order: int

    def __post_init__(self) -> None:
        require_count("The polynomial order", self.order)

    def _family(self, space: Space) -> Family:
        rungs = list(ladder(space, self.order))
        width = rungs[-1][1]
        refuse_if_too_large(f"Order {self.order} in {space.dimension} dimensions", width)
        columns = polynomial_columns(space, self.order, width)
        if 4 * width <= space.training_draws:
            design = Design(columns, rungs[-1:])
            return Fixed(refereed(design) if self.order > 1 else design)
        return Fixed(Design(columns, rungs, ridges=RIDGES))


def refuse_if_too_large(request: str, width: int) -> None:
    """Stop before building more columns than a dense fit can take."""
    if width > COLUMN_LIMIT:
        raise ControlVariateError(
            f"{request} needs {width:,} columns, and the limit is {COLUMN_LIMIT:,}. "
            'Ask for a smaller basis, or use basis="auto", which picks out the terms that matter.'
        )


def ladder(space: Space, order: int) -> Iterator[tuple[str, int]]:
    """The label and the number of columns of each rung."""
    dimension, fixed, below = space.dimension + space.fixed, space.fixed, 0
    for k in range(1, order + 1):
        gradients = count_terms(dimension, k) - count_terms(fixed, k)
        fields = count_terms(dimension, k - 1) * (dimension - fixed)
        if gradients < fields:
            yield f"order {k} (gradient)", below + gradients
        below += fields
        yield f"order {k}", below


def count_columns(space: Space, order: int) -> int:
    """The number of columns of a full order."""
    return list(ladder(space, order))[-1][1]


def affordable(space: Space, order: int, most: float) -> Design | None:
    """The rungs up to ``order`` that have at most ``most`` columns, if any has."""
    rungs = list(takewhile(lambda rung: rung[1] <= most, ladder(space, order)))
    if not rungs:
        return None
    reached = next(k for k in range(1, order + 1) if count_columns(space, k) >= rungs[-1][1])
    return Design(polynomial_columns(space, reached, rungs[-1][1]), rungs)


def refereed(design: Design) -> Design:
    """A polynomial design, followed by the next two powers of each coordinate as referees."""
    assert isinstance(design.columns, PolynomialColumns)
    fixed, frame = design.columns.fixed, design.columns.frame
    axes = np.eye(len(frame.centre) - fixed)
    if frame.dual.ndim == 2 and len(axes) > 1:  # the original axes join the whitened ones
        original = frame.dual.T[fixed:, fixed:]
        axes = np.vstack([axes, original / np.linalg.norm(original, axis=1, keepdims=True)])
    powers = _NextPowers(design.columns, axes)
    referees = [(REFEREE, design.width + k * len(axes)) for k in (1, 2)]
    return Design(Stacked((design.columns, powers)), [*design.rungs, *referees])


def polynomial_columns(space: Space, order: int, width: int | None = None) -> "PolynomialColumns":
    """The first ``width`` columns of the ladder, in a frame fitted to the pilot draws."""
    points = _with_covariates(space.rows)["position"]
    frame = (
        diagonal_frame(points) if order == 1 else whitening_frame(points, np.arange(space.fixed))
    )
    return PolynomialColumns(frame, space.fixed, order, width or count_columns(space, order))


def _with_covariates(rows: Rows) -> Rows:
    if "covariates" not in rows:
        return rows
    return {
        "position": np.hstack([rows["covariates"], rows["position"]]),
        "gradient": np.hstack([np.zeros_like(rows["covariates"]), rows["gradient"]]),
    }


@dataclass(frozen=True)
class PolynomialColumns:
    """With δ = u + y, the field He_a e_j gives the column He_a δ_j - He_(a + e_j)."""

    frame: Frame
    fixed: int
    order: int
    width: int

    def __call__(self, rows: Rows) -> Array:
        """The columns on some draws."""
        y, u = self.frame(_with_covariates(rows))
        if self.order == 1:
            return u[self.fixed :]
        polynomials, departure = hermite(y, self.order), (u + y)[self.fixed :]
        parts, room = [u[self.fixed :]], self.width - len(departure)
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
    """How the products He_a δ_j add up to gradient columns and then to rotations."""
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
