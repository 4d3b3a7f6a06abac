"""Control variates h / p from the values of the density p, for functions h whose integral is zero.

With q close to p, h = div(qΦ) gives q / p times a Stein control variate of q, and needs no gradient
of p. And h = q₁ - q₂, for normalised functions on two modes, weighs those against each other.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_cv.sample.error_constants import HIDDEN_WALL
from arviz_cv.sample.frames import Frame
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.polynomial import PolynomialColumns, nested_orders
from arviz_cv.stein.density.modes import Modes
from arviz_cv.stein.density.patch import Patch
from arviz_cv.stein.density.surface import distinct
from arviz_cv.stein.fitting.esvm import Fixed, LearnedBasis, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator
from arviz_cv.stein.fitting.folds import Training
from arviz_cv.stein.pilot import Pilot

DRAWS_PER_COLUMN = 8
"""For each control variate."""


def _fields(y: Array, u: Array, order: int, width: int) -> Array:
    """The nested polynomial variates, for whitened draws (coordinate, draw) and their score."""
    ones = np.ones(len(y))
    columns = PolynomialColumns(Frame(0 * ones, ones, ones), 0, order, width)
    return columns({"position": y.T, "gradient": u.T})


@dataclass(frozen=True)
class PatchColumns:
    """q / p times the Stein control variates of q."""

    patch: Patch | None
    order: int
    width: int

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        if self.patch is None:
            return np.zeros((self.width, len(rows["position"])))
        ratio, y, u = self.patch(rows["position"], rows["log_density"])
        return ratio * _fields(y, u, self.order, self.width)


@dataclass(frozen=True)
class ModeColumns:
    """Those that weigh the modes, then the polynomial fields within each, by rising order."""

    modes: Modes
    order: int
    width: int
    """Within one mode."""

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        each = self.modes.modes
        x = rows["position"]
        scales = np.exp(each[0].log_mass - np.array([mode.log_mass for mode in each]))
        ratios = np.array([mode.ratio(rows) for mode in each]) * scales[:, None]
        if "gradient" not in rows:
            local = [PatchColumns(mode.patch, self.order, self.width)(rows) for mode in each]
        else:
            local = []
            for mode, share, slope in zip(each, *self.modes.memberships(x), strict=True):
                y, u = mode.frame({"position": x, "gradient": rows["gradient"] + slope})
                local.append(share * _fields(y * (share > 0), u, self.order, self.width))
        return np.concatenate([ratios[1:] - ratios[0], np.stack(local, 1).reshape(-1, len(x))])


def _orders(pilot: Pilot, highest: int, most: float) -> tuple[int, list[Candidate]]:
    """The order that ``most`` control variates reach, and its candidates."""
    every = [c for c in nested_orders(pilot, highest) if c.size <= max(most, pilot.dimension)]
    ends = [list(nested_orders(pilot, k))[-1].size for k in range(1, highest + 1)]
    return 1 + int(np.searchsorted(ends, every[-1].size)), every


def _hidden_wall(pilot: Pilot) -> float:
    draws = len(distinct(pilot.rows["position"]))
    return HIDDEN_WALL * pilot.dimension**0.5 / draws if pilot.dimension > 1 else 0.0


def density_estimator(pilot: Pilot, most: float) -> Estimator:
    """For draws with no gradient. Each fold's q ends at the other folds' draws."""
    room = len(distinct(pilot.rows["position"])) / DRAWS_PER_COLUMN
    order, found = _orders(pilot, min(pilot.trusted_order, 4), min(most, room))
    candidates = [Candidate(f"density {c.name}", c.size) for c in found]
    return LearnedBasis(partial(_learn, order, candidates), bias=_hidden_wall(pilot))


def _learn(order: int, candidates: list[Candidate], training: Training) -> NestedBasis:
    x = training.rows["position"]
    values = training.rows["log_density"]
    kept = distinct(x)
    patch = Patch.fit(x[kept], values[kept])
    return NestedBasis(PatchColumns(patch, order, candidates[-1].size), candidates)


def mode_estimator(pilot: Pilot, modes: Modes, most: float) -> Estimator:
    """For draws in separated modes, which every fold has to see."""
    count = len(modes.modes)
    rarest = modes.visits.min() * len(distinct(pilot.rows["position"]))
    highest = min(pilot.trusted_order, 6 if pilot.dimension <= 2 else 4)
    order, found = _orders(pilot, highest, min(most / count, rarest / DRAWS_PER_COLUMN))
    candidates = [Candidate(f"modes, {c.name}", count - 1 + count * c.size) for c in found]
    # An error in the log of a mode's mass moves a mean by at most half as many sd.
    bias = np.linalg.norm([mode.doubt for mode in modes.modes]) / 2
    if "gradient" not in pilot.rows:
        bias += _hidden_wall(pilot)
    basis = NestedBasis(ModeColumns(modes, order, found[-1].size), candidates)
    return Fixed(basis, bias=float(bias), interleaved=True)


class Patches:
    """The family for draws that come with their log density and no gradient."""

    needs = frozenset({"log_density"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        return [density_estimator(problem.pilot, problem.budget)]


class SeparatedModes:
    """The family for draws in several modes."""

    needs = frozenset({"modes"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        assert problem.pilot.modes is not None
        return [mode_estimator(problem.pilot, problem.pilot.modes, problem.budget)]
