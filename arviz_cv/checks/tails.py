"""Targets that have no variance."""

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.core.draws.sample import Array
from arviz_cv.core.draws.tails import tail_index
from arviz_cv.traces.container import pareto_k

SCREEN = 0.55
"""A variance needs k below 1/2. Hill's quick estimate runs high, so it only picks the suspects."""


def check_tails(values: Array, labels: list[str], settled: Array) -> list[Finding]:
    """By ArviZ's Pareto k, which has to pass 1/2 by about its own standard error.

    The ``settled`` targets are known to have a variance.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        heavy = ~settled
        if heavy.any():
            heavy[heavy] = tail_index(np.asarray(values[..., heavy], dtype=float)) > SCREEN
    limit = 0.5 + 1.5 * (3 * values[..., 0].size ** 0.5) ** -0.5
    for target in np.flatnonzero(heavy):
        k = pareto_k(draws := values[..., target].astype(float))
        # Ties leave k undefined. Hill's verdict then stands, unless they are what misled it.
        heavy[target] = k > limit if np.isfinite(k) else len(np.unique(draws)) > draws.size / 10
    marked = [labels[i] for i in np.flatnonzero(heavy)]
    return [Finding(Kind.HEAVY_TAIL, Effect.PLAIN, {"labels": marked}, heavy)] * bool(marked)
