"""What a reported error is made of. ``docs/mathematics.md`` lists the same parts."""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.sample import Array

LARGEST_GAIN = 1e6
"""Derived. No error is reported below a thousandth of the plain one. Below that lie a model's own
constants in single precision, and mass too rare for any sample to show."""
_CHANCE = 2.8
"""Derived. A normal deviate passes this once in 200 times."""
DISAGREEMENT = 6.0
"""Derived. In errors, which chance passes for one entry in a hundred million."""
RIVAL_SHARE = 0.6
"""Derived. Above 1 / 1.96, the 95% interval holds the rival's estimate."""


class ErrorBudget(NamedTuple):
    """The parts of an error, in the estimate's units. All but the first are bounds."""

    sampling: Array | float
    """The spread of the residual over the draws or the points."""
    rival: Array | float = 0.0
    """The distance to another estimate, where chance cannot explain it."""
    basis: Array | float = 0.0
    """A bias that the columns are known to leave, as where they extrapolate."""
    numerical: Array | float = 0.0
    """Rounding, interpolation, an untested last step, or an edge that lies between two draws."""
    walls: Array | float = 0.0
    """The flux through a wall too far out to be worth holding a coordinate still for."""
    missed_mass: Array | float = 0.0
    """From the part of the posterior that no draw or point has seen."""
    failed_mass: Array | float = 0.0
    """From the part where the model cannot be evaluated."""

    def stacked(self) -> Array:
        """As (part, ...)."""
        return np.abs(np.broadcast_arrays(*self))

    @property
    def total(self) -> Array:
        """The parts are taken to be independent."""
        total = np.asarray(self.sampling, dtype=float)
        for part in self[1:]:
            total = np.hypot(total, part)
        return total


def rival_part(error: Array, distance: Array) -> Array:
    """What an error needs, to span the distance to a rival estimate."""
    return np.where(distance > _CHANCE * error, RIVAL_SHARE * distance, 0)


def floored(error: Array, plain: Array) -> tuple[Array, Array]:
    """An error as it is reported, and the variance reduction factor that goes with it."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        gain = np.minimum((plain / error) ** 2, LARGEST_GAIN)
    return np.maximum(error, plain / LARGEST_GAIN**0.5), gain


def mostly_a_bound(error: Array, measured: Array, gain: Array) -> Array:
    """Where what was ``measured`` is under half of an error that is above the floor."""
    return (error > 2 * measured) & (gain < LARGEST_GAIN)
