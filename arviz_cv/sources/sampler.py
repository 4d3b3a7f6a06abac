"""Positions and gradients that the sampler stored: ours always do, and nutpie on request."""

from typing import Any

import numpy as np

from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.store.lazy import compute
from arviz_cv.store.sampler_stats import SamplerStats


def sampler_gradients(stats: SamplerStats, x: Array, seen: Any) -> tuple[Any, Any] | None:
    """Them in the model's order of coordinates, if they are at ``x`` on the draws ``seen``."""
    name = "position" if stats.has_gradient else "unconstrained_draw"
    if not {name, "gradient"} <= set(stats.data.data_vars):
        return None
    position = stats[name]
    gradient = stats["gradient"]
    if position.shape != gradient.shape or position.shape[2:] != x.shape[1:]:
        return None
    theirs = compute(position[seen])[0].reshape(x.shape)
    order = np.empty(x.shape[1], dtype=int)
    order[np.argsort(x.mean(0))] = np.argsort(theirs.mean(0))
    if not (np.abs(theirs[:, order] - x) <= 1e-6 * (spread(x) + np.abs(x))).all():
        return None
    if (np.diff(order) == 1).all():
        return position, gradient
    return position[..., order], gradient[..., order]
