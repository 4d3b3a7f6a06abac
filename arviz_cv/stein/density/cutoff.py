"""A factor that falls to zero at the edge of the draws, and so at any wall that bounds them."""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

LEAST_RATE = 2.0
"""Per standard deviation: how fast the factor rises from a wall that lies in the bulk."""
CROWDED = 0.3
"""At a wall, the outermost hundredth of the draws spans less than this. In a normal tail, 1.2."""
MOST_FOR_HULL = 4
"""Up to this dimension the hull's faces are few enough to try all. They follow a curved wall."""
_SEARCHED = 3000
"""The draws among which the edge is sought."""


@dataclass(frozen=True)
class Cutoff:
    """1 - exp(-g), where g is the rise of a normal's log density from some planes and a sphere.

    A normal times this is the normal less its value at the edge. That has the normal's own slope,
    so the control variates of constant fields lose nothing on the way out.
    """

    normals: Array
    limits: Array
    radius: float

    @classmethod
    def around(cls, y: Array, axes: Array) -> "Cutoff":
        """For whitened draws (coordinate, draw). ``axes`` are those of the model's coordinates."""
        rng = np.random.default_rng(0)
        dimension = len(y)
        normals = _unit(np.concatenate([axes, -axes]))
        if dimension > 1:
            some = y[:, :: -(-y.shape[1] // _SEARCHED)]
            trials = _unit(rng.standard_normal((40 * min(dimension, 5), dimension)))
            faces = _nearest_faces(some, np.concatenate([normals, trials[:30]]))
            if dimension <= MOST_FOR_HULL:
                trials = scipy.spatial.ConvexHull(some.T, qhull_options="QJ").equations[:, :-1]
            others = np.concatenate([faces, trials])
            rank = some.shape[1] // 100 + dimension
            along = -np.partition(-(others @ some), rank, axis=1)
            walls = along.max(1) - along[:, rank] < CROWDED
            # The nearest slanted face counts as a wall even if the draws do not crowd there.
            slanted = (faces @ normals.T).max(1) < 0.98
            walls[np.where(slanted, along[: len(faces)].max(1), np.inf).argmin()] = True
            normals = np.concatenate([normals, others[walls]])
        return cls(normals, (normals @ y).max(1), float(np.linalg.norm(y, axis=0).max()))

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """The factor at points (coordinate, point), and where it is not 0 its log's gradient."""
        length = np.linalg.norm(y, axis=0)
        points = np.arange(y.shape[1])
        limits = np.r_[self.limits, self.radius][:, None]
        distances = limits - np.vstack([self.normals @ y, length])
        rates = np.maximum(limits - distances / 2, LEAST_RATE)
        nearest = (distances * rates).argmin(0)
        distance = distances[nearest, points]
        rate = rates[nearest, points]
        planes = self.normals.take(nearest, axis=0, mode="clip").T
        outward = np.where(nearest == len(self.limits), y / np.maximum(length, 1e-300), planes)
        inside = distance > 1e-9  # a draw that set a limit lies on it, up to rounding
        rise = np.where(inside, distance * rate, np.inf)
        slope = (rate - distance / 2 * (rate > LEAST_RATE)) * np.exp(-rise)
        factor = -np.expm1(-rise)
        return factor * inside, -outward * slope / factor


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _nearest_faces(y: Array, normals: Array) -> Array:
    """Turn planes so that they pass ever closer to the centre, with all draws on one side."""
    y = y.astype(np.float32)
    normals = normals.astype(np.float32)
    for sharpness in np.geomspace(2, 60, 36).tolist():
        pull = scipy.special.softmax(sharpness * (normals @ y), axis=1) @ y.T
        pull -= normals * (pull * normals).sum(1, keepdims=True)
        normals = _unit(normals - min(0.5, 0.8 / sharpness) * pull)
    return normals.astype(float)
