"""Screens for chains that disagree, and for a start that has not been forgotten."""

import numpy as np
import scipy

from arviz_cv.core.sample import Array
from arviz_cv.core.spectral import autocovariance, initial_sequence

SUSPECTS = 4


def suspects(x: Array) -> list[tuple[int, bool]]:
    """The coordinates whose half chains differ most, in level or spread.

    Each comes with whether the difference is beyond what the chains' own slowness explains.
    """
    half = x.shape[1] // 2
    halves = np.concatenate([x[:, :half], x[:, half : 2 * half]], dtype=float)
    halves -= halves.mean((0, 1))
    found = []
    for series in (halves, np.abs(halves)):
        between, within = series.mean(1).var(0, ddof=1), series.var(1).mean(0)
        ratio = between / np.maximum(within, 1e-20 * between + np.finfo(float).tiny)
        for i in np.argsort(-ratio)[:SUSPECTS]:
            if ratio[i] > 0.1:
                own = series[..., i] - series[..., i].mean(1, keepdims=True)
                variance, _ = initial_sequence(autocovariance(own), own.size)
                limit = scipy.special.chdtri(len(own) - 1, 1e-4 / x.shape[2]) / (len(own) - 1)
                found.append((int(i), bool(between[i] * half > 2 * limit * variance)))
    return found


def starts_far_out(gradient: Array) -> bool:
    """Whether the chains begin where the gradient is far larger than it ever is later."""
    start = max(1, gradient.shape[1] // 10)
    typical = np.abs(gradient[:, start:]).mean((0, 1))
    size = np.abs(gradient) @ np.divide(1, typical, out=np.zeros_like(typical), where=typical > 0)
    far = size[:, 0] > 2.5 * size[:, start:].max()
    return bool(far.mean() >= 0.5)
