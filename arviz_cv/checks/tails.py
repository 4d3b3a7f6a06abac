"""Targets that have no variance."""

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.core.draws.sample import Array
from arviz_cv.core.draws.tails import tail_index
from arviz_cv.traces.container import pareto_k

SCREEN = 0.55
"""A variance needs k below 1/2. Hill's quick estimate runs high, so it only picks the suspects."""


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
    found = [
        (Kind.HEAVY_TAIL, Effect.PLAIN, heavy & ~unbounded, False),
        (Kind.NO_VARIANCE, Effect.NOTE, unbounded, not felt),
    ]
    return [
        Finding(kind, effect, {"labels": [labels[i] for i in np.flatnonzero(which)]}, which, quiet)
        for kind, effect, which, quiet in found
        if which.any()
    ]
