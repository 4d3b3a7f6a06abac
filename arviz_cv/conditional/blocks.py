"""Blocks of coordinates that do not interact, from the patterns that the model's graph proves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from arviz_cv.sample.sample import Array


@dataclass(frozen=True)
class Blocks:
    """Blocks of coordinates that interact only through the border."""

    members: Array
    """(block, place): coordinates, and -1 where a block is smaller than the largest."""
    border: Array

    @classmethod
    def of(cls, pattern: Any, coordinates: Array, largest: int) -> "Blocks":
        """The least connected coordinates join first, until a block is of the ``largest`` size."""
        linked = scipy.sparse.csr_array(pattern[coordinates][:, coordinates])
        neighbours = np.split(linked.indices, linked.indptr[1:-1])
        owner = np.full(len(coordinates), -1)
        blocks = dict[int, list[int]]()
        for i in np.argsort(np.diff(linked.indptr), kind="stable").tolist():
            touched = set(owner[neighbours[i]].tolist()) - {-1}
            if sum(len(blocks[block]) for block in touched) < largest:
                blocks[i] = [member for block in touched for member in blocks.pop(block)] + [i]
                owner[blocks[i]] = i
        members = np.full((len(blocks), max(map(len, blocks.values()), default=1)), -1)
        for row, block in zip(members, blocks.values(), strict=True):
            row[: len(block)] = coordinates[sorted(block)]
        return cls(members, coordinates[owner < 0])

    def touched_by(self, pattern: Any) -> Any:
        """Sparse (row, block), from a pattern (row, coordinate)."""
        block, place = np.nonzero(self.members >= 0)
        entries = np.ones(len(block), dtype=bool), (self.members[block, place], block)
        return (
            pattern @ scipy.sparse.csr_array(entries, (pattern.shape[1], len(self.members)))
        ).tocsr()


def colouring(pattern: Any) -> Array:
    """Greedy colours for the columns, such that no row has two of one colour."""
    pattern = scipy.sparse.csr_array(pattern)
    shared = pattern[np.diff(pattern.indptr) > 1]
    conflicts = (shared.T @ shared).tocsr()
    colours = np.where(np.diff(conflicts.indptr) > 0, -1, 0)
    for column in np.flatnonzero(colours < 0):
        others = conflicts.indices[conflicts.indptr[column] : conflicts.indptr[column + 1]]
        used = set(colours[others].tolist())
        colours[column] = next(colour for colour in range(len(used) + 1) if colour not in used)
    return colours
