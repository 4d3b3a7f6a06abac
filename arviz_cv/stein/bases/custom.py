"""A basis of the user's own."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.kernel import Kernel
from arviz_cv.stein.bases.polynomial import RIDGES, Polynomial, refuse_if_too_large
from arviz_cv.stein.bases.rbf import RBF
from arviz_cv.stein.fitting.esvm import Fixed, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator
from arviz_cv.stein.pilot import Pilot


@runtime_checkable
class Basis(Protocol):
    """What ``basis=`` asks of an object of your own: one method, `columns`.

    Examples
    --------
    The fields sin(x_j) e_j give the control variates sin(x_j) s_j + cos(x_j):

    >>> import numpy as np
    >>> class Sines:
    ...     def columns(self, position, gradient):
    ...         return np.sin(position) * gradient + np.cos(position)
    >>> isinstance(Sines(), Basis)
    True
    """

    def columns(self, position: Array, gradient: Array) -> Array:
        """Functions with mean zero under the posterior, as (draw, variate).

        Both arguments are (draw, parameter), on the unconstrained scale. The method is called
        on many blocks of draws, so each row must depend on its own draw alone.
        """
        ...


@dataclass(frozen=True)
class CustomColumns:
    """The user's control variates, checked on every block."""

    basis: Basis

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        x = rows["position"]
        name = type(self.basis).__name__
        columns = np.array(self.basis.columns(x.copy(), rows["gradient"].copy()), dtype=float)
        if columns.ndim != 2 or len(columns) != len(x) or not columns.size:
            raise ControlVariateError(
                f"{name}.columns gave shape {columns.shape} for {len(x)} draws. "
                "Return an array with one row for each draw and at least one column."
            )
        if not np.isfinite(columns).all():
            raise ControlVariateError(
                f"{name}.columns gave values that are not finite. Use fields that are smooth "
                "on the whole unconstrained space."
            )
        return columns.T


def custom_estimator(basis: Basis, pilot: Pilot) -> Estimator:
    """ESVM on the user's control variates."""
    columns = CustomColumns(basis)
    name = type(basis).__name__
    width = len(columns({key: value[:16] for key, value in pilot.rows.items()}))
    refuse_if_too_large(name, width)
    ridges = (0.0,) if 4 * width <= pilot.training_draws else RIDGES
    return Fixed(NestedBasis(columns, [Candidate(name, width)], ridges))


@dataclass(frozen=True)
class UserFamily:
    """The family of the one basis that the user chose."""

    basis: Polynomial | RBF | Kernel | Basis
    needs = frozenset({"gradient"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        if isinstance(self.basis, Basis):
            return [custom_estimator(self.basis, problem.pilot)]
        return [self.basis._estimator(problem.pilot)]
