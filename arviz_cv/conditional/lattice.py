"""Independent latent variables, integrated out by `Quadrature` with a random shift.

Its log π(t) is then that of an unbiased estimate. With the shift that puts a node on a draw's own
z, the weighted mean of any function is its expectation given t and the lattice. So a poor mode or
root costs gain, and nothing else.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from arviz_cv.conditional.blocks import Blocks
from arviz_cv.conditional.expansion import Expansion
from arviz_cv.conditional.integrals import (
    Drawn,
    Integrals,
    Joint,
    Quantities,
    Whole,
    linked,
    verified,
)
from arviz_cv.conditional.newton import ConditionalMode
from arviz_cv.conditional.quadrature import Grid, Nodes, Quadrature, owners
from arviz_cv.sample.sample import Array

GRIDS = {
    1: (Grid(12, 4.5, 0.5), Grid(20, 8.0, 0.5)),
    2: (Grid(7, 4.2, 0.25), Grid(10, 4.4, 0.5)),
    3: (Grid(6, 4.0, 0.25),),
}
"""By the size of a block: a grid for nearly normal latent variables, and one for heavy tails."""
NOISY = (0.015, 0.1)
"""The second grid is tried with this much noise in the standardised score of a hyperparameter, or
in the standardised mean of a latent variable."""
MOST_PAIRS = 5e7
"""Terms that tie more pairs of coordinates than this leave no independent latent variables."""


def independent_blocks(joint: Joint, pooled: bool = True) -> Blocks | None:
    """Blocks of which no term has two, with all else as the border; None if there are none.

    The border may be empty unless they have to be ``pooled``.

    Larger blocks cost far more nodes, so they are used only where they leave far fewer
    hyperparameters.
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


