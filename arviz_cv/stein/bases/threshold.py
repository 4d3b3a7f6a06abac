"""Stein control variates for an indicator 1{v ≤ t}, from fields that bend at the threshold.

A polynomial z of the draws stands in for v, standardised, with the threshold at τ. The field
c b(z), with b = N(min(z, τ)) (1 - N(max(z, τ))) / n(z), has a kink whose divergence jumps just
as the indicator does. Under a normal posterior with linear z, it leaves no error at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.sample.frames import Frame, diagonal_frame
from arviz_cv.sample.sample import Array, Rows, parts
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.polynomial import affordable
from arviz_cv.stein.bases.surrogate import Surrogate, fit_surrogate
from arviz_cv.stein.fitting.fit import Candidate, Columns, Estimator
from arviz_cv.stein.fitting.folds import Training
from arviz_cv.stein.fitting.per_target import PerTarget, PerTargetBasis
from arviz_cv.stein.fitting.solve import regress

MOST_POLYNOMIALS = 130
"""An indicator gains little from polynomials, and a quantile is fitted three times."""
PARTNERS = 3
"""How many coordinates may stretch a target's field."""


@dataclass(frozen=True)
class ThresholdTerms:
    """Learns a basis from the indicators in ``values`` and their ``source``, which is v - t."""

    shared: Columns | None

    def __call__(self, training: Training) -> PerTargetBasis:
        """The terms for the targets of ``training``."""
        bends = Bends.of(training.rows)
        richer = Candidate("threshold with partners", 5 + 3 * bends.partners.shape[1])
        shared = self.shared or (lambda rows: rows["position"].T[:0])
        return PerTargetBasis(shared, bends, [Candidate("threshold", 3), richer])


@dataclass(frozen=True)
class Bends:
    """Each target's own control variates."""

    frame: Frame
    surrogate: Surrogate
    direction: Array
    """(target, coordinate): c, scaled so that c·∇z is 1 on average."""
    partners: Array

    @classmethod
    def of(cls, rows: Rows) -> "Bends":
        """From draws with the fields ``position``, ``gradient`` and ``source``."""
        frame = diagonal_frame(rows["position"])
        y, u = frame(rows)
        surrogate = fit_surrogate(y, rows["source"].T)
        z = surrogate(y, slice(None))
        few = 4 * len(y) <= y.shape[1]
        # With c = Cov(y, z), c·u is close to -z. Regressing on u finds that c with less noise.
        direction = -regress(u, z, 1e-10) if few else surrogate.linear.copy()
        slope = surrogate.slope(y, direction, slice(None)).mean(1, keepdims=True)
        direction /= np.where(np.abs(slope) > 1e-3, slope, 1)
        misfit = (direction @ u + z) * z
        match = np.abs((misfit - misfit.mean(1, keepdims=True)) @ y.T)
        partners = np.argsort(-match, axis=1)[:, :PARTNERS]
        return cls(frame, surrogate, direction, partners)

    def __call__(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        """The control variates on some draws."""
        y, u = self.frame(rows)
        for part in parts(len(self.direction), 4 * y.shape[1]):
            c = self.direction[part]
            partners = self.partners[part]
            z = self.surrogate(y, part)
            threshold = self.surrogate.threshold[part, None]
            along = c @ u
            slope = self.surrogate.slope(y, c, part)
            field, bend_slope = bend(z, threshold)
            gap = z - threshold
            main = field * along + bend_slope * slope
            bump = np.exp(-gap * gap / 2)
            smooth = bump * (along - gap * slope)
            columns = [main, along, z * along + slope, main * gap + field * slope, smooth]
            for a in partners.T:
                step = np.take_along_axis(c, a[:, None], axis=1)
                across = self.surrogate.slope(y, np.arange(len(y)) == a[:, None], part)
                columns += [
                    main * y[a] + field * step,
                    field * u[a] + bend_slope * across,
                    bump * (u[a] - gap * across),
                ]
            yield part, np.stack(columns, axis=1)


def bend(z: Array, threshold: Array) -> tuple[Array, Array]:
    """b and its derivative, through Mills' ratio, which cannot overflow on its own side."""
    below = z <= threshold
    chance = scipy.special.ndtr(threshold)
    mills = np.sqrt(np.pi / 2) * scipy.special.erfcx(np.where(below, -z, z) / np.sqrt(2))
    field = mills * np.where(below, 1 - chance, chance)
    return field, z * field + below - chance


class Thresholds:
    """The family, for indicators."""

    needs = frozenset({"gradient"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """Beside a few polynomials."""
        if not problem.events:
            return []
        most = min(problem.budget, MOST_POLYNOMIALS)
        shared = affordable(problem.pilot, min(3, problem.pilot.safe_order), most)
        return [PerTarget(ThresholdTerms(shared.columns if shared else None))]
