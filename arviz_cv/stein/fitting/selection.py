"""Choice among candidates, for each target, by the variance left on held-out draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from arviz_cv.sample.error_constants import AS_PRECISE
from arviz_cv.sample.sample import MOST_OVERLAP, Array, Rows, Span, blocks
from arviz_cv.stein.fitting.fit import PLAIN, Candidate, Estimator, Fit
from arviz_cv.stein.fitting.folds import Folds, Targets
from arviz_cv.stein.variance.spectral import batch_sums

Part: TypeAlias = tuple[Array | slice, Fit]
"""Some targets, and a control variate for them."""


@dataclass(frozen=True)
class Validated:
    """The fits of one estimator, and how each mix of their candidates did out of sample."""

    estimator: Estimator
    where: Array | slice
    """The targets that it was tried on."""
    fits: dict[int, Fit]
    mixes: Array
    """(mix, candidate). The first is no correction."""
    scores: Array
    """(fold, mix, power, target): sums of squared batch sums of the corrected targets."""
    corrections: Array
    """Likewise: what each fold adds to the mean of the control variate over all draws."""

    @property
    def candidates(self) -> list[Candidate]:
        """Each mix is named for its richest candidate."""
        names = self.fits[0].candidates
        return [names[np.flatnonzero(mix)[-1]] if mix.any() else PLAIN for mix in self.mixes]


def score(
    fits: dict[int, Fit], folds: Folds, estimator: Estimator, where: Array | slice
) -> Validated:
    """Try each fit on the fold that it did not see."""
    count = len(fits[0].candidates)
    whole = folds.targets.centre
    folds = folds.for_targets(where)
    mixes = np.eye(count + 1, count, -1)
    if estimator.automatic:
        halves = (mixes[1:] + mixes[:-1]) / 2
        mixes = np.insert(mixes, np.arange(1, count + 1), halves, axis=0)
    chains, draws = folds.sample.shape
    batch = max(1, min(int(2 * folds.window.correlation_time), chains * draws // 40, MOST_OVERLAP))
    width = fits[0].coefficients.shape[-1] + fits[0].level.size // batch
    cut = blocks(folds.spans, width, overlap=batch)
    cut = [span._replace(lead=0) for span in cut]
    sums = folds.sample.total(partial(_squares, fits, folds.targets, mixes, batch), cut)
    found = np.array([sums[fold] for fold in sorted(sums)]).swapaxes(0, 1)
    scores, totals = np.zeros((*found.shape[:-1], len(whole)))
    scores[:] = np.inf
    scores[..., where] = np.nan_to_num(found[0], nan=np.inf, posinf=np.inf)
    totals[..., where] = found[1]
    return Validated(estimator, where, fits, mixes, scores, totals / (chains * draws))


def _squares(
    fits: dict[int, Fit],
    targets: Targets,
    mixes: Array,
    batch: int,
    rows: Rows,
    span: Span,
) -> list[Array]:
    fit = fits[span.fold]
    weight = rows.get("weight")
    if weight is None:
        weight = np.ones(len(rows["values"]))
        f = targets(rows)
        taken = fit(rows, batch)
    else:
        f = targets(rows) * weight
        taken = batch_sums(fit(rows) * weight, batch)
    f = batch_sums(f, batch)
    counts = batch_sums(weight, batch)
    totals = np.tensordot(mixes, taken.sum(-1), axes=1)
    taken += fit.level[..., None] * counts
    left = f - np.tensordot(mixes, taken, axes=1)
    return [np.einsum("...i,...i->...", left, left), totals]


def needy(scored: Sequence[Validated], varies: Array, vrf: float) -> Array:
    """The targets that vary, and whose means have not yet gained this much."""
    if not scored:
        return varies
    totals = _totals(scored, -1)[:, 0]
    return varies & (totals.min(0) * vrf >= totals[0])


def best(scored: Sequence[Validated], fit: int) -> Array:
    """For each (power, target), the mix that did best on the folds that a fit saw."""
    return _totals(scored, fit).argmin(0)


def _totals(scored: Sequence[Validated], fit: int) -> Array:
    scores = np.concatenate([s.scores for s in scored], axis=1)
    totals = (np.delete(scores, fit, 0) if fit >= 0 else scores).sum(0)
    totals[[not c.selectable for s in scored for c in s.candidates]] = np.inf
    return totals


def blend(scored: Sequence[Validated], fit: int, chosen: Array) -> list[Part]:
    """The control variate of the chosen mixes, with a part from each estimator that has any."""
    blended = []
    first = 0
    for s in scored:
        mine = (chosen >= first) & (chosen < first + len(s.mixes))
        weights = np.moveaxis(s.mixes[np.where(mine, chosen - first, 0)], -1, 0)
        if weights.any():
            blended.append((s.where, s.fits[fit].blend(weights[..., s.where])))
        first += len(s.mixes)
    return blended


def usual_candidates(scored: Sequence[Validated], chosen: Array) -> Array:
    """For each target, what most folds chose for its mean. ``chosen`` is (fold, power, target)."""
    votes = np.array([c for s in scored for c in s.candidates])[chosen[:, 0].T].tolist()
    return np.array([max(cast, key=lambda c: (c != PLAIN) * cast.count(c)) for cast in votes])


def disagreement(scored: Sequence[Validated], chosen: Array) -> Array:
    """(power, target): how far from the chosen estimate those lie that are about as precise.

    A rich fit is close where there are draws, and extrapolates into the tail that the run did
    not reach. No residual shows the error made there, but a still richer fit's estimate does.
    """
    scores = np.concatenate([s.scores for s in scored], axis=1)
    corrections = np.concatenate([s.corrections for s in scored], axis=1)
    score, own = (np.take_along_axis(a, chosen[:, None], 1).sum(0) for a in (scores, corrections))
    return np.where(scores.sum(0) <= AS_PRECISE * score, abs(corrections.sum(0) - own), 0).max(0)


def hidden_bias(
    scored: Sequence[Validated], chosen: Array, draws: int, effective: float
) -> tuple[Array, Array]:
    """(power, target): what the chosen estimators leave, beyond what their residuals show.

    Also the size of those residuals, or infinity unless each fold's choice holds beyond the draws.
    """
    scores = np.concatenate([s.scores for s in scored], axis=1)
    residual = np.sqrt(np.take_along_axis(scores, chosen[:, None], 1).sum((0, 1)) / draws)
    owner = np.repeat(np.arange(len(scored)), [len(s.mixes) for s in scored])[chosen]
    whole = np.concatenate([s.mixes.sum(1) > 0.9 for s in scored])[chosen]
    bias = np.zeros(residual.shape)
    holds = np.zeros(residual.shape, dtype=bool)
    for i, s in enumerate(scored):
        own = np.hypot(
            s.fits[0].bias + s.estimator.bias, s.estimator.unseen * residual[:, s.where] / effective
        )
        bias[:, s.where] += np.where((owner == i).any(0)[:, s.where], own, 0)
        holds[:, s.where] |= ((owner == i) & whole).all(0)[:, s.where] & s.fits[0].holds
    return bias, np.where(holds, residual, np.inf)
