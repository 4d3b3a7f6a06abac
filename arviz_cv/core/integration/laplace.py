"""Laplace's approximation of z given t, solved at each t.

The precision H, minus the Hessian in z, has blocks A_j, a border D, and their coupling C. With
A_j⁻¹ = U_j U_jᵀ, E = Uᵀ C and (D - Eᵀ E)⁻¹ = G Gᵀ, a root R of H⁻¹ = R Rᵀ acts as

    (R w)_border = G w_border,    (R w)_blocks = U (w_blocks - E G w_border).

Second derivatives are differences of gradients, in which coordinates that the graph keeps apart
move together. Nothing here has to be accurate for an
estimate to be unbiased. It only may not depend on the z at which the model is then evaluated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from arviz_cv.core.draws.frames import spread
from arviz_cv.core.draws.sample import Array
from arviz_cv.core.fitting.solve import regress
from arviz_cv.core.integration.structure import Blocks, colouring

MOST_HESSIANS = 10
"""Tuned (benchmarks.broad). Newton's method needs two or three, and up to ten far out in a neck."""
SHORTENINGS = (0.25, 0.2, 0.1, 0.1, 0.1, 0)
"""Tuned (benchmarks.broad). At an inflection of a heavy tail, Newton's step is a thousand times too
long."""


class Root(NamedTuple):
    """R at each point."""

    blocks: Array
    """U, as (block, row, column, point)."""
    coupling: Array
    """E, as (point, place, border)."""
    border: Array
    """G, as (point, row, column)."""

    @classmethod
    def of(cls, blocks: Array, coupling: Array, border: Array) -> "Root":
        """From A, C and D with the points last. Any negative curvature is taken as positive."""
        upper = _small_roots(blocks)
        coupling = _times(upper, coupling, "jbap,jbcp->jacp").transpose(2, 0, 1).copy()
        left = border.transpose(2, 0, 1) - coupling.swapaxes(1, 2) @ coupling
        if left.shape[1] <= 8:
            return cls(
                upper, coupling, _small_roots(left.transpose(1, 2, 0)[None])[0].transpose(2, 0, 1)
            )
        return cls(upper, coupling, np.array([_large_root(matrix) for matrix in left]))

    def __call__(self, w: Array) -> Array:
        """R w, for vectors (place, vector, point)."""
        split = self.coupling.shape[1]
        if not self.border.size:
            return _times(self.blocks, w, "jabp,jbcp->jacp")
        border = self.border @ w[split:].transpose(2, 0, 1).copy()
        left = w[:split] - (self.coupling @ border).transpose(1, 2, 0)
        own = _times(self.blocks, left, "jabp,jbcp->jacp")
        return np.concatenate([own, border.transpose(1, 2, 0)])

    def transposed(self, s: Array) -> Array:
        """Rᵀ s, which is the score in w."""
        split = self.coupling.shape[1]
        own = _times(self.blocks, s[:split], "jbap,jbcp->jacp")
        if not self.border.size:
            return own
        passed = self.coupling.swapaxes(1, 2) @ own.transpose(2, 0, 1).copy()
        border = self.border.swapaxes(1, 2) @ (s[split:].transpose(2, 0, 1) - passed)
        return np.concatenate([own, border.transpose(1, 2, 0)])

    def inverse(self, z: Array) -> Array:
        """R⁻¹ z, for one vector (place, point)."""
        split = self.coupling.shape[1]
        count, size, _, points = self.blocks.shape
        own = _solved(self.blocks, z[:split].reshape(count, size, points)).reshape(split, points)
        border = _solved(self.border.transpose(1, 2, 0)[None], z[None, split:])[0]
        return np.concatenate([own + np.einsum("pib,bp->ip", self.coupling, z[split:]), border])

    @property
    def log_volume(self) -> Array:
        """log det R."""
        blocks = np.einsum("jaap->jap", self.blocks)
        border = np.einsum("paa->pa", self.border)
        return np.log(blocks).sum((0, 1)) + np.log(border).sum(1)


def _times(upper: Array, vectors: Array, subscripts: str) -> Array:
    count, size = upper.shape[:2]
    if size == 1:
        return upper[:, 0] * vectors
    product = np.einsum(subscripts, upper, vectors.reshape(count, size, *vectors.shape[1:]))
    return product.reshape(len(vectors), *product.shape[2:])


