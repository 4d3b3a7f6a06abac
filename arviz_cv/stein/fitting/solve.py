"""Normal equations, solved for all targets and all nested sizes from one factorisation."""

from collections.abc import Sequence

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

JITTER = 1e-13
"""The least ridge, relative to a control variate's size. It makes collinear control variates
harmless."""


def cholesky(gram: Array, ridge: Array | float) -> Array:
    """The lower factor of gram + ridge, with more ridge if rounding has left it indefinite."""
    diagonal = np.arange(gram.shape[-1])
    for least in JITTER * 100.0 ** np.arange(7):
        shifted = gram.copy()
        shifted[..., diagonal, diagonal] += np.maximum(ridge, least)
        try:
            return np.linalg.cholesky(shifted)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The Gram matrix of the basis is not finite.")


def inverse_norms(squares: Array) -> Array:
    """1 / √squares, and 0 for a control variate that is all zero."""
    return np.divide(1, np.sqrt(np.abs(squares)), out=np.zeros_like(squares), where=squares > 0)


def solve_nested(
    gram: Array,
    cross: Array,
    sizes: Sequence[int],
    ridge: Array | float = 0.0,
    squares: Array | None = None,
) -> Array:
    """Coefficients (size, target, variate) on the first ``size`` control variates, for each size.

    Control variates are scaled by their sums of ``squares``. Taking those before centring lets the
    ridge remove a constant control variate, which centring leaves as rounding noise.
    """
    scale = inverse_norms(np.diag(gram) if squares is None else squares)
    lower = cholesky(gram * scale * scale[:, None], ridge)
    solve = scipy.linalg.solve_triangular
    scores = solve(lower.T, cross * scale[:, None], trans="T", check_finite=False)
    masked = np.zeros((len(sizes), cross.shape[1], len(gram)))
    for k, size in enumerate(sizes):
        masked[k, :, :size] = scores[:size].T
    solved = solve(lower.T, masked.reshape(-1, len(gram)).T, check_finite=False)
    return solved.T.reshape(masked.shape) * scale


def regress(columns: Array, targets: Array, ridge: float = 0.0) -> Array:
    """Least squares coefficients (target, variate) for series with draws last."""
    return solve_nested(columns @ columns.T, columns @ targets.T, [len(columns)], ridge)[0]


def regress_each(features: Array, targets: Array) -> tuple[Array, Array]:
    """Each target on features of its own, (target, feature, draw). Also the mean square left."""
    norms = np.linalg.norm(features, axis=2, keepdims=True) + 1e-300
    unit = features / norms
    theta = np.zeros(norms.shape)
    left = targets[..., None]
    gram = unit @ unit.swapaxes(1, 2) + JITTER * np.eye(features.shape[1])
    for _ in range(2):  # the second round mends what the ridge and rounding cost
        step = np.linalg.solve(gram, unit @ left)
        theta = theta + step
        left = left - unit.swapaxes(1, 2) @ step
    return (theta / norms)[..., 0], (left**2).mean((1, 2))
