"""The likelihood of some observations with their own effects integrated out.

Let block j of the effects have the terms a_j(z, t) b_j(z, t), where b_j is the likelihood of the
observations that are left out. Given the hubs t and all other data, they have the density

    p(y | t) = ∫ a_j b_j dz / ∫ a_j dz.

Leaving them out changes the posterior of t but little, so importance sampling works on that
(Vehtari et al., 2016; Merkle, Furr and Rabe-Hesketh, 2019). Each integral is a sum over a lattice
about its own mode. The lattice is not shifted at random, since the log of a noisy sum is biased. It
is made finer and wider until the sum settles.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array, parts
from arviz_cv.core.integration.laplace import Differences, Mode, Newton, Start, conditional_scales
from arviz_cv.core.integration.lattice import independent_blocks, owners
from arviz_cv.core.integration.model import Joint
from arviz_cv.core.integration.structure import Blocks

LEVELS = ((7, 2.9), (10, 3.5), (15, 4.4), (23, 5.7), (35, 7.6), (55, 10.5), (91, 15), (161, 20))
"""Tuned (benchmarks.model_checks). The nodes along one axis, and the largest |u|, for v = 2 sinh(u
/ 2) in sd of the mode."""
MOST_NODES = 3500
"""Tuned (benchmarks.model_checks)."""
SETTLED = 1e-3
"""Tuned (benchmarks.model_checks). The change in a log integral at which a lattice will do."""
PILOTS = 16
"""Tuned (benchmarks.model_checks)."""


def groups_of(joint: Joint) -> Blocks | None:
    """The independent blocks, each with all the effects of its group."""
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


@dataclass(frozen=True)
class Effects:
    """The integrals of some of each block's terms, at the hubs of given draws."""

    joint: Joint
    blocks: Blocks
    start: Start
    differences: Differences
    term_blocks: Array
    """The block of each term. One more than the last stands for none."""

    @classmethod
    def of(cls, joint: Joint, split: Blocks, x: Array, score: Array) -> "Effects":
        """From draws and their scores, (coordinate, draw)."""
        blocks = Blocks(split.members, split.border[:0])
        differences = Differences.of(
            joint.hessian_pattern, blocks, 1e-4 * conditional_scales(score)
        )
        start = Start.of(x, split.border)
        return cls(joint, blocks, start, differences, owners(blocks, joint.term_pattern))

    def integral(self, kept: Array, x: Array) -> "Integral":
        """Of the terms that are ``kept``, on the coarsest lattice that will do at some draws."""
        count, size = self.blocks.members.shape
        used = np.flatnonzero(kept)
        entries = np.ones(len(used)), (self.term_blocks[used], used)
        sums = scipy.sparse.csr_array(entries, (count + 1, len(kept)))[:-1]

        def evaluate(points: Array) -> tuple[Array, Array]:
            seen = []

            def weigh(terms: Array) -> Array:
                seen.append(terms)
                return np.ones(terms.shape) * kept.reshape(-1, *[1] * (terms.ndim - 1))

            gradient = self.joint.by_terms(points, weigh)
            return sums @ seen[0].reshape(len(kept), -1), gradient

        groups = np.repeat(np.arange(count), size)
        newton = Newton(
            evaluate, lambda p: evaluate(p)[1], self.blocks, groups, self.differences, 0.5, 1
        )
        coarse = Integral(self.joint, newton, newton.centred(self.start), sums, 0, np.zeros(count))
        return coarse.refined(x[:, np.linspace(0, x.shape[1] - 1, PILOTS).astype(int)])


