"""A factor that falls to zero at the edge of the draws, and so at any wall that bounds them."""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array

RAMP = 1.0
"""The width of the fall, in standard deviations. Its slope adds variance, and so does its mass."""
CROWDED = 0.3
"""At a wall, the outermost hundredth of the draws spans less than this. In a normal tail, 1.2."""
NEAREST = 2
"""So many of the hull's nearest faces count as walls even if the draws do not crowd there."""
_SEARCHED = 3000


@dataclass(frozen=True)
class Cutoff:
    """t (2 - t), where t is the distance in ramps to the nearest of some planes and a sphere."""

    normals: Array
    limits: Array
    radius: float

    @classmethod
    def around(cls, y: Array, axes: Array) -> "Cutoff":
        """For whitened draws (coordinate, draw). ``axes`` are those of the model's coordinates."""
        rng, dimension = np.random.default_rng(0), len(y)
        normals = _unit(np.concatenate([axes, -axes]))
        if dimension > 1:
            some = y[:, :: -(-y.shape[1] // _SEARCHED)]
            trials = _unit(rng.standard_normal((40 * min(dimension, 5), dimension)))
            faces = _nearest_faces(some, np.concatenate([normals, trials[:30]]))
            others = np.concatenate([faces, trials])
            rank = some.shape[1] // 100 + dimension
            along = -np.partition(-(others @ some), rank, axis=1)
            walls = along.max(1) - along[:, rank] < CROWDED
            known = normals
            for i in np.argsort(along[: len(faces)].max(1)):
                if len(known) < len(normals) + NEAREST and (known @ faces[i]).max() < 0.98:
                    walls[i], known = True, np.vstack([known, faces[i]])
            normals = np.concatenate([normals, others[walls]])
        return cls(normals, (normals @ y).max(1), float(np.linalg.norm(y, axis=0).max()))

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """The factor at points (coordinate, point), and where it is not 0 its log's gradient."""
        distances = self.limits[:, None] - self.normals @ y
        nearest, length = distances.argmin(0), np.linalg.norm(y, axis=0)
        plane, sphere = distances.min(0), self.radius - length
        outward = np.where(sphere < plane, y / np.maximum(length, 1e-300), self.normals[nearest].T)
        t = (np.minimum(plane, sphere) / RAMP).clip(0, 1)
        t = np.where(t > 1e-9, t, 0)  # a draw that set a limit lies on it, up to rounding
        factor = t * (2 - t)
        return factor, outward * (2 * t - 2) / RAMP / np.where(t > 0, factor, np.inf)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _nearest_faces(y: Array, normals: Array) -> Array:
    """Turn planes so that they pass ever closer to the centre, with all draws on one side."""
    y, normals = y.astype(np.float32), normals.astype(np.float32)
    for sharpness in np.geomspace(2, 60, 36).tolist():
        pull = scipy.special.softmax(sharpness * (normals @ y), axis=1) @ y.T
        pull -= normals * (pull * normals).sum(1, keepdims=True)
        normals = _unit(normals - min(0.5, 0.8 / sharpness) * pull)
    return normals.astype(float)
