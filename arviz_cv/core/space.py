"""What a basis may know of the draws before any fold is held out. It sees no target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_cv.core.sample import Array, Sample


@dataclass(frozen=True)
class Space:
    """The coordinates that the draws live in."""

    pilot: Sample
    draws: int
    """The number of draws in all chains, before thinning."""
    fixed: int = 0
    """How many leading coordinates no field may move, being discrete or cut by a wall."""
    seed: int = 0

    @property
    def dimension(self) -> int:
        """The number of coordinates, fixed ones included."""
        return int(self.pilot.fields["position"].shape[2])

    @property
    def training_draws(self) -> int:
        """About how many draws a cross-fit sees."""
        return 3 * self.draws // 4

    @cached_property
    def points(self) -> Array:
        """The pilot's positions, (draw, coordinate)."""
        return np.asarray(self.pilot.fields["position"], dtype=float).reshape(-1, self.dimension)
