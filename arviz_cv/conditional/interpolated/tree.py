"""An elimination tree, numbered by depth.

A triangular root of the covariance has entries only where a coordinate meets its ancestors, and
systems with that root are solved one depth at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_cv.sample.sample import Array


@dataclass(frozen=True)
class Tree:
    """Coordinates are numbered by depth, from the roots down."""

    parent: Array
    depth: Array

    @cached_property
    def paths(self) -> list[Array]:
        """For each depth, (coordinate, depth + 1): its ancestors from the root, and itself."""
        paths = [np.flatnonzero(self.depth == 0)[:, None]]
        start = 0
        for depth in range(1, self.depth[-1] + 1):
            level = np.arange(*np.searchsorted(self.depth, [depth, depth + 1]))
            paths.append(np.column_stack([paths[-1][self.parent[level] - start], level]))
            start = level[0]
        return paths

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The row and column of each place in the root, row by row."""
        rows = np.repeat(np.arange(len(self.depth)), self.depth + 1)
        return rows, np.concatenate([path.ravel() for path in self.paths])

    @cached_property
    def diagonal(self) -> Array:
        """Which of the entries are on the diagonal."""
        return np.cumsum(self.depth + 1) - 1

    def levels(self) -> Iterator[tuple[slice, Array, slice]]:
        """For each depth: its coordinates, their paths, and their entries."""
        start = 0
        for path in self.paths:
            yield slice(path[0, -1], path[-1, -1] + 1), path, slice(start, start + path.size)
            start += path.size
