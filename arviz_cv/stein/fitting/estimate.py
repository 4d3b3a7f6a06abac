"""The one path from draws to estimates: fit, choose, correct, and measure what is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from arviz_cv.sample.sample import Array, Rows, Sample, Span, blocks
from arviz_cv.stein.fitting import selection
from arviz_cv.stein.fitting.fit import PLAIN, Estimator
from arviz_cv.stein.fitting.folds import Folds, Targets, some_targets, standardise
from arviz_cv.stein.fitting.table import ENTRIES, Accuracy, Doubts, tabulate
from arviz_cv.stein.variance.windows import LagWindow

TARGETS_AT_ONCE = 1024
"""In one fit, which bounds its memory."""
MOST_BATCHES = 4000
"""Of a chain, whose sums give the error."""
FITTED_DRAWS = 40_000
"""Coefficients from this many draws leave at most 2% more variance than those from all."""


@dataclass(frozen=True)
class Estimate:
    """Results for k functions of the draws."""

    table: dict[str, Array]
    """Each of `ENTRIES`, with shape (k,)."""
    basis: Array
    """The `Candidate` of each."""
    finite: Array
    constant: Array
    holds: Array
    """Which means are corrected by a fit that holds beyond the draws."""
    covered: Array
    """Which were measured on points that cover the whole posterior."""
    bounded: Array
    """Which have an error that is mostly a bound on what could not be measured."""
    missed: Array
    """A bound on the bias of each plain mean, from mass that the sampler missed."""
    plain_mcse_sd: Array
    budget: Array
    """(part, k): the `ErrorBudget` of each mean."""
    control_variates: Any = field(repr=False)
    """(chain, draw, k), or None if they were not asked for."""

    @property
    def corrected(self) -> Array:
        """Which means are not the plain ones."""
        return self.basis != PLAIN


def estimate(
    sample: Sample,
    estimators: Sequence[Estimator],
    window: LagWindow,
    accuracy: Accuracy,
    *,
    train: Sample | None = None,
    powers: int = 2,
    keep: bool = True,
    advance: Callable[[float], None] = lambda share: None,
) -> Estimate:
    """Correct the means of ``values``, and with ``powers=2`` their standard deviations.

    With a ``weight`` field, averages are weighted. With ``train``, the fit sees only that.
    ``advance`` hears of each share of the work that is done.
    """
    parts = []
    count = sample.fields["values"].shape[2]
    # Each group reads all coordinates, so groups grow with those to keep the time linear.
    size = max(TARGETS_AT_ONCE, sample.fields["position"].shape[2] // 3 + 1 if estimators else 0)
    whole = (
        np.empty(sample.fields["values"].shape)
        if keep and sample.in_memory and count > size
        else None
    )
    for start in range(0, count, size):
        chosen = slice(start, start + size)
        step = partial(advance, min(size, count - start) / count / (len(estimators) + 1))
        some = some_targets(sample, chosen)
        fitted = train and some_targets(train, chosen)
        limits = accuracy.some(chosen)
        parts.append(_estimate(some, fitted, estimators, window, limits, powers, keep, step))
        if whole is not None:
            whole[..., chosen] = parts[-1].control_variates
            parts[-1] = replace(parts[-1], control_variates=None)
        step()
    if len(parts) == 1:
        return parts[0]
    if keep and whole is None:
        whole = np.concatenate([part.control_variates for part in parts], 2)
    return Estimate(
        {entry: np.concatenate([part.table[entry] for part in parts]) for entry in ENTRIES},
        **{
            name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in (
                "basis",
                "finite",
                "constant",
                "holds",
                "covered",
                "bounded",
                "missed",
                "plain_mcse_sd",
                "budget",
            )
        },
        control_variates=whole,
    )


def _estimate(
    sample: Sample,
    train: Sample | None,
    estimators: Sequence[Estimator],
    window: LagWindow,
    accuracy: Accuracy,
    powers: int,
    keep: bool,
    step: Callable[[], None],
) -> Estimate:
    targets, finite = standardise(sample, powers)
    fits: dict[int, list[selection.Part]] = {}
    basis = np.full(len(finite), PLAIN)
    none = np.zeros((powers, len(finite)))
    spans = sample.chains
    doubts = Doubts(none, none, none + np.inf)
    wanted = targets.varies & np.isfinite(accuracy.bias)
    if estimators and wanted.any():
        folds = Folds(sample, targets, window, interleaved=estimators[0].interleaved)
        spans = folds.spans
        fits, basis, doubts = _fit(estimators, folds, wanted, train, step)
    width = max((f.coefficients.shape[-1] for fold in fits.values() for _, f in fold), default=0)
    spans = blocks(spans, width + powers * len(finite))

    raw = np.empty(sample.fields["values"].shape) if keep and sample.in_memory and fits else None
    correction = _Correction(targets, fits)
    sums, counts = correction.batches(sample, spans, window.correlation_time, raw)
    table, helped, shift, budget = tabulate(sums, counts, targets, accuracy, doubts)
    table = {entry: np.where(finite, column, np.nan) for entry, column in table.items()}
    known = sample if raw is None else sample.having(correction=raw)
    values = known.assemble(partial(correction.stored, helped, shift), spans) if keep else None
    basis = np.where(helped, basis, np.array(PLAIN))
    holds = helped & np.isfinite(doubts.residual[0])
    short = accuracy.shortfall
    missed = none[0] if short is None else np.hypot(*short.shifts[:, 0])
    return Estimate(
        table,
        basis,
        finite,
        constant=finite & ~targets.varies,
        holds=holds,
        covered=np.zeros_like(holds),
        bounded=table.pop("bounded") > 0,
        missed=missed,
        plain_mcse_sd=table.pop("plain_mcse_sd"),
        budget=budget,
        control_variates=values,
    )


def _fit(
    estimators: Sequence[Estimator],
    folds: Folds,
    wanted: Array,
    train: Sample | None,
    step: Callable[[], None],
) -> tuple[dict[int, list[selection.Part]], Array, Doubts]:
    """The control variates for each fold, the usual choice, and the doubts about it."""
    effective = folds.sample.size / folds.window.correlation_time
    stride = _thinning(folds) if train is None and estimators[0].automatic else 1
    if stride > 1:
        window = folds.window._replace(correlation_time=1.0)
        folds = Folds(folds.sample.load(slice(None, None, stride)), folds.targets, window)
    seen = folds if train is None else replace(folds, sample=train, fit_all=True)
    scored: list[selection.Validated] = []
    for place, estimator in enumerate(estimators):
        enough = [earlier.suffices for earlier in estimators[:place] if earlier.suffices]
        needy = selection.needy(scored, wanted, min([estimator.skip_at, *enough]))
        if needy.any():
            tried = needy if enough else wanted | ~folds.targets.varies
            where = slice(None) if tried.all() else np.flatnonzero(tried)
            some = seen if tried.all() else seen.for_targets(where)
            scored.append(selection.score(estimator.fit(some), seen, estimator, where))
        step()
    chosen = np.stack([selection.best(scored, fit if train is None else -1) for fit in folds.fits])
    if train is not None:
        applied = [(dict.fromkeys(folds.fits, s.fits[-1]), s) for s in scored]
        scored = [selection.score(fits, folds, s.estimator, s.where) for fits, s in applied]
    fits = {fold: selection.blend(scored, fold, chosen[fold]) for fold in folds.fits}
    disagreement = selection.disagreement(scored, chosen) / stride**0.5
    hidden = selection.hidden_bias(scored, chosen, folds.sample.size, effective)
    return fits, selection.usual_candidates(scored, chosen), Doubts(disagreement, *hidden)


def _thinning(folds: Folds) -> int:
    """1 unless the run is very long, and its fit needs no neighbouring draws."""
    chains, draws = folds.sample.shape
    fields = folds.sample.fields
    if folds.window.bandwidths != (1,) or "noise" in fields or "weight" in fields:
        return 1
    return max(1, min(chains * draws // FITTED_DRAWS, draws // 100))


@dataclass(frozen=True)
class _Correction:
    """The control variates that were chosen for each fold."""

    targets: Targets
    fits: dict[int, list[selection.Part]]

    def __call__(self, rows: Rows, span: Span) -> Array:
        total = np.zeros((self.targets.powers, *rows["values"].shape[::-1]))
        for where, fit in self.fits.get(span.fold, []):
            total[:, where] += fit(rows)[0]
        return total

    def batches(
        self, sample: Sample, spans: list[Span], time: float, raw: Array | None
    ) -> tuple[Array, Array]:
        """Batch sums (plain or corrected, power, target, chain, batch), and the batches' weights.

        Without fits there are only the plain ones.
        Batches as long as the chain's memory bring out a slow, faint part of a residual, which
        its first autocorrelations would hide. ``raw`` is filled with the means' corrections.
        """
        chains, draws = sample.shape
        size = max(1, min(int(time / 2), draws // 25), draws // MOST_BATCHES)
        counts = np.zeros((chains, -(-draws // size)))
        sums = np.zeros(
            (1 + bool(self.fits), self.targets.powers, len(self.targets.centre), *counts.shape)
        )
        results = sample.collect(partial(self._batch, size, raw), spans)
        for span, (block_sums, block_counts) in zip(spans, results, strict=True):
            where = slice(span.start // size, span.start // size + len(block_counts))
            sums[..., span.chain, where] += block_sums
            counts[span.chain, where] += block_counts
        return sums, counts

    def _batch(self, size: int, raw: Array | None, rows: Rows, span: Span) -> tuple[Array, Array]:
        f = self.targets(rows)
        series = f[None]
        weight = rows.get("weight", np.ones(f.shape[-1]))
        if self.fits:
            g = self(rows, span)
            series = np.stack([f, f - g])
            if raw is not None:
                raw[span.chain, span.start : span.stop] = g[0].T
        if "weight" in rows:
            series *= weight
        if size == 1:
            return series, weight
        starts = np.unique(np.arange(-(span.start % size), f.shape[-1], size).clip(0))
        return np.add.reduceat(series, starts, axis=-1), np.add.reduceat(weight, starts)

    def stored(self, helped: Array, mean: Array, rows: Rows, span: Span) -> Array:
        """g as the trace holds it."""
        g = rows["correction"] if "correction" in rows else self(rows, span)[0].T
        g = np.where(helped, g, 0.0)
        if "weight" in rows:  # fold the weights in, so that the plain mean of f - g is the estimate
            f = self.targets(rows)[0].T - mean
            g = f - rows["weight"][:, None] * (f - g)
        return g * self.targets.scale
