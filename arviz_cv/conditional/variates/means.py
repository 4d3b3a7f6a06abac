"""Each target's own control variates, for its mean and its square.

A target is close to level(t) + y, with y = a(t)·w. The field a gives the control variate a·u, which
is -y, and a field in the hyperparameters cancels the level. Their squares go likewise. Further
control variates take up what a likelihood that is not normal, or a target that is not linear,
leaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.conditional.variates.hyper_fields import HyperFields
from arviz_cv.conditional.variates.linearisation import Linearisation
from arviz_cv.conditional.variates.shared import SharedColumns
from arviz_cv.conditional.variates.targets import Linearisations
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.fitting.folds import Folds
from arviz_cv.stein.fitting.per_target import PerTargetBasis

MOST_PRODUCTS = 400
"""Each costs a pass over every target's own control variates, and about this many double the fit's
time."""
_EXACT_COLUMNS = 5
"""So many control variates leave nothing if z is normal and the target linear."""


@dataclass(frozen=True)
class MeanTerms:
    """Learns each fold's basis."""

    interpolated: InterpolatedNormal
    fields: HyperFields

    def __call__(self, folds: Folds) -> dict[int, PerTargetBasis]:
        """A basis for each fit."""
        found = Linearisations.of(self.interpolated, folds, "values")
        squares = found.level**2 + found.usual.variances(self.interpolated.points)
        solved = np.stack([self.fields.solve(found.level), self.fields.solve(squares)], axis=1)
        curved = "curvature" in folds.pilot.fields
        rich = not (self.interpolated.is_normal and found.exact)
        share = found.share_of_images(self.interpolated.is_normal)
        most = min(MOST_PRODUCTS, folds.pilot.size // 8) if rich else 0
        shared = SharedColumns.of(self.interpolated, self.fields, most, share)
        bases = {}
        # Where the shared variates span a·u, it cannot overfit. It must then be the same in each
        # fold, or the fit would learn from its differences.
        common = found.without(-1, shared.first) if shared.first else None
        bias = self._guessed(found)
        for fit in folds.fits:
            own = _MeanVariates(self.fields, common or found.without(fit), solved, rich, curved)
            basis = shared.basis("interpolated normal", own, _EXACT_COLUMNS, own.width)
            bases[fit] = replace(basis, bias=bias, holds=found.recognised)
        return bases

    def _guessed(self, found: Linearisations) -> Array:
        """(power, target): how far another guess at a level beyond the draws moves the estimate."""
        bias = np.zeros((2, len(found.level)))
        some = np.flatnonzero((found.level != found.onward).any(1))
        if len(some):
            means = self.fields(found.folds.pilot.rows).mean(1)
            for power in (1, 2):
                gaps = found.onward[some] ** power - found.level[some] ** power
                bias[power - 1, some] = np.abs(self.fields.solve(gaps) @ means)
        return bias[: found.folds.targets.powers]


@dataclass(frozen=True)
class _MeanVariates:
    fields: HyperFields
    linearisation: Linearisation
    solved: Array
    """(target, power, raw variate): the fields in the hyperparameters for E[f | t] and E[f² |
    t]."""
    rich: bool
    curved: bool

    @property
    def width(self) -> int:
        k = len(self.fields.terms.centre)
        return _EXACT_COLUMNS + self.rich * (4 + 2 * k + self.curved * (2 + k))

    def __call__(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        raw = self.fields(rows)
        t = rows["normal"].T[: len(self.fields.terms.centre)]
        names = ["normal", "normal_score", "curvature"][: 2 + (self.rich and self.curved)]
        xi = np.tanh(self.fields.terms.standard(t) / 2)
        for part, level, variance, (y, pull, *bent) in self.linearisation.on(
            rows, names, self.width
        ):
            out = np.empty((len(y), self.width, y.shape[1]))
            out[:, :2] = (self.solved[part].reshape(2 * len(y), -1) @ raw).reshape(len(y), 2, -1)
            second = y * pull + variance
            pairs: list[tuple[Array, Array | int]] = [(pull, 1), (pull, level), (second, 1)]
            if self.rich:
                third = y * (second + variance)
                pairs += [(third, 1), (third + y * variance, y), (second, level), (pull, level**2)]
                pairs += [(column, factor) for column in (pull, second, *bent) for factor in xi]
                pairs += [(column, factor) for column in bent for factor in (1, level)]
            for i, (column, factor) in enumerate(pairs, 2):
                np.multiply(column, factor, out=out[:, i])
            yield part, out