@dataclass(frozen=True)
class Integral:
    """One set of terms, on one lattice."""

    joint: Joint
    newton: Newton
    start: Start
    sums: scipy.sparse.csr_array
    level: int
    changes: Array
    """For each block, from this lattice to the next."""

    @property
    def nodes(self) -> int:
        """Their number."""
        return int(LEVELS[self.level][0] ** self.newton.blocks.members.shape[1])

    def refined(self, x: Array) -> "Integral":
        """By some draws (coordinate, draw)."""
        mode = self._mode(x)
        here = self
        logs = self._logs(mode)
        while True:
            finer = replace(here, level=here.level + 1)
            more = finer._logs(mode)
            changes = np.nan_to_num(np.abs(more - logs), nan=np.inf).mean(1)
            if changes.max() < SETTLED:
                return replace(here, changes=changes)
            last = finer.level == len(LEVELS) - 1
            if last or replace(here, level=finer.level + 1).nodes > MOST_NODES:
                return replace(finer, changes=changes)
            here = finer
            logs = more

    def __call__(
        self, x: Array, scored: bool, advance: Callable[[int], None]
    ) -> tuple[Array, Array]:
        """The log integrals (block, draw), at the hubs of draws (coordinate, draw).

        If it is ``scored``, also the gradient in the hubs of their sum and of all other terms.
        """
        logs = np.empty((len(self.changes), x.shape[1]))
        score = np.zeros((len(self.start.hubs), x.shape[1]))
        for some in parts(x.shape[1], 4 * self.sums.shape[1]):
            mode = self._mode(x[:, some])
            logs[:, some] = self._logs(mode)
            if scored:
                score[:, some] = self._score(mode, logs[:, some])
            advance(mode.x.shape[1])
        return logs, score

    def _mode(self, x: Array) -> Mode:
        return self.newton(self.start(x[self.start.hubs]))

    def _lattice(self, mode: Mode) -> Iterator[tuple[Array, Array]]:
        """Points (coordinate, node, draw) and log volumes (block, node, draw), a few at a time."""
        blocks = self.newton.blocks
        length, reach = LEVELS[self.level]
        count, size = blocks.members.shape
        draws = mode.x.shape[1]
        u = np.linspace(-reach, reach, length)
        index = np.array(list(product(range(length), repeat=size))).T
        v = 2 * np.sinh(u / 2)[index]
        widths = np.log(np.cosh(u / 2) * (u[1] - u[0]))[index]
        real = blocks.members >= 0
        volumes = real @ widths - (~real).sum(1)[:, None] * np.log(length)
        roots = np.log(np.einsum("jaap->jap", mode.root.blocks)).sum(1, keepdims=True)
        for some in parts(self.nodes, draws * self.sums.shape[1] // 2 + 1):
            moves = np.tile(v[:, some, None], (count, 1, draws))
            yield blocks.moved(mode.x, mode.root(moves)), volumes[:, some, None] + roots

    def _of_blocks(self, terms: Array) -> Array:
        logs = self.sums @ terms.reshape(len(terms), -1)
        return np.fmax(logs, -np.inf).reshape(-1, *terms.shape[1:])

    def _logs(self, mode: Mode) -> Array:
        total = np.full((len(self.changes), mode.x.shape[1]), -np.inf)
        for points, volumes in self._lattice(mode):
            logs = self._of_blocks(self.joint.values(points)) + volumes
            top = np.maximum(logs.max(1), -1e300)
            total = np.logaddexp(total, top + np.log(np.exp(logs - top[:, None]).sum(1)))
        return total

    def _score(self, mode: Mode, totals: Array) -> Array:
        """Each block's terms count by the weight of the node, and any other term evenly."""
        score = np.zeros(mode.x.shape)
        others = self.sums.sum(0) == 0

        def weigh(terms: Array, logs: Array) -> Array:
            shares = np.exp(self._of_blocks(terms) + logs)
            weights = (self.sums.T @ shares.reshape(len(shares), -1)).reshape(terms.shape)
            weights[others] = 1 / self.nodes
            return weights

        for points, volumes in self._lattice(mode):
            own = partial(weigh, logs=volumes - totals[:, None])
            score += self.joint.by_terms(points, own).sum(1)
        return score[self.start.hubs]
