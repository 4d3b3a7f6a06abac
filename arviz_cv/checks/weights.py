"""Importance weights that a few draws dominate."""

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import pareto_k_of_logs

NO_VARIANCE = 0.5
UNRELIABLE = 0.7
"""Above this Pareto k, no practical number of draws gives a reliable mean (Vehtari et al. 2024)."""
FEWEST_EFFECTIVE = 25
"""Fewer cannot measure their own error, whatever the tail's shape."""
EVEN = 8
"""Weights that all stay below this many times their mean have no tail worth a fit."""


def check_weights(logs: Array) -> list[Finding]:
    """By ArviZ's Pareto k. A weight of zero shows a wall, which no field may cross."""
    weights = np.exp(logs - logs.max())
    inside = np.isfinite(logs)
    effective = weights.sum() ** 2 / (weights**2).sum()
    k = pareto_k_of_logs(logs[inside]) if EVEN * weights.mean() < 1 else 0.0
    figures = {"k": k, "effective": effective}
    if not k <= UNRELIABLE or effective < FEWEST_EFFECTIVE:
        return [Finding(Kind.WILD_WEIGHTS, Effect.PLAIN, figures)]
    if not inside.all():
        return [Finding(Kind.ZERO_WEIGHTS, Effect.PLAIN)]
    return [Finding(Kind.HEAVY_WEIGHTS, Effect.NOTE, figures)] if k > NO_VARIANCE else []
