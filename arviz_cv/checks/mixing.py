"""Chains that are stuck, or that disagree."""

from collections.abc import Sequence

import numpy as np
import scipy

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.sample.sample import Array
from arviz_cv.stein.variance.spectral import autocovariance, initial_sequence
from arviz_cv.threads import LIBRARIES

R_HAT = 1.1
"""Gelman and Rubin's limit. Below it, the errors' own allowance for chains that differ suffices."""
R_HAT_OF_SLOW_CHAINS = 1.5
"""The limit where slowness explains the difference, which control variates are there to remove."""
SUSPECTS = 4
"""R-hat is slow to compute, so only the coordinates that a screen ranks highest get it."""
FROZEN = 0.05
"""A chain is stuck if it has less than this share of the usual spread in some coordinate."""
APART = 3.0
"""Or it is apart if its median is so many interquartile ranges from that of the other chains."""


def strays(position: Array) -> Array:
    """Which chains are stuck or apart, if the chains disagree and those are at most half."""
    none = np.zeros(len(position), dtype=bool)
    some = position[:, :: -(-position.shape[1] // 100)]
    low, middle, high = np.quantile(some, [0.25, 0.5, 0.75], axis=1)
    usual = np.quantile(high - low, 0.5, axis=0, method="higher")
    found = (high - low < FROZEN * usual).any(1)
    if (~found).sum() > 2:
        found |= (np.abs(middle - np.median(middle[~found], axis=0)) > APART * usual).any(1)
    if not 0 < found.sum() <= len(found) / 2:
        return none
    return found if check_mixing(position, [""] * position.shape[2], range(len(found))) else none


def check_mixing(position: Array, labels: Sequence[str], chains: Sequence[object]) -> list[Finding]:
    """By ArviZ's R-hat."""
    for chain, coordinate in np.argwhere((position == position[:, :1]).all(1)):
        return [
            Finding(Kind.STUCK, Effect.PLAIN, {"chain": chains[chain], "label": labels[coordinate]})
        ]
    for coordinate, significant in _suspects(position):
        import arviz as az

        draws = np.asarray(position[..., coordinate], dtype=float)
        half = draws.shape[1] // 2
        draws = draws if len(draws) > 1 else np.stack([draws[0, :half], draws[0, -half:]])
        with LIBRARIES:
            rhat = float(az.rhat(draws))
        if not rhat <= (R_HAT if significant else R_HAT_OF_SLOW_CHAINS):
            return [Finding(Kind.R_HAT, Effect.PLAIN, {"label": labels[coordinate], "rhat": rhat})]
    return []


def _suspects(x: Array) -> list[tuple[int, bool]]:
    """The coordinates whose half chains differ most, and whether slowness fails to explain it."""
    half = x.shape[1] // 2
    halves = np.concatenate([x[:, :half], x[:, half : 2 * half]], dtype=float)
    halves -= halves.mean((0, 1))
    found = []
    for series in (halves, np.abs(halves)):
        between = series.mean(1).var(0, ddof=1)
        within = series.var(1).mean(0)
        ratio = between / np.maximum(within, 1e-20 * between + np.finfo(float).tiny)
        for i in np.argsort(-ratio)[:SUSPECTS]:
            if ratio[i] > 0.1:
                own = series[..., i] - series[..., i].mean(1, keepdims=True)
                variance, _ = initial_sequence(autocovariance(own), own.size)
                limit = scipy.special.chdtri(len(own) - 1, 1e-4 / x.shape[2]) / (len(own) - 1)
                found.append((int(i), bool(between[i] * half > 2 * limit * variance)))
    return found
