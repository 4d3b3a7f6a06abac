"""Uniform numbers from independently scrambled Sobol sets (Owen, 1997).

Each point is uniform, so a mean over them is unbiased. The points of one set are spread more evenly
than independent ones, and so depend on each other. The sets do not, so their spread is an error.
"""

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

SETS = 16
"""Their spread has 15 degrees of freedom, which widens a 95% interval by 9%."""
MOST_DIMENSIONS = 64
"""Beyond its first coordinates, a set of a few hundred is no more even than chance."""
BITS = 18
"""That are scrambled, which is slow. Within its cell a point is uniform."""


class SobolSets:
    """Point i belongs to the set i mod `SETS`, so any first few are spread over all sets alike."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self.dimension = dimension
        self.rng = rng
        self.taken = 0
        own = min(dimension, MOST_DIMENSIONS)
        self._engines = [
            scipy.stats.qmc.Sobol(own, bits=BITS, seed=each) for each in rng.spawn(SETS)
        ]
        self._made = np.empty((0, own))

    def take(self, count: int) -> tuple[Array, Array]:
        """The next points (coordinate, point), and the set of each."""
        places = self.taken + np.arange(count)
        self.taken += count
        while len(self._made) < self.taken:  # a set is balanced at each power of two
            more = max(len(self._made) // SETS, 32)
            sets = np.stack([engine.random(more) for engine in self._engines], axis=1)
            self._made = np.r_[self._made, sets.reshape(more * SETS, -1)]
        even = self._made[places].T
        even += 2.0**-BITS * self.rng.uniform(1e-9, 1 - 1e-9, even.shape)
        return np.r_[even, self.rng.random((self.dimension - len(even), count))], places % SETS