@dataclass(frozen=True)
class Lattice:
    """The conditional for latent variables that are independent given the hyperparameters."""

    quadrature: Quadrature
    expansion: Expansion
    target_blocks: Array
    """The block of each target: one more than the last for none, and -1 for several."""

    name: ClassVar[str] = "quadrature"
    complete: ClassVar[bool] = True
    copies: ClassVar[int] = 2

    @classmethod
    def of(
        cls, joint: Joint, quantities: Quantities, x: Array, score: Array, split: Blocks
    ) -> "Lattice":
        """From draws and their scores, (coordinate, draw)."""
        found = Quadrature.of(joint, x, score, split, GRIDS[split.members.shape[1]][0])
        return cls(found, Expansion.of(quantities, found.order), owners(split, quantities.pattern))

    @property
    def hypers(self) -> Array:
        """The coordinates t."""
        return self.quadrature.start.hypers

    @property
    def uniforms(self) -> int:
        """One for each block."""
        return len(self.quadrature.blocks.members)

    def refined(self, t: Array, rng: np.random.Generator) -> "Lattice":
        """With the grid that suits it, by the noise between two shifts at draws of t."""
        newton = self.quadrature.newton
        coarse = replace(self.quadrature, start=newton.centred(self.quadrature.start))
        fine = replace(coarse, grid=GRIDS[coarse.blocks.members.shape[1]][-1])
        mode = coarse.mode(t[:, np.linspace(0, t.shape[1] - 1, 12).astype(int)])

        def averages(quadrature: Quadrature) -> tuple[Array, Array]:
            nodes = quadrature(mode, self._shift(mode, rng, None), scored=True)
            effects = (nodes.v * nodes.weights[coarse.groups]).sum(1)
            return nodes.score[self.hypers].sum(1) * t.std(1, keepdims=True), effects

        def noise(quadrature: Quadrature) -> float:
            pairs = zip(averages(quadrature), averages(quadrature), NOISY, strict=True)
            return max(float((one - other).std(1).max()) / limit for one, other, limit in pairs)

        first = noise(coarse)
        return replace(self, quadrature=fine if first > 1 and noise(fine) < first / 2 else coarse)

    @property
    def cost(self) -> float:
        """At one t, in additions."""
        own = self.quadrature
        each = own.joint.cost + 15 * len(own.start.centre)
        targets = self.expansion.quantities.cost + 10 * len(self.target_blocks)
        evaluations = own.nodes + 3 * own.blocks.members.shape[1] + 5
        return evaluations * each + own.nodes * targets + self.expansion.cost(2)

    @property
    def drawing_cost(self) -> float:
        """Likewise, of what `drawn` does once for each t. A node needs no gradient."""
        own = self.quadrature
        each = own.joint.cost + 15 * len(own.start.centre)
        return (own.nodes / 2 + 3 * own.blocks.members.shape[1] + 5) * each

    @property
    def width(self) -> int:
        """About the most numbers that an array holds for one t."""
        own = self.quadrature
        entries = max(len(own.start.centre), len(self.target_blocks))
        return max(own.nodes * entries, len(own.term_blocks))

    def log_mass(self, t: Array, rng: np.random.Generator, through: Array | None = None) -> Array:
        """log π(t) alone. With draws ``through``, the lattice passes through their own z."""
        return self._nodes(self.quadrature.mode(t), rng, through, False)[1]

    def __call__(
        self,
        t: Array,
        rng: np.random.Generator,
        through: Array | None = None,
        uniforms: Array | None = None,
    ) -> Integrals:
        """All the integrals."""
        order = self.quadrature.order
        quantities = self.expansion.quantities
        mode = self.quadrature.mode(t)
        (v, x, weights, _, _, score), log_mass = self._nodes(mode, rng, through, True)

        # One node of each block, drawn by its weight, makes a z from the conditional law. An
        # antithetic pair of them serves the targets that depend on several blocks, and quantiles.
        uniforms = rng.random(weights[:, 0].shape) if uniforms is None else uniforms
        drawn = _drawn_nodes(weights, np.stack([uniforms, 1 - uniforms], axis=1))
        groups = self.quadrature.groups
        own = np.take_along_axis(order.take(score), drawn[groups], 1)
        u = mode.root.transposed(own / np.take_along_axis(weights, drawn, 1)[groups])
        w = np.take_along_axis(v, drawn[groups], 1)
        values, first, second, slices = self.expansion(mode, w, u, u, rng)
        first, second = first.mean(1), second.mean(1)

        single = self.target_blocks >= 0
        gaps = linked(quantities, quantities(x))[single] - quantities.centre[single, None, None]
        even = np.full((1, *weights.shape[1:]), 1 / weights.shape[1])
        shares = np.concatenate([weights, even])[self.target_blocks[single]]
        gaps[shares == 0] = 0
        shares *= gaps
        first[single] = shares.sum(1)
        second[single] = np.einsum("tnp,tnp->tp", shares, gaps)
        whole = Whole.of(values, np.ones(drawn.shape[1:]), w[order.real], u[order.real])
        return Integrals(log_mass, score[self.hypers].sum(1), first, second, slices, whole)

    def drawn(self, t: Array, uniforms: Array, rng: np.random.Generator) -> Drawn:
        """A whole point for each of the uniforms (number, pair, point), then for 1 less those."""
        own = self.quadrature
        mode = own.mode(t)
        nodes, log_mass = self._nodes(mode, rng, None, False)
        drawn = _drawn_nodes(nodes.weights, np.concatenate([uniforms, 1 - uniforms], axis=1))
        v = np.take_along_axis(nodes.v, drawn[own.groups], 1)
        x = own.order.moved(mode.x, mode.root(v))
        score = own.joint.gradient(x)
        u = mode.root.transposed(own.order.take(score))
        real = own.order.real
        return Drawn(x, np.broadcast_to(log_mass, x.shape[1:]), score, v[real], u[real])

    def _shift(
        self, mode: ConditionalMode, rng: np.random.Generator, through: Array | None
    ) -> Array:
        order = self.quadrature.order
        grid = self.quadrature.grid
        if through is None:
            return rng.random((len(order), mode.x.shape[1]))
        own = grid.inverse(mode.root.inverse(order.take(through - mode.x)))
        return (own + 1) * grid.length / 2 % 1

    def _nodes(
        self, mode: ConditionalMode, rng: np.random.Generator, through: Array | None, scored: bool
    ) -> tuple[Nodes, Array]:
        """With log π(t). That is NaN unless the sampler's own density agrees beside the mode."""
        own = self.quadrature
        nodes = own(mode, self._shift(mode, rng, through), scored)
        shape = (own.grid.length,) * own.blocks.members.shape[1]
        middle = int(np.ravel_multi_index([length // 2 for length in shape], shape))
        sound = mode.found & verified(own.joint, nodes.x[:, middle], nodes.totals[middle])
        return nodes, np.where(sound, nodes.logs.sum(0), np.nan)


def _drawn_nodes(weights: Array, uniforms: Array) -> Array:
    """A node of each block by its weight, for each of the uniforms (block, copy, point)."""
    passed = weights.cumsum(1)[:, None] < uniforms[:, :, None]
    return passed.sum(2).clip(max=weights.shape[1] - 1)
