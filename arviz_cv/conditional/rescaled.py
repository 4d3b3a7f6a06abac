"""A model in which some positive latent variables are on their own scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_cv.conditional.integrals import Joint, Quantities
from arviz_cv.conditional.newton import Start
from arviz_cv.sample.own_scale import OwnScale
from arviz_cv.sample.sample import Array

KNEE = 0.3
"""In sd given the hyperparameters. A sharper one makes the score large at the bound."""


def own_scale(x: Array, hypers: Array, positive: Array) -> OwnScale:
    """For the coordinates that are ``positive`` variables' logs, from draws (coordinate, draw)."""
    y = np.exp(x[positive])
    left = y - np.exp(Start.of(x, hypers)(x[hypers])[positive])
    sd = np.subtract(*np.quantile(left, [0.75, 0.25], axis=1)) / 1.349
    return OwnScale(positive, KNEE * np.where(sd > 0, sd, y.std(1)))


@dataclass(frozen=True)
class RescaledJoint:
    """As much of a `Joint` as a conditional normal needs."""

    joint: Joint
    scale: OwnScale

    @property
    def cost(self) -> float:
        """Of a gradient at one point, in additions."""
        return self.joint.cost + 150 * len(self.scale.knees)

    def __call__(self, v: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        values, score = self.joint(self.scale.outward(v))
        return values + self.scale.log_jacobian(v), self.scale.score(v, score)

    def gradient(self, v: Array) -> Array:
        """The gradient alone."""
        return self.scale.score(v, self.joint.gradient(self.scale.outward(v)))

    def along(self, coordinates: Array) -> "RescaledJoint":
        """The same, but that its gradient may be wrong along any other coordinates."""
        return RescaledJoint(self.joint.along(coordinates), self.scale)


@dataclass(frozen=True)
class RescaledQuantities:
    """The same `Quantities`."""

    quantities: Quantities
    scale: OwnScale

    def __getattr__(self, name: str) -> Any:
        return getattr(self.quantities, name)

    def __call__(self, v: Array) -> Array:
        """η."""
        return self.quantities(self.scale.outward(v))
