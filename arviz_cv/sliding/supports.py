"""The support of each target: the image of the unconstrained space under the model's transforms."""

from collections.abc import Callable

import numpy as np

from arviz_cv.sample.sample import Array

_STRETCHES = np.r_[np.full(96, 40.0), np.geomspace(40, 1e6, 32)]
"""At 40 the logistic function is 1 in double precision, and nothing has overflowed yet."""
_LEVEL = 1e-9
"""In sd: a function that comes this near one value in several places has levelled off."""


def supports(function: Callable[[Array], Array], x: Array) -> Array:
    """(target, lower or upper), from draws (coordinate, draw). An end is infinite if it has none.

    The transforms are followed to the ends of the line, in many directions at once. A bound is a
    value at which a target levels off there. A sum or a ratio of many may reach its bound in none
    of those directions, so 0 and ±1 also count if nothing passes them.
    """
    normal = np.random.default_rng(0).standard_normal((len(x), len(_STRETCHES)))
    far = x.mean(1, keepdims=True) + normal * _STRETCHES * np.maximum(x.std(1, keepdims=True), 1)
    seen = function(x)
    ends = function(far)
    slack = _LEVEL * seen.std(1)
    low, high = (side * _least(side * ends, side * seen, slack) for side in (1, -1))
    every = np.c_[ends, seen]
    low = np.where(np.isinf(low) & ~(every < 0).any(1), 0, low)
    return np.c_[low, high] + 0.0


def _least(ends: Array, seen: Array, slack: Array) -> Array:
    least = np.fmin(np.fmin.reduce(ends, axis=1), seen.min(1))
    level = ends <= (least + slack)[:, None]
    reached = np.sort(np.where(level, ends, np.inf), axis=1)[
        range(len(ends)), level.sum(1) // 2 - 1
    ]
    found = np.where((level.sum(1) > 2) & np.isfinite(least), reached, -np.inf)
    found = np.where(np.abs(found - found.round()) <= slack, found.round(), found)
    return np.where(np.isinf(found) & (least >= -1 - 1e-12) & (least < -0.9), -1, found)
