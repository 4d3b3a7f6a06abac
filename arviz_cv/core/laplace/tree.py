"""An elimination tree: given its ancestors, a coordinate is independent of all but its own heirs.

One structure serves three ends. Coordinates of one depth can move together to give the Hessian in
as many gradients as the tree is high. A triangular root of the covariance has entries only where a
coordinate meets its ancestors. And systems with that root are solved one depth at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array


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


def eliminate(pattern: scipy.sparse.csr_array) -> tuple[Array, Tree]:
    """An order of the coordinates, and a low tree in that order, for a Hessian's pattern.

    Each round removes at once all coordinates with fewer neighbours than any of their neighbours.
    That takes all groups of a hierarchy in one round, and a third of a random walk.
    """
    count = pattern.shape[0]
    left = np.arange(count)
    rng = np.random.default_rng(0)
    rounds = []
    graph = pattern + scipy.sparse.eye_array(count, dtype=bool, format="csr")
    while graph.nnz < 0.6 * len(left) ** 2:
        rank = np.diff(graph.indptr) + rng.random(len(left))
        going = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]) == rank
        links = graph[going][:, ~going]
        rounds.append((left[going], links, left[~going]))
        left = left[~going]
        graph = (graph[~going][:, ~going] + links.T @ links).tocsr()
    parent = np.full(count, -1)
    depth = np.zeros(count, dtype=int)
    parent[left[1:]] = left[:-1]
    depth[left] = np.arange(len(left))
    for gone, links, staying in reversed(rounds):  # its neighbours then all lie on one path
        linked = np.diff(links.indptr) > 0
        near = staying[links.indices]
        deepest = np.maximum.reduceat(depth[near] * count + near, links.indptr[:-1][linked])
        depth[gone[linked]] = deepest // count + 1
        parent[gone[linked]] = deepest % count
    order = np.argsort(depth, kind="stable")
    return order, Tree(np.argsort(order)[parent[order]], depth[order])
