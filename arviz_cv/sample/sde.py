"""The Euler chain of a stochastic differential equation, with the noise that drove it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.sample import Array


def euler_chain(
    drift: Callable[[Any], Any],
    diffusion: Any,
    start: Array,
    step_size: float,
    steps: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The record of one chain, as `arviz_cv.sample.transitions` reads it."""
    size = start.size
    scale = np.sqrt(step_size)

    def coefficients(x: Array) -> tuple[Array, Array]:
        point = x.reshape(start.shape).copy()[()]
        pull = np.asarray(drift(point), dtype=float).ravel()
        if pull.size != size:
            raise ControlVariateError(
                f"drift gave {pull.size} values for a state of {size}. Return one for each."
            )
        return pull, _matrix(diffusion(point), size) if callable(diffusion) else constant

    constant = np.empty(0) if callable(diffusion) else _matrix(diffusion, size)
    x = start.ravel()
    pull, root = coefficients(x)
    noise = rng.standard_normal((steps, root.shape[1]))
    record = {name: np.empty((steps, size)) for name in ("position", "drift", "kick")}
    if callable(diffusion):
        record["diffusion"] = np.empty((steps, *root.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for i in range(steps):
            record["kick"][i] = kick = scale * (root @ noise[i])
            record["position"][i] = x = x + step_size * pull + kick
            if not np.abs(x).max() < 1e100:
                raise ControlVariateError(
                    f"The chain blew up at step {i + 1} with step_size={step_size:g}. "
                    "Use a smaller step_size, and check that the drift pulls the state back."
                )
            pull, root = coefficients(x)
            record["drift"][i] = pull
            if callable(diffusion):
                record["diffusion"][i] = root
    return record | {"noise": noise}


def _matrix(diffusion: Any, size: int) -> Array:
    root = np.asarray(diffusion, dtype=float)
    if root.ndim == 0 or root.shape == (size,):
        root = np.eye(size) * root
    if root.ndim != 2 or len(root) != size or not np.isfinite(root).all():
        raise ControlVariateError(
            f"diffusion has shape {root.shape}, or is not finite, for a state of {size}. Pass a "
            "number, one for each coordinate, or a matrix with a row for each."
        )
    return root
