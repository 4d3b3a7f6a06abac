"""Targets that have no variance, and those whose mean a few draws carry."""

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.sample.sample import Array, parts
from arviz_cv.sample.tails import is_share, tail_index
from arviz_cv.stein.variance.spectral import batch_sums
from arviz_cv.store.container import pareto_k

SCREEN = 0.55
"""A variance needs k below 1/2. Hill's quick estimate runs high, so it only picks the suspects."""
FEWEST_CARRYING = 10
"""With fewer draws behind a mean, its error is itself mostly chance."""


def carried_by_few(values: Array, time: float, stride: int) -> Array:
    """For every ``stride``-th draw (chain, draw, target) of chains with a correlation ``time``.

    The draws are counted as Kish counts weights, by their distances from the median, and those of
    one excursion count once.
    """
    few = np.zeros(values.shape[2], dtype=bool)
    size = int(np.clip(time / stride, 1, values.shape[1]))
    for some in parts(len(few), values[..., 0].size // 4 + 1):
        own = np.asarray(values[..., some], dtype=float)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            gaps = np.abs(own - np.median(own[:, :: max(1, own.shape[1] // 50)], axis=(0, 1)))
            sums = batch_sums(np.moveaxis(gaps, 2, 0), size).reshape(own.shape[2], -1)
            count = sums.sum(1) ** 2 / (sums * sums).sum(1) * max(1, stride / time)
        few[some] = count < min(FEWEST_CARRYING, sums.shape[1] / 5)
    return few


def check_tails(
    values: Array, labels: list[str], settled: Array, unbounded: Array
) -> list[Finding]:
    """By ArviZ's Pareto k, which has to pass 1/2 by about its own standard error.

    The model has shown that the ``settled`` targets have a variance, and that the ``unbounded``
    ones have none. That is only worth a warning if their draws come near such a tail.
    """
    heavy = ~settled
    felt = False
    if heavy.any():
        with np.errstate(invalid="ignore", over="ignore"):
            heavy[heavy] = tail_index(np.asarray(values[..., heavy], dtype=float)) > SCREEN
    error = 1.5 * (3 * values[..., 0].size ** 0.5) ** -0.5
    for target in np.flatnonzero(heavy | unbounded):
        draws = values[..., target].astype(float)
        k = pareto_k(draws)
        felt |= bool(unbounded[target] and k > 0.5 - error)
        # Ties leave k undefined. Hill's verdict then stands, unless they are what misled it.
        heavy[target] = (
            k > 0.5 + error if np.isfinite(k) else len(np.unique(draws)) > draws.size / 10
        )
    share = is_share(values)
    found = [
        (Kind.FEW_DRAWS, Effect.PLAIN, heavy & ~unbounded & share, False),
        (Kind.HEAVY_TAIL, Effect.PLAIN, heavy & ~unbounded & ~share, False),
        (Kind.NO_VARIANCE, Effect.NOTE, unbounded, not felt),
    ]
    return [
        Finding(kind, effect, {"labels": [labels[i] for i in np.flatnonzero(which)]}, which, quiet)
        for kind, effect, which, quiet in found
        if which.any()
    ]
