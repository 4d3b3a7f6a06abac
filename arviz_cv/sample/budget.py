"""What a reported error is made of. ``docs/mathematics.md`` lists the same parts."""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.error_constants import CHANCE_GAP, LARGEST_GAIN, RIVAL_SHARE
from arviz_cv.sample.sample import Array


class ErrorBudget(NamedTuple):
    """The parts of an error, in the estimate's units. All but the first are bounds."""

    sampling: Array | float
    """The spread of the residual over the draws or the points."""
    rival: Array | float = 0.0
    """The distance to another estimate, where chance cannot explain it."""
    basis: Array | float = 0.0
    """A bias that the control variates are known to leave, as where they extrapolate."""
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
    return np.where(distance > CHANCE_GAP * error, RIVAL_SHARE * distance, 0)


def floored(error: Array, plain: Array) -> tuple[Array, Array]:
    """An error as it is reported, and the variance reduction factor that goes with it."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        gain = np.minimum((plain / error) ** 2, LARGEST_GAIN)
    return np.maximum(error, plain / LARGEST_GAIN**0.5), gain


def mostly_a_bound(error: Array, measured: Array, gain: Array) -> Array:
    """Where what was ``measured`` is under half of an error that is above the floor."""
    return (error > 2 * measured) & (gain < LARGEST_GAIN)
