"""Whether a model is the one that was sampled."""

from collections.abc import Mapping

import numpy as np

from arviz_cv.model.density import Density
from arviz_cv.sample.sample import Array


def disagreement(values: Array, recorded: Array, slack: Array | float = 0.0) -> float:
    """How much two log densities differ over the draws, beyond a constant, a sign and a slack."""
    return min(_spread(values - sign * recorded, slack) for sign in (1, -1))


def signed(values: Array, recorded: Array) -> int:
    """1, or -1 if a sampler has recorded the potential energy."""
    return 1 if _spread(values - recorded, 0.0) <= _spread(values + recorded, 0.0) else -1


def _spread(difference: Array, slack: Array | float) -> float:
    usable = np.isfinite(difference)
    if not usable.any():
        return np.inf
    off = np.maximum(np.abs(difference - np.median(difference[usable])) - slack, 0)[usable]
    return float(max(np.median(off), np.quantile(off, 0.995) / 100))  # a changed tail moves few


def rounding_noise(
    density: Density, x: Array, discrete: Mapping[str, Array], epsilon: float
) -> float:
    """How much the log density changes when the draws change in their last digits."""
    chosen = np.linspace(0, len(x) - 1, 12).astype(int)
    held = {name: value[chosen] for name, value in discrete.items()}
    jitter = np.random.default_rng(0).choice([-4, 4], x[chosen].shape) * epsilon
    size = np.abs(x[chosen]) + np.minimum(1, 1e3 * x.std(0))  # a log or logit has absolute error
    before, after = (density(x[chosen] + s * size, held)[0] for s in (0, jitter))
    return float(np.abs(after - before).mean() + epsilon * np.abs(before).mean())
