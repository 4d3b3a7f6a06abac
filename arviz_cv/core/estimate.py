"""The one path from draws to estimates: fit, choose, correct, and measure what is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from arviz_cv.core import selection
from arviz_cv.core.fitting.fit import Fit
from arviz_cv.core.plan import Plan
from arviz_cv.core.problem import Targets, standardise
from arviz_cv.core.sample import Array, Rows, Sample, Span, blocks
from arviz_cv.core.table import ENTRIES, Accuracy, tabulate

TARGETS_AT_ONCE = 1024
MOST_BATCHES = 4000
PER_TARGET = ("values", "source")
"""The fields that have one entry for each target."""


@dataclass(frozen=True)
class Estimate:
    """Results for k functions of the draws."""

    table: dict[str, Array]
    """Each of `ENTRIES`, with shape (k,)."""
    basis: Array
    finite: Array
    constant: Array
    control_variates: Any = field(repr=False)
    """(chain, draw, k), or None if they were not asked for."""


def estimate(
    sample: Sample,
    plan: Plan,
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
    parts, count = [], sample.fields["values"].shape[2]
    # Each group reads all coordinates, so groups grow with those to keep the time linear.
    size = max(TARGETS_AT_ONCE, sample.fields["position"].shape[2] // 3 + 1)
    for start in range(0, count, size):
        chosen = slice(start, start + size)
        step = partial(advance, min(size, count - start) / count / (len(plan.stages) + 1))
        some, fitted = _some_targets(sample, chosen), train and _some_targets(train, chosen)
        parts.append(_estimate(some, fitted, plan, accuracy.some(chosen), powers, keep, step))
        step()
    if len(parts) == 1:
        return parts[0]
    return Estimate(
        {entry: np.concatenate([part.table[entry] for part in parts]) for entry in ENTRIES},
        np.concatenate([part.basis for part in parts]),
        np.concatenate([part.finite for part in parts]),
        np.concatenate([part.constant for part in parts]),
        np.concatenate([part.control_variates for part in parts], axis=2) if keep else None,
    )


def _some_targets(sample: Sample, chosen: slice) -> Sample:
    return sample.having(**{k: v[..., chosen] for k, v in sample.fields.items() if k in PER_TARGET})


def _estimate(
    sample: Sample,
    train: Sample | None,
    plan: Plan,
    accuracy: Accuracy,
    powers: int,
    keep: bool,
    step: Callable[[], None],
) -> Estimate:
    targets, finite = standardise(sample, powers)
    fits: dict[int, list[Fit]] = {}
    basis = np.full(len(finite), selection.NONE, dtype=object)
    spans, dissent = sample.chains, np.zeros((powers, len(finite)))
    if plan.stages and targets.varies.any():
        spans = plan.problem(sample, targets).spans
        fits, basis, dissent = _fit(plan, sample, train, targets, step)
    width = max((f.coefficients.shape[-1] for fold in fits.values() for f in fold), default=0)
    spans = blocks(spans, width + powers * len(finite))

    raw = np.empty(sample.fields["values"].shape) if keep and sample.in_memory else None
    sums, counts = _batches(sample, spans, targets, fits, plan.correlation_time, raw)
    table, helped, shift = tabulate(sums, counts, targets, accuracy, dissent)
    table = {entry: np.where(finite, column, np.nan) for entry, column in table.items()}
    values = None
    if keep:
        known = sample if raw is None else sample.having(correction=raw)
        values = known.assemble(partial(_control_variates, targets, fits, helped, shift), spans)
    basis = np.where(helped, basis, selection.NONE)
    return Estimate(table, basis, finite, finite & ~targets.varies, values)


def _fit(
    plan: Plan, sample: Sample, train: Sample | None, targets: Targets, step: Callable[[], None]
) -> tuple[dict[int, list[Fit]], Array, Array]:
    """The chosen control variates for each fold, their labels, and the others' dissent."""
    problem = plan.problem(train or sample, targets, fit_all=train is not None)
    scored: list[selection.Scored] = []
    for stage in plan.stages:
        left = selection.share_left(scored, targets.varies) if scored else np.ones(1)
        if left.max() * stage.enough >= 1:
            scored.append(selection.score(stage.family.fit(problem), problem, plan.shrink))
        step()
    if train is None:
        chosen = np.stack([selection.best(scored, fit) for fit in problem.fits])
    else:
        problem = plan.problem(sample, targets)
        chosen = np.stack([selection.best(scored, -1)] * len(problem.fits))
        applied = [dict.fromkeys(problem.fits, s.fits[-1]) for s in scored]
        scored = [selection.score(fits, problem, plan.shrink) for fits in applied]
    fits = {fold: selection.blend(scored, fold, chosen[fold]) for fold in problem.fits}
    return fits, selection.usual_labels(scored, chosen), selection.dissent(scored, chosen)


def _correction(fits: Sequence[Fit], rows: Rows, shape: tuple[int, ...]) -> Array:
    return sum((fit(rows)[0] for fit in fits), np.zeros(shape))


def _batches(
    sample: Sample,
    spans: list[Span],
    targets: Targets,
    fits: dict[int, list[Fit]],
    time: float,
    raw: Array | None,
) -> tuple[Array, Array]:
    """Batch sums (plain or corrected, power, target, chain, batch), and the batches' weights.

    Batches as long as the chain's own memory bring out a slow, faint part of a residual, which
    its first autocorrelations would hide. ``raw`` is filled with the corrections of the means.
    """
    chains, draws = sample.shape
    size = max(1, min(int(time / 2), draws // 25), draws // MOST_BATCHES)
    counts = np.zeros((chains, -(-draws // size)))
    sums = np.zeros((2, targets.powers, len(targets.centre), *counts.shape))
    results = sample.collect(partial(_batch, targets, fits, size, raw), spans)
    for span, (block_sums, block_counts) in zip(spans, results, strict=True):
        where = slice(span.start // size, span.start // size + len(block_counts))
        sums[..., span.chain, where] += block_sums
        counts[span.chain, where] += block_counts
    return sums, counts


def _batch(
    targets: Targets,
    fits: dict[int, list[Fit]],
    size: int,
    raw: Array | None,
    rows: Rows,
    span: Span,
) -> tuple[Array, Array]:
    f = targets(rows)
    g = _correction(fits.get(span.fold, []), rows, f.shape)
    if raw is not None:
        raw[span.chain, span.start : span.stop] = g[0].T
    series = np.stack([f, f - g])
    weight = np.ones(f.shape[-1])
    if "weight" in rows:
        weight = rows["weight"]
        series *= weight
    if size == 1:
        return series, weight
    starts = np.unique(np.arange(-(span.start % size), f.shape[-1], size).clip(0))
    return np.add.reduceat(series, starts, axis=-1), np.add.reduceat(weight, starts)


def _control_variates(
    targets: Targets, fits: dict[int, list[Fit]], helped: Array, mean: Array, rows: Rows, span: Span
) -> Array:
    g = rows.get("correction")
    if g is None:
        shape = (targets.powers, *rows["values"].shape[::-1])
        g = _correction(fits.get(span.fold, []), rows, shape)[0].T
    g = np.where(helped, g, 0.0)
    if "weight" in rows:  # fold the weights in, so that the plain mean of f - g is the estimate
        f = targets(rows)[0].T - mean
        g = f - rows["weight"][:, None] * (f - g)
    return g * targets.scale
