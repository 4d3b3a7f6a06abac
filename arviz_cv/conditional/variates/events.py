"""Each target's own control variates, for an indicator 1{v ≤ c}.

Given the hyperparameters, v is close to normal, and a field along a(t) that bends at the threshold
turns the indicator into its conditional chance. A field in the hyperparameters then cancels that.
Where v depends on the hyperparameters alone, it is the field in the hyperparameters that bends.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.terms import Terms
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.conditional.variates.hyper_fields import HyperFields
from arviz_cv.conditional.variates.linearisation import Linearisation
from arviz_cv.conditional.variates.shared import SharedColumns
from arviz_cv.conditional.variates.targets import Linearisations
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.bases.threshold import bend
from arviz_cv.stein.fitting.folds import Folds
from arviz_cv.stein.fitting.per_target import PerTargetBasis
from arviz_cv.stein.fitting.solve import solve_nested

KINKED_TERMS = 15
"""On each side of a threshold in the hyperparameters: degree 4 in two of them."""
_EXACT_COLUMNS = 2
"""So many control variates leave nothing if z is normal and the source linear."""


@dataclass(frozen=True)
class EventTerms:
    """Learns each fold's basis, from the indicators in ``values`` and their ``source``, v - c."""

    interpolated: InterpolatedNormal
    fields: HyperFields

    def __call__(self, folds: Folds) -> dict[int, PerTargetBasis]:
        """A basis for each fit."""
        found = Linearisations.of(self.interpolated, folds, "source")
        share = found.share_of_images(self.interpolated.is_normal)
        shared = SharedColumns.of(self.interpolated, self.fields, 0, share)
        known = not len(found.unknown)
        rich = not (known and self.interpolated.is_normal)
        made = None
        bases = {}
        for fit in folds.fits:
            made = made if known and made else self._own(found.without(fit), found, rich)
            own, bias = made
            basis = shared.basis("interpolated threshold", own, _EXACT_COLUMNS, own.width)
            bases[fit] = replace(basis, bias=bias, holds=found.recognised)
        return bases

    def _own(
        self, linearisation: Linearisation, found: Linearisations, rich: bool
    ) -> tuple["_EventVariates", Array]:
        """Also the bias, where too few draws fall between the two edges to show them apart."""
        edges, misfit = found.edges(linearisation)
        t = self.interpolated.points
        kinks = {}
        gaps = edges[:, None] - linearisation.level @ linearisation.terms(t)
        sd = np.sqrt(linearisation.variances(t))
        solved = self.fields.solve(scipy.special.ndtr(gaps / np.maximum(sd, 1e-12)))
        for target in np.flatnonzero(linearisation.of_hypers_alone).tolist():
            gap = (
                linearisation.level[target] - edges[target] * np.eye(1, len(linearisation.terms))[0]
            )
            kinks[target], solved[target] = self._kink(linearisation.terms, gap)
        targets = found.folds.targets
        draws = found.folds.sample.size
        density = np.sqrt(2) * targets.scale**1.5  # about a normal's, at a threshold of this chance
        share = np.minimum(np.where(density > 0, misfit, 0) * density, 1 / draws)
        bias = np.divide(share, targets.scale, out=np.zeros_like(share), where=targets.varies)
        return _EventVariates(self.fields, linearisation, edges, solved, kinks, rich), bias

    def _kink(self, terms: Terms, gap: Array) -> tuple["_Kink", Array]:
        """Solve Stein's equation for the indicator, with the smooth fields eliminated."""
        fields = self.fields
        t = self.interpolated.points
        kink = _Kink(terms, gap, fields.terms.bounded.first(KINKED_TERMS), np.empty(0))
        inside = 1.0 * (gap @ terms(t) <= 0)
        columns = np.vstack([kink.columns(t, self.interpolated.scores), inside])
        whole = fields.centred(columns)
        overlap = whole @ fields.at_points.T
        gram = whole @ whole.T - overlap @ overlap.T
        squares = (whole[:-1] ** 2).sum(1)
        theta = solve_nested(gram[:-1, :-1], gram[:-1, -1:], [len(squares)], 1e-9, squares)[0, 0]
        return kink._replace(theta=theta), (overlap[-1] - theta @ overlap[:-1]) @ fields.whiten


class _Kink(NamedTuple):
    """Fields in the hyperparameters that vanish on one side of the zeros of ``gap``."""

    terms: Terms
    gap: Array
    factors: Terms
    theta: Array

    def columns(self, t: Array, score: Array) -> Array:
        values, slopes = self.terms.with_slopes(t)
        gap = self.gap @ values
        factors, rises = self.factors.with_slopes(t)
        damping = 1 / (1 + np.abs(gap) / 2)
        along = gap * damping * score + damping**2 * (self.gap @ slopes)
        columns = (along[:, None] * factors + gap * damping * rises).reshape(-1, len(gap))
        return np.concatenate([columns * (gap <= 0), columns * (gap > 0)])


@dataclass(frozen=True)
class _EventVariates:
    fields: HyperFields
    linearisation: Linearisation
    edges: Array
    solved: Array
    kinks: dict[int, _Kink]
    rich: bool

    @property
    def width(self) -> int:
        return _EXACT_COLUMNS + self.rich * (4 + len(self.fields.terms.centre))

    def __call__(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        k = len(self.fields.terms.centre)
        raw = self.fields(rows)
        names = ["normal", "normal_score"]
        t, score = (rows[name].T[:k] for name in names)
        for part, level, variance, (y, pull) in self.linearisation.on(rows, names, 4 * self.width):
            moves = variance > 1e-24
            unit = moves / np.sqrt(np.where(moves, variance, 1))
            z = y * unit
            along = pull * unit
            edge = (self.edges[part, None] - level) * unit
            field, slope = bend(z, edge)
            main = field * along + slope * moves
            columns = [self.solved[part] @ raw, main]
            for target in self.kinks.keys() & range(len(self.edges))[part]:
                kink = self.kinks[target]
                columns[0][target - part.start] += kink.theta @ kink.columns(t, score)
            if self.rich:
                gap = z - edge
                columns += [along, z * along + moves, main * z + field * moves]
                columns += [np.exp(-gap * gap / 2) * (along - gap)]
                columns += [main * xi for xi in np.tanh(self.fields.terms.standard(t) / 2)]
            yield part, np.stack(columns, axis=1)
