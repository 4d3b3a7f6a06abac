"""The likelihood of some observations with their own latent variables integrated out.

Let block j of the latent variables have the terms a_j(z, t) b_j(z, t), where b_j is the likelihood
of the observations that are left out. Given the hyperparameters t and all other data, they have the
density

    p(y | t) = ∫ a_j b_j dz / ∫ a_j dz.

Leaving them out changes the posterior of t but little, so importance sampling works on that
(Vehtari et al., 2016; Merkle, Furr and Rabe-Hesketh, 2019). Each integral is a `Quadrature` about
its own mode. Its shift is fixed, since the log of a noisy sum is biased, and its grid is made finer
and wider until the sum settles.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.blocks import Blocks
from arviz_cv.conditional.integrals import Joint
from arviz_cv.conditional.lattice import independent_blocks
from arviz_cv.conditional.quadrature import Grid, Quadrature, owners
from arviz_cv.sample.sample import Array, parts

LEVELS = (
    *(Grid(7, 4.2, 0.25), Grid(10, 4.4, 0.5), Grid(15, 6.0, 0.5), Grid(23, 8.0, 0.5)),
    *(Grid(35, 10.0, 0.5), Grid(55, 12.0, 0.5), Grid(91, 15.0, 0.5), Grid(161, 20.0, 0.5)),
)
"""Each has half as many nodes again as the last, which lie closer and reach further."""
MOST_NODES = 3500
"""Of one block's lattice."""
SETTLED = 1e-3
"""The change in a log integral at which a lattice will do."""
PILOTS = 16
"""The draws at which two lattices are compared."""


def groups_of(joint: Joint) -> Blocks | None:
    """The independent blocks, each with all the latent variables of its group."""
    blocks = independent_blocks(joint, pooled=False)
    if blocks is None:
        return None
    together = joint.term_pattern.T @ joint.term_pattern
    every = np.arange(joint.term_pattern.shape[1])
    for size in range(blocks.members.shape[1] + 1, 4):
        larger = Blocks.of(together, every, size)
        if len(larger.members) == len(blocks.members) and len(larger.border) < len(blocks.border):
            blocks = larger
    return Blocks(blocks.members[np.argsort(blocks.members[:, 0])], blocks.border)


class LatentBlocks(NamedTuple):
    """The blocks of a model, with some draws and their scores, (coordinate, draw)."""

    joint: Joint
    blocks: Blocks
    x: Array
    score: Array

    @property
    def term_blocks(self) -> Array:
        """The block of each term. One more than the last stands for none."""
        return owners(self.blocks, self.joint.term_pattern)

    def integral(self, kept: Array) -> "Integral":
        """Of the terms that are ``kept``, on the coarsest grid that will do at some draws."""
        here = Quadrature.of(self.joint, self.x, self.score, self.blocks, LEVELS[0], kept)
        here = replace(here, start=here.newton.centred(here.start))
        t = self.x[self.blocks.border][:, np.linspace(0, self.x.shape[1] - 1, PILOTS).astype(int)]
        logs = Integral(here)(t)[0]
        for grid in LEVELS[1:]:
            finer = replace(here, grid=grid)
            if finer.nodes > MOST_NODES:
                break
            more = Integral(finer)(t)[0]
            changes = np.nan_to_num(np.abs(more - logs), nan=np.inf).mean(1)
            if changes.max() < SETTLED:
                break
            here = finer
            logs = more
        return Integral(here, changes)


class Integral(NamedTuple):
    """One set of terms, on one grid."""

    quadrature: Quadrature
    changes: Array = np.zeros(0)
    """For each block, between this grid and its neighbour."""

    def __call__(
        self, t: Array, scored: bool = False, advance: Callable[[int], None] = lambda count: None
    ) -> tuple[Array, Array]:
        """The log integrals (block, draw), at hyperparameters (hyperparameter, draw).

        If it is ``scored``, also the marginal score.
        """
        own = self.quadrature
        logs = np.empty((len(own.blocks.members), t.shape[1]))
        score = np.zeros(t.shape)
        for some in parts(t.shape[1], own.nodes * len(own.start.centre) // 8 + 1):
            mode = own.mode(t[:, some])
            nodes = own(mode, np.full((len(own.order), mode.x.shape[1]), 0.5), scored)
            logs[:, some] = nodes.logs[:-1]
            if scored:
                score[:, some] = nodes.score[own.start.hypers].sum(1)
            advance(mode.x.shape[1])
        return logs, score
