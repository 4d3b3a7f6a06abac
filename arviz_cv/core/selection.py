"""Choice among candidates, for each target, by the variance left on held-out draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_cv.core.fitting.fit import REFEREE, Fit
from arviz_cv.core.problem import Problem, Targets
from arviz_cv.core.sample import MOST_OVERLAP, Array, Rows, Span, blocks
from arviz_cv.core.spectral import batch_sums

NONE = "none"
REMAINDER = 2e-10
"""The share of each correction that is held back.

An exact fit leaves only rounding error, whose size the draws cannot tell. This remainder stands
just above that, and its error can be measured like any other.
"""


@dataclass(frozen=True)
class Scored:
    """The fits of one family, and how each mix of their candidates did out of sample."""

    fits: dict[int, Fit]
    mixes: Array
    """(mix, candidate). The first is no correction."""
    scores: Array
    """(fold, mix, power, target): sums of squared batch sums of the corrected targets."""
    corrections: Array
    """Likewise: what each fold adds to the mean of the control variate over all draws."""

    @property
    def labels(self) -> list[str]:
        """Each mix is named for its richest candidate."""
        names = self.fits[0].labels
        return [names[np.flatnonzero(mix)[-1]] if mix.any() else NONE for mix in self.mixes]


def score(fits: dict[int, Fit], problem: Problem, shrink: bool) -> Scored:
    """Try each fit on the fold that it did not see.

    With ``shrink``, the point half way from each candidate to the one before it is tried too.
    """
    count = len(fits[0].labels)
    mixes = np.eye(count + 1, count, -1)
    if shrink:
        halves = (mixes[1:] + mixes[:-1]) / 2
        mixes = np.insert(mixes, np.arange(1, count + 1), halves, axis=0)
    chains, draws = problem.sample.shape
    batch = max(1, min(int(2 * problem.correlation_time), chains * draws // 40, MOST_OVERLAP))
    width = fits[0].coefficients.shape[-1] + fits[0].level.size // batch
    cut = blocks(problem.spans, width, overlap=batch)
    cut = [span._replace(lead=0) for span in cut]
    sums = problem.sample.total(partial(_squares, fits, problem.targets, mixes, batch), cut)
    scores, totals = map(np.stack, zip(*(sums[fold] for fold in sorted(sums)), strict=True))
    scores = np.nan_to_num(scores, nan=np.inf, posinf=np.inf)
    return Scored(fits, mixes, scores, totals / (chains * draws))


def _squares(
    fits: dict[int, Fit], targets: Targets, mixes: Array, batch: int, rows: Rows, span: Span
) -> list[Array]:
    fit, f = fits[span.fold], batch_sums(targets(rows), batch)
    counts = batch_sums(np.ones(len(rows["values"])), batch)
    taken = fit(rows, batch)
    totals = np.tensordot(mixes, taken.sum(-1), axes=1)
    taken += fit.level[..., None] * counts
    left = f - np.tensordot(mixes, taken, axes=1)
    return [np.einsum("...i,...i->...", left, left), totals]


def share_left(scored: Sequence[Scored], varies: Array) -> Array:
    """For each target that varies, the least share of its mean's variance that is left."""
    totals = _totals(scored, -1)[:, 0, varies]
    return totals.min(0) / np.maximum(totals[0], np.finfo(float).tiny)


def best(scored: Sequence[Scored], fit: int) -> Array:
    """For each (power, target), the mix that did best on the folds that a fit saw."""
    return _totals(scored, fit).argmin(0)


def _totals(scored: Sequence[Scored], fit: int) -> Array:
    scores = np.concatenate([s.scores for s in scored], axis=1)
    totals = (np.delete(scores, fit, 0) if fit >= 0 else scores).sum(0)
    totals[[label.startswith(REFEREE) for s in scored for label in s.labels]] = np.inf
    return totals


def blend(scored: Sequence[Scored], fit: int, chosen: Array) -> list[Fit]:
    """The control variate of the chosen mixes, with a part from each family that has any."""
    blended, first = [], 0
    for s in scored:
        mine = (chosen >= first) & (chosen < first + len(s.mixes))
        weights = np.moveaxis(s.mixes[np.where(mine, chosen - first, 0)], -1, 0)
        if weights.any():
            blended.append(s.fits[fit].blend(weights * (1 - REMAINDER)))
        first += len(s.mixes)
    return blended


def usual_labels(scored: Sequence[Scored], chosen: Array) -> Array:
    """For each target, what most folds chose for its mean. ``chosen`` is (fold, power, target)."""
    labels = np.array([label for s in scored for label in s.labels], dtype=object)
    columns = labels[chosen[:, 0].T].tolist()
    usual = [max(names, key=lambda name: (name != NONE) * names.count(name)) for names in columns]
    return np.array(usual, dtype=object)


def dissent(scored: Sequence[Scored], chosen: Array) -> Array:
    """(power, target): how far from the chosen estimate those lie that are about as precise.

    A rich fit is close where there are draws, and extrapolates into the tail that the run did
    not reach. No residual shows the error made there, but a still richer fit's estimate does.
    """
    scores = np.concatenate([s.scores for s in scored], axis=1)
    corrections = np.concatenate([s.corrections for s in scored], axis=1)
    score, own = (np.take_along_axis(a, chosen[:, None], 1).sum(0) for a in (scores, corrections))
    return np.abs(corrections.sum(0) - own).max(0, where=scores.sum(0) <= 2 * score, initial=0.0)
