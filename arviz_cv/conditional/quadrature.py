"""Conditional quadrature of latent variables that are independent given the hyperparameters t.

Suppose that each term of log π depends on at most one block z_j. Given t the blocks are then
independent, whatever their laws are. With the mode m_j and the root R_j at that t, write

    z_j = m_j + R_j v,    v = a u / (1 - u²)^p in each coordinate,    -1 < u < 1.

The nodes are u_0 + 2 i / K, wrapped into that interval. Each has the weight of the block's terms
times the Jacobian. For a uniform shift u_0 their mean is an unbiased estimate of the block's
integral, over the whole line. For a fixed one it is the trapezoid rule, whose log has no noise.

All blocks move at once, so a t costs one evaluation of the model for each node.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.blocks import Blocks
from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.integrals import Joint
from arviz_cv.conditional.newton import ConditionalMode, Newton, Start, conditional_scales
from arviz_cv.sample.sample import Array, parts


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


class Nodes(NamedTuple):
    """The lattice at some t."""

    v: Array
    """(place, node, point)"""
    x: Array
    weights: Array
    """(block, node, point), which add up to 1."""
    logs: Array
    """(block, point): the log integrals. One more row has the terms of no block."""
    totals: Array
    """(node, point): the log density."""
    score: Array
    """(coordinate, node, point): the gradient of the weighted terms."""


@dataclass(frozen=True)
class Quadrature:
    """Of all the terms, or of some."""

    joint: Joint
    blocks: Blocks
    start: Start
    newton: Newton
    term_blocks: Array
    """The block of each term. One more than the last stands for none."""
    sums: Any
    """Sparse (block, term), which adds up the terms that count."""
    grid: Grid

    @classmethod
    def of(
        cls,
        joint: Joint,
        x: Array,
        score: Array,
        blocks: Blocks,
        grid: Grid,
        kept: Array | None = None,
    ) -> "Quadrature":
        """From draws and their scores, (coordinate, draw). Only the terms ``kept`` count."""
        count = len(blocks.members)
        order = Elimination.of_blocks(blocks.members)
        own = owners(blocks, joint.term_pattern)
        assert (own >= 0).all()
        used = np.arange(len(own)) if kept is None else np.flatnonzero(kept)
        sums = scipy.sparse.csr_array(
            (np.ones(len(used)), (own[used], used)), (count + 1, len(own))
        )
        latent = joint.along(order.coordinates[order.real])

        def evaluate(points: Array) -> tuple[Array, Array]:
            if kept is None:
                terms, gradient = latent.terms(points)
                return (sums @ terms)[:-1], gradient
            seen = []

            def weigh(terms: Array) -> Array:
                seen.append(terms)
                return np.ones(terms.shape) * kept.reshape(-1, *[1] * (terms.ndim - 1))

            gradient = joint.by_terms(points, weigh)
            return (sums @ seen[0].reshape(len(own), -1))[:-1], gradient

        slopes = latent.gradient if kept is None else lambda points: evaluate(points)[1]
        newton = Newton(evaluate, slopes, order, 1e-4 * conditional_scales(score), 1, 1)
        return cls(joint, blocks, Start.of(x, blocks.border), newton, own, sums, grid)

    @property
    def order(self) -> Elimination:
        """The places of z."""
        return self.newton.order

    @property
    def groups(self) -> Array:
        """The block of each place."""
        return np.arange(len(self.order)) % len(self.blocks.members)

    @property
    def nodes(self) -> int:
        """Their number."""
        return int(self.grid.length ** self.blocks.members.shape[1])

    def mode(self, t: Array) -> ConditionalMode:
        """At points (hyperparameter, point)."""
        return self.newton(self.start(t))

    def __call__(self, mode: ConditionalMode, shift: Array, scored: bool) -> Nodes:
        """``shift`` is (place, point), between 0 and 1. There is no score unless ``scored``."""
        points = mode.x.shape[1]
        v, log_volumes = self._lattice(shift)
        x = self.order.moved(mode.x, mode.root(v))
        weights = np.empty(log_volumes.shape)
        integrals = np.empty((self.sums.shape[0], points))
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
            integrals[:, some] = np.r_[(top + np.log(sums))[:, 0], logs[-1, :1]]
            return self._of_terms(weights[..., some])

        for some in parts(points, self.nodes * len(self.term_blocks)):
            if scored:
                score[..., some] = self.joint.by_terms(x[..., some], partial(weigh, some=some))
            else:
                weigh(self.joint.values(x[..., some]), some)
        again = np.flatnonzero(~np.isfinite(score).all((0, 1)) & np.isfinite(integrals).all(0))
        if scored and len(again):
            # A node of no weight may have no finite gradient, so it is put at the mode.
            kept = (weights > 0)[self.groups][..., again]
            masked = self.order.moved(mode.x[:, again], mode.root(v)[..., again] * kept)
            score[..., again] = self.joint.by_terms(
                masked, lambda _: self._of_terms(weights[..., again])
            )
        integrals[:-1] += mode.root.log_diagonal.reshape(-1, *integrals[:-1].shape).sum(0)
        return Nodes(v, x, weights, integrals, totals, score)

    def _of_terms(self, weights: Array) -> Array:
        """Each block's terms count by the weight of the node, and any other term evenly."""
        even = np.full((1, *weights.shape[1:]), 1 / self.nodes)
        return np.concatenate([weights, even])[self.term_blocks]

    def _lattice(self, shift: Array) -> tuple[Array, Array]:
        """v as (place, node, point), and the log of its volume as (block, node, point)."""
        count, size = self.blocks.members.shape
        points = shift.shape[1]
        length, reach, power = self.grid
        u = (np.arange(length)[:, None] + shift.clip(1e-12, 1 - 1e-12)[:, None]) * (2 / length) - 1
        room = 1 - u * u
        stretch = reach / np.sqrt(room if power == 0.5 else np.sqrt(room))
        v = u * stretch
        logs = np.log(stretch * (2 + 4 * power * (1 / room - 1)) / length)
        logs[self.order.coordinates < 0] = -np.log(length)
        if size == 1:
            return v, logs
        index = np.array(list(product(range(length), repeat=size))).T
        shape = size, count, length, points
        v, logs = (
            np.array([own[:, nodes] for own, nodes in zip(a.reshape(shape), index, strict=True)])
            for a in (v, logs)
        )
        return v.reshape(count * size, -1, points), logs.sum(0)


def owners(blocks: Blocks, pattern: Any) -> Array:
    """The one block of each row; -1 for several, and one more than the last for none."""
    touched = blocks.touched_by(pattern)
    counts = np.diff(touched.indptr)
    first = np.r_[touched.indices, 0][touched.indptr[:-1]]
    return np.select([counts == 0, counts == 1], [len(blocks.members), first], -1)