def _solved(upper: Array, z: Array) -> Array:
    w = z.copy()
    for i in reversed(range(z.shape[1])):
        w[:, i] /= upper[:, i, i]
        w[:, :i] -= upper[:, :i, i] * w[:, i, None]
    return w


def _small_roots(precision: Array) -> Array:
    """Upper U with U Uᵀ = precision⁻¹, by elimination on (block, row, column, point)."""
    left = precision.copy()
    size = precision.shape[1]
    upper = np.zeros(left.shape)
    upper[:, range(size), range(size)] = 1
    for i in range(size):
        pivot = np.maximum(np.abs(left[:, i, i]), 1e-14 * np.abs(precision[:, i, i]))
        ratios = left[:, i, i + 1 :] / pivot[:, None]
        left[:, i + 1 :, i + 1 :] -= left[:, i, i + 1 :, None] * ratios[:, None]
        upper[:, : i + 1, i + 1 :] -= upper[:, : i + 1, i, None] * ratios[:, None]
        upper[:, : i + 1, i] /= np.sqrt(pivot)[:, None]
    return upper


def _large_root(precision: Array) -> Array:
    lapack = scipy.linalg.lapack
    factor, failed = lapack.dpotrf(precision)
    if failed and np.isfinite(precision).all():
        scale = np.sqrt(np.abs(np.diag(precision))) + 1e-150
        values, axes = np.linalg.eigh(precision / scale / scale[:, None])
        axes *= scale[:, None]
        factor, failed = lapack.dpotrf(axes * np.maximum(np.abs(values), 1e-12) @ axes.T)
    return np.full(precision.shape, np.nan) if failed else lapack.dtrtri(factor)[0]


@dataclass(frozen=True)
class Differences:
    """The moves of z whose changes in the gradient hold all of H, and where each entry is."""

    moves: Array
    """(place, colour)"""
    lookups: list[tuple[Array, Array, Array]]
    """For A, C and D: the row and colour of each entry, and one over the step or else zero."""
    padding: Array
    """What is added to A, so that its unused places are standard normal."""

    @classmethod
    def of(cls, pattern: Any, blocks: Blocks, steps: Array) -> "Differences":
        """A coordinate with many neighbours moves alone, and its row is read from its column."""
        places = blocks.places
        count, size = blocks.members.shape
        linked = scipy.sparse.csr_array(pattern[places][:, places])
        linked = scipy.sparse.csr_array(linked * (places >= 0) * (places >= 0)[:, None])
        linked.eliminate_zeros()
        linked = linked + scipy.sparse.eye_array(len(places), dtype=bool, format="csr")
        busy = np.diff(linked.indptr) > 2 * size + 1
        busy[: count * size] = False
        colours = np.zeros(len(places), dtype=int)
        colours[~busy] = colouring(linked[~busy][:, ~busy])
        colours[busy] = colours.max(initial=0) + 1 + np.arange(busy.sum())
        steps = steps[places]

        def lookup(rows: Array, columns: Array) -> tuple[Array, Array, Array]:
            rows, columns = np.broadcast_arrays(rows, columns)
            turned = busy[rows] & ~busy[columns]
            rows, columns = np.where(turned, columns, rows), np.where(turned, rows, columns)
            there = linked[rows.ravel(), columns.ravel()] if rows.size else np.empty(0)
            return rows, colours[columns], (there.reshape(rows.shape) / steps[columns])[..., None]

        inner, border = np.split(np.arange(len(places)), [count * size])
        each = inner.reshape(count, size)
        pairs = (
            (each[..., None], each[:, None]),
            (inner[:, None], border),
            (border[:, None], border),
        )
        moves = steps[:, None] * (colours[:, None] == np.arange(colours.max(initial=0) + 1))
        padding = (blocks.members < 0)[..., None] * np.eye(size)
        return cls(moves, [lookup(*pair) for pair in pairs], padding[..., None])

    def root(self, falls: Array) -> Root:
        """From how the score in z falls with each move, (place, colour, point)."""
        blocks, coupling, border = (falls[row, colour] * over for row, colour, over in self.lookups)
        return Root.of(blocks + self.padding, coupling, (border + border.swapaxes(0, 1)) / 2)


class Mode(NamedTuple):
    """The approximation at each t."""

    x: Array
    """t, and the mode of z."""
    log_density: Array
    score: Array
    root: Root
    found: Array


