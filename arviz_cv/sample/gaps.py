"""Empty stretches between modes, across which the gradient says nothing of the modes' weights."""

import numpy as np

from arviz_cv.sample.frames import whitening_frame
from arviz_cv.sample.sample import Rows

_WIDEST = 2.5
"""How far the log density may fall, at the slope on its edges, over an empty stretch."""


def has_gap(rows: Rows) -> bool:
    """Whether, along some whitened axis or diagonal, no draw lies in a valley between others."""
    y, u = whitening_frame(rows["position"])(rows)
    dimension = min(len(y), 8)
    axes = np.eye(len(y))
    pairs = [(i, j, sign) for i in range(dimension) for j in range(i) for sign in (1, -1)]
    axes = np.vstack([axes, *((axes[i] + sign * axes[j]) / 2**0.5 for i, j, sign in pairs)])
    order = np.argsort(axes @ y, axis=1)[:, y.shape[1] // 100 : y.shape[1] - y.shape[1] // 100]
    along, slope = (np.take_along_axis(axes @ a, order, axis=1) for a in (y, u))
    fall = np.diff(along, axis=1) * np.diff(slope, axis=1) / 2
    return bool(fall.max() > _WIDEST)
