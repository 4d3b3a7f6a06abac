"""Warm-up that was kept, and divergences."""

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.sample.sample import Array

MOST_DIVERGENT = 0.015
"""Healthy hierarchical models stay below this share; above it, the draws are distorted."""
MOST_ADAPTING = 0.02
"""The share of draws at which the step size may change, as it does where runs were joined."""
FAR_OUT = 2.5
"""A stationary first draw has no gradient this many times the largest of nine tenths of a run."""


def check_sampler(stats: xr.Dataset, gradient: Array | None, recoverable: bool) -> list[Finding]:
    """From the sampler's statistics, and the size of the first gradients.

    Divergences are ``recoverable`` if some fit is made to hold beyond the draws.
    """
    tuning = any(bool(stats[name].any()) for name in ("tune", "tuning") if name in stats)
    if "step_size_bar" in stats:
        tuning |= bool((abs(stats["step_size_bar"].diff("draw")) > 0).mean() > MOST_ADAPTING)
    if tuning or (gradient is not None and _starts_far_out(gradient)):
        return [Finding(Kind.WARM_UP, Effect.PLAIN)]
    share = divergent_share(stats)
    if share <= MOST_DIVERGENT:
        return []
    if recoverable:
        return [Finding(Kind.RECOVERED_DIVERGENCES, Effect.WIDER_ERROR, {"share": share})]
    return [Finding(Kind.DIVERGENCES, Effect.PLAIN, {"share": share})]


def divergent_share(stats: xr.Dataset) -> float:
    """Of the draws at which any step of a compound diverged."""
    if "diverging" not in stats:
        return 0.0
    return float((stats["diverging"] > 0).any(stats["diverging"].dims[2:]).mean())


def _starts_far_out(gradient: Array) -> bool:
    start = max(1, gradient.shape[1] // 10)
    typical = np.abs(gradient[:, start:]).mean((0, 1))
    size = np.abs(gradient) @ np.divide(1, typical, out=np.zeros_like(typical), where=typical > 0)
    return bool((size[:, 0] > FAR_OUT * size[:, start:].max()).mean() >= 0.5)
