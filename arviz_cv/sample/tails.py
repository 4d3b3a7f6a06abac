"""How heavy the tails of the draws are, and what that leaves of a polynomial's order."""

import numpy as np

from arviz_cv.sample.sample import Array

HIGHEST_ORDER = 6
"""However light the tails are."""


def tail_index(x: Array) -> Array:
    """A cautious Hill estimate of k for each coordinate: moments exist below order 1 / k."""
    size = np.abs(x - np.median(x[:, :: max(1, x.shape[1] // 50)], axis=(0, 1)))
    size = np.ascontiguousarray(size.reshape(-1, x.shape[2]).T)
    count = int(1.5 * size.shape[1] ** 0.5)
    size.partition(-count - 1, axis=1)
    threshold = size[:, -count - 1, None]
    top = size[:, -count:]
    ratios = np.divide(top, threshold, out=np.ones_like(top), where=threshold > 0)
    return np.log(ratios).mean(1) * (1 - count**-0.5)


def is_share(values: Array) -> Array:
    """Which entries, along the last axis, stay between 0 and 1. They have all their moments."""
    flat = values.reshape(-1, values.shape[-1])
    return (flat.min(0) >= 0) & (flat.max(0) <= 1)


def safe_order(position: Array, lenient: bool = False) -> int:
    """The highest order whose variates have a variance. In a power tail they grow as x^(p - 2).

    An exponential tail looks like a mild power tail. ``lenient`` gives it the benefit of the doubt.
    """
    k = float(tail_index(position).max(initial=0.0)) * (0.7 if lenient else 1)
    return min(HIGHEST_ORDER, int(2 + 0.5 / max(k, 0.01)))
