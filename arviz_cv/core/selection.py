"""Choice among candidates, for each target, by the variance left on held-out draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_cv.core.fitting.fit import Fit
from arviz_cv.core.problem import Problem, Targets
from arviz_cv.core.sample import Array, Rows, Span, blocks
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
    batch = int(np.clip(2 * problem.correlation_time, 1, max(1, chains * draws // 40)))
    width = fits[0].coefficients.shape[-1] + fits[0].level.size // batch
    cut = blocks(problem.spans, width, overlap=batch)
    cut = [span._replace(lead=0) for span in cut]
    sums = problem.sample.total(partial(_squares, fits, problem.targets, mixes, batch), cut)
    scores = np.stack([sums[fold][0] for fold in sorted(sums)])
    return Scored(fits, mixes, np.nan_to_num(scores, nan=np.inf, posinf=np.inf))


def _squares(
    fits: dict[int, Fit], targets: Targets, mixes: Array, batch: int, rows: Rows, span: Span
) -> list[Array]:
    fit, f = fits[span.fold], batch_sums(targets(rows), batch)
    counts = batch_sums(np.ones(len(rows["values"])), batch)
    taken = fit(rows, batch) + fit.level[..., None] * counts
    left = f - np.tensordot(mixes, taken, axes=1)
    return [np.einsum("...i,...i->...", left, left)]


def share_left(scored: Sequence[Scored], varies: Array) -> Array:
    """For each target that varies, the least share of its mean's variance that is left."""
    totals = np.concatenate([s.scores[:, :, 0, varies].sum(0) for s in scored])
    return totals.min(0) / np.maximum(totals[0], np.finfo(float).tiny)


def choose(scored: Sequence[Scored], fit: int) -> tuple[list[Fit], Array]:
    """The best control variate by the scores of the other folds, and its label for each target."""
    scores = np.concatenate([s.scores for s in scored], axis=1)
    best = (np.delete(scores, fit, 0) if fit >= 0 else scores).sum(0).argmin(0)
    blended, first = [], 0
    for s in scored:
        mine = (best >= first) & (best < first + len(s.mixes))
        weights = np.moveaxis(s.mixes[np.where(mine, best - first, 0)], -1, 0)
        if weights.any():
            blended.append(s.fits[fit].blend(weights * (1 - REMAINDER)))
        first += len(s.mixes)
    labels = np.array([label for s in scored for label in s.labels], dtype=object)
    return blended, labels[best[0]]
