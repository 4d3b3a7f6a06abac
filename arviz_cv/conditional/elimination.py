"""The order in which the latent variables z are eliminated from their sparse precision.

Each round removes at once all coordinates with fewer neighbours than any of their neighbours
(Liu's multiple minimum degree, 1985). That takes all groups of a hierarchy in one round, and a
third of a random walk. What is left once the graph is dense is the trunk.

A coordinate's parent is the first of its neighbours to go after it. Given its ancestors in that
elimination tree, it is independent of all but its own heirs. So coordinates of one depth can move
together, and a Hessian takes as many gradients as the tree is high.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

DENSE = 0.6
"""With this share of its entries filled, a graph is left to LAPACK."""


class Sums(NamedTuple):
    """Adds up the rows of an array that belong to the same place."""

    places: Array
    matrix: Any

    @classmethod
    def onto(cls, places: Array) -> "Sums":
        """For the place of each row."""
        distinct, which = np.unique(places, return_inverse=True)
        ones = np.ones(len(places)), which, np.arange(len(places) + 1)
        return cls(distinct, scipy.sparse.csc_array(ones, (len(distinct), len(places))).tocsr())

    def __call__(self, rows: Array) -> Array:
        """One row for each of the ``places``."""
        sums = self.matrix @ rows.reshape(len(rows), -1)
        return sums.reshape(len(sums), *rows.shape[1:])


class Round(NamedTuple):
    """The links from the places that go together to later ones outside the trunk."""

    links: slice
    """Among those of all rounds."""
    heirs: Array
    ancestors: Array
    """The two ends of each."""
    by_heir: Sums
    by_ancestor: Sums
    pairs: Array
    """(2, pair): links from one heir, whose product changes the precision of their ancestors."""
    by_entry: Sums
    """The entry that each pair changes, among the diagonal and then all links."""


@dataclass(frozen=True)
class Elimination:
    """Places are numbered in the order in which they go. The trunk comes last."""

    coordinates: Array
    """The coordinate at each place. It is -1 at a place that only pads a smaller block."""
    edges: Array
    """Where each round begins, and then the trunk."""
    links: Any
    """Sparse (place outside the trunk, later place), with all fill."""

    @classmethod
    def of(cls, pattern: Any, coordinates: Array) -> "Elimination":
        """Of some coordinates, for the pattern of the Hessian."""
        left = coordinates
        graph = _with_diagonal(pattern[left][:, left])
        rng = np.random.default_rng(0)
        rounds = []
        while graph.nnz < DENSE * len(left) ** 2:
            rank = np.diff(graph.indptr) + rng.random(len(left))
            going = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]) == rank
            rounds.append(left[going])
            left = left[~going]
            graph = _without(graph, going)[1]
        order = np.concatenate([*rounds, left[::-1]])
        return cls._in_order(pattern[order][:, order], order, [len(each) for each in rounds])

    @classmethod
    def of_blocks(cls, members: Array) -> "Elimination":
        """Of independent blocks (block, member). Each round takes one member of every block."""
        count, size = members.shape
        pattern = scipy.sparse.kron(np.ones((size, size)), scipy.sparse.eye_array(count))
        return cls._in_order(pattern, members.T.ravel(), [count] * size)

    @classmethod
    def _in_order(cls, pattern: Any, coordinates: Array, sizes: list[int]) -> "Elimination":
        graph = _with_diagonal(pattern)
        edges = np.cumsum([0, *sizes])
        found = [scipy.sparse.csr_array((0, len(coordinates)), dtype=bool)]
        for size, end in zip(sizes, edges[1:], strict=True):
            links, graph = _without(graph, np.arange(graph.shape[0]) < size)
            own = links.data, links.indices + end, links.indptr
            found.append(scipy.sparse.csr_array(own, (size, len(coordinates))))
        links = scipy.sparse.vstack(found, format="csr")
        links.sort_indices()
        return cls(coordinates, edges, links)

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def sparse(self) -> int:
        """The number of places outside the trunk."""
        return int(self.edges[-1])

    @cached_property
    def real(self) -> Array:
        """The places that are coordinates, from the top of the tree down."""
        return np.flatnonzero(self.coordinates >= 0)[::-1]

    @cached_property
    def parent(self) -> Array:
        """-1 at the top."""
        parent = np.r_[1 : len(self), -1]
        starts = self.links.indptr
        parent[: self.sparse] = np.where(
            np.diff(starts), np.r_[self.links.indices, 0][starts[:-1]], -1
        )
        return parent

    def _summed(self, own: Array) -> Array:
        """Over each place and all its ancestors."""
        total = np.r_[own[: self.sparse], own[self.sparse :][::-1].cumsum()[::-1], 0]
        for start, end in reversed(list(pairwise(self.edges))):
            total[start:end] += total[self.parent[start:end]]
        return total[:-1]

    @cached_property
    def depth(self) -> Array:
        """The number of ancestors."""
        return self._summed(np.ones(len(self), dtype=int)) - 1

    @cached_property
    def reach(self) -> Array:
        """How many of those, with the place itself, are in the trunk."""
        return self._summed(1 * (np.arange(len(self)) >= self.sparse))

    @cached_property
    def axes(self) -> Array:
        """(place, depth): unit moves of all places of one depth."""
        return self.moves(self.depth)

    def moves(self, directions: Array) -> Array:
        """(place, direction): unit moves, for the direction of each place."""
        moving = directions[:, None] == np.arange(directions.max(initial=-1) + 1)
        return 1.0 * moving * (self.coordinates >= 0)[:, None]

    @cached_property
    def inner(self) -> Any:
        """The links that do not end in the trunk."""
        return self.links[:, : self.sparse].tocoo()

    @cached_property
    def rounds(self) -> list[Round]:
        """Those that have such links."""
        heirs, ancestors = self.inner.coords
        keys = heirs.astype(int) * self.sparse + ancestors
        found = []
        for start, end in pairwise(np.searchsorted(heirs, self.edges)):
            if start == end:
                continue
            own, above = heirs[start:end], ancestors[start:end].astype(int)
            by_heir = Sums.onto(own)
            pairs = np.array(scipy.sparse.triu(by_heir.matrix.T @ by_heir.matrix).coords)
            low, high = above[pairs]
            changed = self.sparse + np.searchsorted(keys, low * self.sparse + high)
            sums = by_heir, Sums.onto(above), pairs, Sums.onto(np.where(low == high, low, changed))
            found.append(Round(slice(start, end), own, above, *sums))
        return found

    @property
    def cost(self) -> float:
        """Of one factorisation, in additions."""
        trunk = len(self) - self.sparse
        pairs = sum(each.pairs.shape[1] for each in self.rounds)
        sparse = 6 * pairs + (5 * self.sparse + 4 * self.inner.nnz) * trunk
        return sparse + (self.sparse + trunk) * trunk**2 / 8

    @property
    def width(self) -> int:
        """The most numbers that an array of one factorisation holds."""
        pairs = max((each.pairs.shape[1] for each in self.rounds), default=0)
        return max(pairs, self.axes.size)

    def take(self, vectors: Array) -> Array:
        """The part along z of vectors (coordinate, ...)."""
        part = vectors[self.coordinates]
        part[self.coordinates < 0] = 0
        return part

    def moved(self, x: Array, moves: Array) -> Array:
        """Points (coordinate, point) after each of some moves (place, ..., point) of z."""
        places = np.full(len(x), -1)
        places[self.coordinates[self.real]] = self.real
        points = moves.take(places, axis=0)
        points[places < 0] = 0
        points += x.reshape(len(x), *(1,) * (moves.ndim - 2), -1)
        return points

    def seen_by(self, pattern: Any) -> Any:
        """Sparse (row, place outside the trunk): the rows' coordinates, and their ancestors."""
        places = self.real[self.real < self.sparse]
        entries = np.ones(len(places), dtype=bool), (self.coordinates[places], places)
        seen = pattern @ scipy.sparse.csr_array(entries, (pattern.shape[1], self.sparse))
        before = -1
        while seen.nnz > before:
            before = seen.nnz
            seen = seen + seen @ self.inner
        return seen.tocsr()


def _with_diagonal(pattern: Any) -> Any:
    graph = scipy.sparse.csr_array(pattern, dtype=bool)
    return graph + scipy.sparse.eye_array(graph.shape[0], dtype=bool, format="csr")


def _without(graph: Any, going: Array) -> tuple[Any, Any]:
    """The links of those that go, and the graph of the others, in which their ends are linked."""
    links = graph[going][:, ~going]
    return links, (graph[~going][:, ~going] + links.T @ links).tocsr()
