"""The one path from draws to estimates: fit, choose, correct, and measure what is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from arviz_cv.core import selection
from arviz_cv.core.fitting.fit import Fit
from arviz_cv.core.plan import Plan
from arviz_cv.core.precision import average, rounding_floor
from arviz_cv.core.problem import Problem, Targets, cut_folds
from arviz_cv.core.sample import Array, Rows, Sample, Span, blocks

ENTRIES = (
    "mean",
    "sd",
    "mcse_mean",
    "mcse_sd",
    "ess_mean",
    "plain_mean",
    "plain_mcse_mean",
    "vrf",
)
TARGETS_AT_ONCE = 1024
MOST_BATCHES = 4000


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


@dataclass(frozen=True)
class Accuracy:
    """Limits that no number of draws lifts."""

    epsilon: float = float(np.finfo(float).eps)
    bias: float = 0.0
    """A bound on the bias of a corrected estimate, in standard deviations of its target."""


def estimate(
    sample: Sample,
    plan: Plan,
    *,
    train: Sample | None = None,
    accuracy: Accuracy = Accuracy(),  # noqa: B008
    powers: int = 2,
    keep: bool = True,
    advance: Callable[[int], None] = lambda count: None,
) -> Estimate:
    """Correct the means of ``values``, and with ``powers=2`` their standard deviations.

    With a ``weight`` field, averages are weighted. With ``train``, the fit sees only that.
    """
    parts = []
    for start in range(0, sample.fields["values"].shape[2], TARGETS_AT_ONCE):
        chosen = slice(start, start + TARGETS_AT_ONCE)
        test, fitted = (
            s.having(values=s.fields["values"][..., chosen]) for s in (sample, train or sample)
        )
        parts.append(_estimate(test, fitted if train else None, plan, accuracy, powers, keep))
        advance(len(parts[-1].basis))
    if len(parts) == 1:
        return parts[0]
    return Estimate(
        {entry: np.concatenate([part.table[entry] for part in parts]) for entry in ENTRIES},
        np.concatenate([part.basis for part in parts]),
        np.concatenate([part.finite for part in parts]),
        np.concatenate([part.constant for part in parts]),
        np.concatenate([part.control_variates for part in parts], axis=2) if keep else None,
    )


def _estimate(
    sample: Sample, train: Sample | None, plan: Plan, accuracy: Accuracy, powers: int, keep: bool
) -> Estimate:
    targets, finite = _standardise(sample, powers)
    varies = finite & targets.varies
    fits: dict[int, list[Fit]] = {}
    basis = np.full(len(finite), selection.NONE, dtype=object)
    spans = sample.chains
    if plan.stages and varies.any():
        problem = plan.problem(train or sample, targets, fit_all=train is not None)
        if train is None:
            spans = cut_folds(*sample.shape)
        fits, basis = _fit(plan, problem)
    width = max((f.coefficients.shape[-1] for f in fits.get(0, [])), default=0)
    spans = blocks(spans, width + powers * len(finite))

    sums, counts = _batches(sample, spans, targets, fits, plan.correlation_time)
    table, helped, shift = _summarise(sums, counts, targets, accuracy)
    table = {entry: np.where(finite, column, np.nan) for entry, column in table.items()}
    values = None
    if keep:
        values = sample.assemble(partial(_control_variates, targets, fits, helped, shift), spans)
    return Estimate(table, np.where(helped, basis, selection.NONE), finite, finite & ~varies, values)


def _standardise(sample: Sample, powers: int) -> tuple[Targets, Array]:
    values = sample.only("values")
    spans = blocks(sample.chains, sample.fields["values"].shape[2])
    with np.errstate(invalid="ignore", over="ignore"):
        counts, means, variances, lows, highs = map(
            np.array, zip(*values.collect(_describe, spans), strict=True)
        )
        centre = np.average(means, axis=0, weights=counts)
        scale = np.sqrt(np.average(variances + (means - centre) ** 2, axis=0, weights=counts))
    finite = np.isfinite(scale)
    varies = finite & (lows.min(0) < highs.max(0))
    centre = np.where(varies, centre, np.where(finite, lows[0], 0))
    return Targets(centre, np.where(varies, scale, 0), powers), finite


def _describe(rows: Rows, span: Span) -> tuple[int, Array, Array, Array, Array]:
    values = rows["values"]
    with np.errstate(invalid="ignore", over="ignore"):
        return len(values), values.mean(0), values.var(0), values.min(0), values.max(0)


def _fit(plan: Plan, problem: Problem) -> tuple[dict[int, list[Fit]], Array]:
    """The chosen control variates for each fold, and what they are called."""
    scored: list[selection.Scored] = []
    for stage in plan.stages:
        if scored and selection.best_gain(scored)[0, problem.targets.varies].min() > stage.enough:
            continue
        scored.append(selection.score(stage.family.fit(problem), problem, plan.shrink))
    overall, labels = selection.choose(scored, -1 if problem.fit_all else 0)
    if problem.fit_all:
        return {0: overall}, labels[0]
    return {fold: selection.choose(scored, fold)[0] for fold in problem.fits}, labels[0]


def _correction(fits: Sequence[Fit], rows: Rows, shape: tuple[int, ...]) -> Array:
    return sum((fit(rows)[0] for fit in fits), np.zeros(shape))


def _batches(
    sample: Sample, spans: list[Span], targets: Targets, fits: dict[int, list[Fit]], time: float
) -> tuple[Array, Array]:
    """Batch sums (plain or corrected, power, target, chain, batch), and the batches' weights.

    Batches as long as the chain's own memory bring out a slow, faint part of a residual, which
    its first autocorrelations would hide.
    """
    chains, draws = sample.shape
    size = max(1, min(int(time / 2), draws // 25), draws // MOST_BATCHES)
    counts = np.zeros((chains, -(-draws // size)))
    sums = np.zeros((2, targets.powers, len(targets.centre), *counts.shape))
    results = sample.collect(partial(_batch, targets, fits, size), spans)
    for span, (block_sums, block_counts) in zip(spans, results, strict=True):
        where = slice(span.start // size, span.start // size + len(block_counts))
        sums[..., span.chain, where] += block_sums
        counts[span.chain, where] += block_counts
    return sums, counts


def _batch(
    targets: Targets, fits: dict[int, list[Fit]], size: int, rows: Rows, span: Span
) -> tuple[Array, Array]:
    f = targets(rows)
    series = np.stack([f, f - _correction(fits.get(span.fold, []), rows, f.shape)])
    weight = np.ones(f.shape[-1])
    if "weight" in rows:
        weight = rows["weight"]
        series *= weight
    if size == 1:
        return series, weight
    starts = np.unique(np.arange(-(span.start % size), f.shape[-1], size).clip(0))
    return np.add.reduceat(series, starts, axis=-1), np.add.reduceat(weight, starts)


def _summarise(
    sums: Array, counts: Array, targets: Targets, accuracy: Accuracy
) -> tuple[dict[str, Array], Array, Array]:
    """The table, where the correction of the mean is kept, and that mean in standard units."""
    scale = targets.scale
    floor = rounding_floor(targets.centre, scale, accuracy.epsilon) * targets.varies
    floors = np.stack([floor, np.hypot(floor, accuracy.bias * scale)])

    means, errors = average(sums[:, 0], counts)
    errors = np.hypot(errors * scale, floors)
    helped = errors[1] < errors[0]
    mean, error = np.where(helped, means[1], means[0]), errors.min(0)

    # Var f = E z² - (E z)², linearised about the estimate of E z for its error.
    variance, variance_error = np.ones_like(mean), np.full_like(mean, np.nan)
    if targets.powers == 2:
        first = np.where(helped[:, None, None], sums[1, 0], sums[0, 0])
        excess, spreads = average(sums[:, 1] - 2 * mean[:, None, None] * first, counts)
        variances = 1 + excess + mean**2
        spreads = np.hypot(spreads * scale, 2 * floors)
        better = (spreads[1] < spreads[0]) & (variances[1] > 0)
        variance = np.maximum(np.where(better, variances[1], variances[0]), 0)
        variance_error = np.where(better, spreads[1], spreads[0])

    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(variance * scale**2 + error**2)  # Bessel's correction, for any error
        table = {
            "mean": targets.centre + scale * mean,
            "sd": sd,
            "mcse_mean": error,
            "mcse_sd": np.where(targets.varies, variance_error * scale / (2 * sd), 0.0),
            "ess_mean": (sd / error) ** 2,
            "plain_mean": targets.centre + scale * means[0],
            "plain_mcse_mean": errors[0],
            "vrf": np.where(helped, (errors[0] / error) ** 2, 1.0),
        }
    return table, helped, mean


def _control_variates(
    targets: Targets, fits: dict[int, list[Fit]], helped: Array, mean: Array, rows: Rows, span: Span
) -> Array:
    f = targets(rows)
    g = _correction(fits.get(span.fold, []), rows, f.shape)[0] * helped[:, None]
    if "weight" in rows:  # fold the weights in, so that the plain mean of f - g is the estimate
        g = f[0] - mean[:, None] - rows["weight"] * (f[0] - g - mean[:, None])
    return g.T * targets.scale
