"""Integrating independent effects out, on a shifted lattice.

Suppose that each term of log π depends on at most one block z_j of effects. Given t the blocks are
then independent, whatever their laws are. With the mode m_j and the root R_j at that t, write

    z_j = m_j + R_j v,    v = a u / (1 - u²)^p in each coordinate,    -1 < u < 1.

The nodes are u_0 + 2 i / K, wrapped into that interval. Each has the weight of the block's terms
times the Jacobian. For a uniform u_0 their mean is an unbiased estimate of the block's integral,
over the whole line. For a draw's own u_0, the weighted mean of any function is its expectation
given t and the lattice. So a poor m_j or R_j costs gain, and nothing else.

All blocks move at once, so a t costs one evaluation of the model for each node.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array, parts
from arviz_cv.core.integration.laplace import Differences, Mode, Newton, Start, conditional_scales
from arviz_cv.core.integration.model import Integrals, Joint, Quantities, Whole, linked, verified
from arviz_cv.core.integration.structure import Blocks
from arviz_cv.core.integration.targets import Leanings


class Grid(NamedTuple):
    """K, a and p. The nodes thin out as |v| to the power -1 - 1 / p."""

    length: int
    reach: float
    power: float

    def inverse(self, v: Array) -> Array:
        """u. The power is a quarter or a half."""
        s = v / self.reach
        if self.power == 0.5:
            return s / np.sqrt(1 + s * s)
        return s * np.sqrt(2 / (s * s + np.sqrt(s**4 + 4)))


GRIDS = {
    1: (Grid(12, 4.5, 0.5), Grid(20, 8.0, 0.5)),
    2: (Grid(7, 4.2, 0.25), Grid(10, 4.4, 0.5)),
    3: (Grid(6, 4.0, 0.25),),
}
"""Tuned (benchmarks.broad). By the size of a block: a grid for nearly normal effects, and one for
heavy tails."""
NOISY = (0.015, 0.1)
"""Tuned (benchmarks.groups). The second grid is tried with this much noise in the standardised
score of a hub, or in the standardised mean of an effect."""
MOST_PAIRS = 5e7
"""Tuned (benchmarks.broad). Terms that tie more pairs of coordinates than this leave no independent
effects."""


def independent_blocks(joint: Joint, pooled: bool = True) -> Blocks | None:
    """Effects of which no term has two, with all else as the border; None if there are none.

    The border may be empty unless they have to be ``pooled``.

    Larger blocks cost far more nodes, so they are used only where they leave far fewer hubs.
    """
    pattern = joint.term_pattern
    if (np.diff(pattern.indptr).astype(float) ** 2).sum() > MOST_PAIRS:
        return None
    together = pattern.T @ pattern
    every = np.arange(pattern.shape[1])
    tried = [Blocks.of(together, every, size) for size in GRIDS]
    tried = [blocks for blocks in tried if len(blocks.members) > 2 and len(blocks.border) >= pooled]
    fewest = min((len(blocks.border) for blocks in tried), default=0)
    return next((b for b in tried if len(b.border) <= 1.25 * fewest + 2), None)


class _Nodes(NamedTuple):
    v: Array
    """(place, node, point)"""
    x: Array
    weights: Array
    """(block, node, point), which add up to 1."""
    log_mass: Array
    score: Array
    """(coordinate, node, point): the gradient of the weighted terms."""


@dataclass(frozen=True)
class Lattice:
    """The rule for effects that are independent given the hubs."""

    joint: Joint
    hubs: Array
    start: Start
    newton: Newton
    leanings: Leanings
    term_blocks: Array
    """The block of each term. One more than the last stands for none."""
    sums: Any
    """Sparse (block, term), which adds those up."""
    target_blocks: Array
    """Likewise for each target, or -1 if it depends on several."""
    grid: Grid
    name: ClassVar[str] = "lattice"
    complete: ClassVar[bool] = True
    copies: ClassVar[int] = 2

    @classmethod
    def of(
        cls, joint: Joint, quantities: Quantities, x: Array, score: Array, split: Blocks
    ) -> "Lattice":
        """From draws and their scores, (coordinate, draw)."""
        blocks = Blocks(split.members, split.border[:0])
        hubs = split.border
        count, size = blocks.members.shape
        own = owners(blocks, joint.term_pattern)
        assert (own >= 0).all()
        entries = np.ones(len(own)), (own, np.arange(len(own)))
        sums = scipy.sparse.csr_array(entries, (count + 1, len(own)))

        effects = joint.along(blocks.places[blocks.real])

        def evaluate(points: Array) -> tuple[Array, Array]:
            terms, gradient = effects.terms(points)
            return (sums @ terms)[:-1], gradient

        steps = 1e-4 * conditional_scales(score)
        differences = Differences.of(joint.hessian_pattern, blocks, steps)
        groups = np.repeat(np.arange(count), size)
        newton = Newton(evaluate, effects.gradient, blocks, groups, differences, 1.0, 1)
        made = Start.of(x, hubs), newton, Leanings.of(quantities, blocks)
        return cls(
            joint, hubs, *made, own, sums, owners(blocks, quantities.pattern), GRIDS[size][0]
        )

    @property
    def uniforms(self) -> int:
        """One for each block."""
        return len(self.newton.blocks.members)

    @property
    def nodes(self) -> int:
        """Their number."""
        return int(self.grid.length ** self.newton.blocks.members.shape[1])

    def refined(self, t: Array, rng: np.random.Generator) -> "Lattice":
        """With the grid that suits it, by the noise between two shifts at draws of the hubs."""
        few = t[:, np.linspace(0, t.shape[1] - 1, 12).astype(int)]
        start = self.newton.centred(self.start)
        mode = self.newton(start(few))

        def averages(lattice: Lattice) -> tuple[Array, Array]:
            nodes = lattice._nodes(mode, rng, None, True)
            effects = (nodes.v * nodes.weights[self.newton.groups]).sum(1)
            return nodes.score[self.hubs].sum(1) * t.std(1, keepdims=True), effects

        def noise(lattice: Lattice) -> float:
            pairs = zip(averages(lattice), averages(lattice), NOISY, strict=True)
            return max(float((one - other).std(1).max()) / limit for one, other, limit in pairs)

        coarse = replace(self, start=start)
        fine = replace(coarse, grid=GRIDS[self.newton.blocks.members.shape[1]][-1])
        first = noise(coarse)
        return fine if first > 1 and noise(fine) < first / 2 else coarse

    @property
    def cost(self) -> float:
        """At one t, in additions."""
        size = self.newton.blocks.members.shape[1]
        each = self.joint.cost + 15 * len(self.start.centre)
        targets = self.leanings.quantities.cost + 10 * len(self.target_blocks)
        return (self.nodes + 3 * size + 5) * each + self.nodes * targets + self.leanings.cost

    @property
    def width(self) -> int:
        """About the most numbers that an array holds for one t."""
        return self.nodes * max(len(self.start.centre), len(self.target_blocks))

    def log_mass(self, t: Array, rng: np.random.Generator, through: Array | None = None) -> Array:
        """log π(t) alone. With draws ``through``, the lattice passes through their own z."""
        return self._nodes(self.newton(self.start(t)), rng, through, False).log_mass

    def __call__(
        self,
        t: Array,
        rng: np.random.Generator,
        through: Array | None = None,
        uniforms: Array | None = None,
    ) -> Integrals:
        """All the integrals."""
        blocks = self.newton.blocks
        quantities = self.leanings.quantities
        mode = self.newton(self.start(t))
        v, x, weights, log_mass, score = self._nodes(mode, rng, through, True)

        # One node of each block, drawn by its weight, makes a z from the conditional law. An
        # antithetic pair of them serves the targets that depend on several blocks, and quantiles.
        uniforms = rng.random(weights[:, 0].shape) if uniforms is None else uniforms
        drawn = _drawn_nodes(weights, np.stack([uniforms, 1 - uniforms], axis=1))
        at = drawn[self.newton.groups]
        own = np.take_along_axis(blocks.take(score), at, 1)
        own /= np.take_along_axis(weights, drawn, 1)[self.newton.groups]
        u = mode.root.transposed(own)
        w = np.take_along_axis(v, at, 1)
        values, first, second, slices = self.leanings(mode, w, u, u, rng)
        first, second = first.mean(1), second.mean(1)
        single = self.target_blocks >= 0
        gaps = linked(quantities, quantities(x))[single] - quantities.centre[single, None, None]
        even = np.full((1, *weights.shape[1:]), 1 / self.nodes)
        shares = np.concatenate([weights, even])[self.target_blocks[single]]
        gaps[shares == 0] = 0
        shares *= gaps
        first[single] = shares.sum(1)
        second[single] = np.einsum("tnp,tnp->tp", shares, gaps)
        whole = Whole.of(values, np.ones(drawn.shape[1:]), w[blocks.real], u[blocks.real])
        return Integrals(log_mass, score[self.hubs].sum(1), first, second, slices, whole)

    def drawn(self, t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Whole points with these hubs, and the log π(t) by which each is to be weighed."""
        mode = self.newton(self.start(t))
        nodes = self._nodes(mode, rng, None, False)
        drawn = _drawn_nodes(nodes.weights, rng.random(nodes.weights[:, :1].shape))
        v = np.take_along_axis(nodes.v, drawn[self.newton.groups], 1)
        return self.newton.blocks.moved(mode.x, mode.root(v))[:, 0], nodes.log_mass

    def _nodes(
        self, mode: Mode, rng: np.random.Generator, through: Array | None, scored: bool
    ) -> _Nodes:
        blocks = self.newton.blocks
        points = mode.x.shape[1]
        v, log_volumes = self._lattice(mode, rng, through)
        x = blocks.moved(mode.x, mode.root(v))
        weights = np.empty(log_volumes.shape)
        log_mass = np.empty(points)
        score = np.empty(x.shape if scored else (0, 0, points))
        totals = np.empty((self.nodes, points))

        def weigh(terms: Array, some: slice) -> Array:
            logs = (self.sums @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
            totals[:, some] = logs.sum(0)
            each = np.fmax(logs[:-1] + log_volumes[..., some], -np.inf)
            top = each.max(1, keepdims=True)
            shares = np.exp(each - top)
            sums = shares.sum(1, keepdims=True)
            weights[..., some] = shares / sums * (shares > 1e-30)
            log_mass[some] = (top + np.log(sums)).sum((0, 1)) + logs[-1, 0]
            return self._of_terms(weights[..., some])

        for some in parts(points, self.nodes * len(self.term_blocks)):
            if scored:
                score[..., some] = self.joint.by_terms(x[..., some], partial(weigh, some=some))
            else:
                weigh(self.joint.values(x[..., some]), some)
        again = np.flatnonzero(~np.isfinite(score).all((0, 1)) & np.isfinite(log_mass))
        if scored and len(again):
            # A node of no weight may have no finite gradient, so it is put at the mode.
            kept = (weights > 0)[self.newton.groups][..., again]
            masked = blocks.moved(mode.x[:, again], mode.root(v)[..., again] * kept)
            score[..., again] = self.joint.by_terms(
                masked, lambda _: self._of_terms(weights[..., again])
            )
        middle = self._middle
        sound = mode.found & verified(self.joint, x[:, middle], totals[middle])
        return _Nodes(
            v, x, weights, np.where(sound, log_mass + mode.root.log_volume, np.nan), score
        )

    @property
    def _middle(self) -> int:
        """A node next to the mode."""
        size = self.newton.blocks.members.shape[1]
        count = self.grid.length
        return int(np.ravel_multi_index((count // 2,) * size, (count,) * size))

    def _of_terms(self, weights: Array) -> Array:
        even = np.full((1, *weights.shape[1:]), 1 / self.nodes)
        return np.concatenate([weights, even])[self.term_blocks]

    def _lattice(
        self, mode: Mode, rng: np.random.Generator, through: Array | None
    ) -> tuple[Array, Array]:
        """v as (place, node, point), and the log of its volume as (block, node, point)."""
        blocks = self.newton.blocks
        count, size = blocks.members.shape
        points = mode.x.shape[1]
        length, reach, power = self.grid
        if through is None:
            shift = rng.random((count * size, points))
        else:
            own = self.grid.inverse(mode.root.inverse(blocks.take(through - mode.x)))
            shift = (own + 1) * length / 2 % 1
        u = (np.arange(length)[:, None] + shift.clip(1e-12, 1 - 1e-12)[:, None]) * (2 / length) - 1
        room = 1 - u * u
        stretch = reach / np.sqrt(room if power == 0.5 else np.sqrt(room))
        v = u * stretch
        logs = np.log(stretch * (2 + 4 * power * (1 / room - 1)) / length)
        logs[blocks.places < 0] = -np.log(length)
        if size == 1:
            return v, logs
        index = np.array(list(product(range(length), repeat=size))).T
        v, logs = (
            a.reshape(count, size, length, points)[:, np.c_[:size], index] for a in (v, logs)
        )
        return v.reshape(count * size, -1, points), logs.sum(1)


def _drawn_nodes(weights: Array, uniforms: Array) -> Array:
    """A node of each block by its weight, for each of the uniforms (block, copy, point)."""
    passed = weights.cumsum(1)[:, None] < uniforms[:, :, None]
    return passed.sum(2).clip(max=weights.shape[1] - 1)


def owners(blocks: Blocks, pattern: Any) -> Array:
    """The one block of each row; -1 for several, and one more than the last for none."""
    touched = blocks.touched_by(pattern)
    counts = np.diff(touched.indptr)
    first = np.r_[touched.indices, 0][touched.indptr[:-1]]
    return np.select([counts == 0, counts == 1], [len(blocks.members), first], -1)
