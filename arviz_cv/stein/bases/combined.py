"""Stein and martingale control variates in one fit."""

from dataclasses import dataclass, replace

from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.martingale import Poisson
from arviz_cv.stein.bases.polynomial import (
    count_columns,
    nested_orders,
    orders_to_try,
    polynomial_columns,
)
from arviz_cv.stein.fitting.esvm import Fixed, NestedBasis
from arviz_cv.stein.fitting.fit import Estimator, Stacked


@dataclass(frozen=True)
class SteinAndMartingale:
    """Polynomial fields, and then each order of the martingale."""

    order: int | None = None
    needs = frozenset({"gradient", "noise"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For indicators only if the order was asked for."""
        if problem.events and self.order is None:
            return []
        pilot = problem.pilot
        highest = orders_to_try(self.order, problem, lambda k: count_columns(pilot, k))[-1]
        candidates = list(nested_orders(pilot, highest))[0 if self.order is None else -1 :]
        stein = candidates[-1]
        noise = Poisson(self.order, checked=self.order is None).basis(problem)
        for c in noise.candidates:
            candidates.append(replace(c, name=f"{stein.name} + {c.name}", size=stein.size + c.size))
        columns = Stacked((polynomial_columns(pilot, highest), noise.columns))
        return [Fixed(NestedBasis(columns, candidates))]