@dataclass(frozen=True)
class Start:
    """A first guess at the mode: the draws' regression of z on t, held within their range."""

    hubs: Array
    low: Array
    high: Array
    centre: Array
    slopes: Array

    @classmethod
    def of(cls, x: Array, hubs: Array) -> "Start":
        """From draws (coordinate, draw)."""
        centre = x.mean(1, keepdims=True)
        if not len(hubs):
            return cls(hubs, centre[:0], centre[:0], centre, np.zeros((len(x), 0)))
        low, high = np.quantile(x[hubs], [0.02, 0.98], axis=1)[..., None]
        slopes = regress(x[hubs].clip(low, high) - centre[hubs], x - centre, 1e-3)
        return cls(hubs, low, high, centre, slopes)

    def __call__(self, t: Array) -> Array:
        """Points (coordinate, point) that have these hubs."""
        x = self.centre + self.slopes @ (t.clip(self.low, self.high) - self.centre[self.hubs])
        x[self.hubs] = t
        return x


def conditional_scales(score: Array) -> Array:
    """About the sd of each coordinate given all others, from scores (coordinate, draw)."""
    typical = np.median(np.abs(score), axis=1) / 0.6745
    return 1 / np.where(typical > 0, typical, spread(score, 1))


@dataclass(frozen=True)
class Newton:
    """Newton's method at many t at once. Independent groups of z shorten their steps apart."""

    evaluate: Callable[[Array], tuple[Array, Array]]
    """From points to the log density of each group (group, point), and the gradient."""
    gradient: Callable[[Array], Array]
    blocks: Blocks
    groups: Array
    """The group of each place of z."""
    differences: Differences
    settled: float
    """A Hessian serves if the mode is within this many sd of where it was taken."""
    steps: int
    """How many are taken with each Hessian."""

    def __call__(self, start: Array) -> Mode:
        """From guesses (coordinate, point)."""
        x = start.copy()
        active = np.arange(start.shape[1])
        values, score = (np.array(part) for part in self.evaluate(x))
        found = np.zeros(len(active), dtype=bool)
        whole = None
        for _ in range(MOST_HESSIANS):
            here = x[:, active], values[:, active], score[:, active]
            root = self._root(here[0], here[2])
            distance = self._step(root, here[2])[1].max(0)
            for _ in range(self.steps):
                here = self._descend(root, *here)
            x[:, active], values[:, active], score[:, active] = here
            if whole is None:
                whole = Root(*(np.array(part) for part in root))
            else:
                whole.blocks[..., active] = root.blocks
                whole.coupling[active] = root.coupling
                whole.border[active] = root.border
            found[active] = distance < self.settled
            active = active[(distance >= self.settled) & np.isfinite(distance)]
            if not len(active):
                break
        assert whole is not None
        return Mode(x, values.sum(0), score, whole, found)

    def centred(self, start: Start) -> Start:
        """Moved from the draws' mean to the mode, which saves a Hessian at most points."""
        mode = self(start.centre)
        return replace(start, centre=mode.x) if mode.found.all() else start

    def _root(self, x: Array, score: Array) -> Root:
        moves = self.differences.moves
        moved = self.blocks.moved(x, np.broadcast_to(moves[..., None], (*moves.shape, x.shape[1])))
        return self.differences.root(self.blocks.take(score[:, None] - self.gradient(moved)))

    def _step(self, root: Root, score: Array) -> tuple[Array, Array]:
        """Newton's step, and its length in sd for each group."""
        pull = root.transposed(self.blocks.take(score)[:, None])
        starts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        return root(pull)[:, 0], np.sqrt(np.add.reduceat(pull[:, 0] ** 2, starts))

    def _descend(
        self, root: Root, x: Array, values: Array, score: Array
    ) -> tuple[Array, Array, Array]:
        """A step that is shortened wherever it lowers the density, and at last not taken."""
        step, distance = self._step(root, score)
        length = np.ones(distance.shape)
        after = self.blocks.moved(x, step)
        reached, slope = (np.array(part) for part in self.evaluate(after))
        for shortening in SHORTENINGS:
            worse = ~(reached >= values - 1e-3) & np.isfinite(distance + values)
            again = np.flatnonzero(worse.any(0))
            if not len(again):
                break
            length[worse] *= shortening
            shorter = step[:, again] * length[:, again][self.groups]
            after[:, again] = self.blocks.moved(x[:, again], shorter)
            reached[:, again], slope[:, again] = self.evaluate(after[:, again])
        return after, reached, slope
