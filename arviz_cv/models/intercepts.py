"""Undoing Bambi's shift of the intercept.

Bambi samples with centred predictors, and then stores the intercept of the uncentred ones. The
model no longer holds the predictors' means, but the recorded log density identifies them.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array
from arviz_cv.models.agreement import disagreement
from arviz_cv.models.density import Density

_MOST_UNKNOWNS = 300


@dataclass(frozen=True)
class Shear:
    """Adds a linear function of the slopes to the intercepts. Its Jacobian is 1."""

    intercepts: Array
    slopes: Array
    weights: Array

    def __call__(self, x: Array) -> Array:
        """The points (draw, coordinate) that the sampler saw."""
        moved = x.copy()
        moved[:, self.intercepts] += x[:, self.slopes] @ self.weights
        return moved


def candidates(shapes: Mapping[str, tuple[int, ...]]) -> tuple[Array, Array] | None:
    """The coordinates of the intercepts and common slopes, if the names look like Bambi's."""
    names = np.repeat(list(shapes), [int(np.prod(shape)) for shape in shapes.values()])
    common = np.array(["|" not in name and not name.endswith("__") for name in names])
    intercept = common & np.char.endswith(names, "Intercept")
    found = np.flatnonzero(intercept), np.flatnonzero(common & ~intercept)
    return found if 0 < len(found[0]) * len(found[1]) <= _MOST_UNKNOWNS else None


def find_shear(
    density: Density, x: Array, recorded: Array, intercepts: Array, slopes: Array
) -> Shear | None:
    """The shear under which the model best gives the recorded log density, if it needs one."""
    shape = len(slopes), len(intercepts)
    chosen = np.unique(np.linspace(0, len(x) - 1, 40 + 3 * shape[0] * shape[1]).astype(int))
    few, recorded = x[chosen], recorded[chosen]
    if not disagreement(density(few, {})[0], recorded) > 1e-3:
        return None

    def misfit(flat: Array, sign: int) -> Array:
        values = density(Shear(intercepts, slopes, flat.reshape(shape))(few), {})[0]
        left = np.nan_to_num(values - sign * recorded, nan=1e9, neginf=-1e9)
        return left - left.mean()

    def jacobian(flat: Array, sign: int) -> Array:
        score = density(Shear(intercepts, slopes, flat.reshape(shape))(few), {})[1]
        rows = (few[:, slopes, None] * score[:, None, intercepts]).reshape(len(few), -1)
        return np.nan_to_num(rows - rows.mean(0))

    centred = x - x.mean(0)  # centring the predictors makes the intercept nearly uncorrelated
    start = -np.linalg.lstsq(centred[:, slopes], centred[:, intercepts], rcond=None)[0].ravel()
    exact = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    for sign in (1, -1):  # NumPyro records the negative
        found = scipy.optimize.least_squares(
            misfit, start, jacobian, x_scale="jac", max_nfev=40, args=(sign,), **exact
        )
        if np.abs(found.fun).max() < 1e-2:
            return Shear(intercepts, slopes, found.x.reshape(shape))
    return None
