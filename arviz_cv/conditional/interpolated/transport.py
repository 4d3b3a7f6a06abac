"""Coordinates in which all but the hyperparameters are close to independent standard normals.

With the hyperparameters t, the others are z = m(t) + U(t) σ(t) w, for a unit triangular U and a
diagonal σ. That is a smooth change of variables whatever m, U and σ are, so Stein's identity holds
in (t, w) exactly. Where they are those of z given t, the score of t is its marginal one, and that
of w is -w.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.cones import Cones
from arviz_cv.conditional.interpolated.terms import Terms
from arviz_cv.conditional.interpolated.tree import Tree
from arviz_cv.sample.sample import Array, parts

NORMAL = 1e-4
"""A likelihood that is not normal leaves a misfit of at least ten times this."""


@dataclass(frozen=True)
class Transport:
    """m, U and log σ as sums of terms in the hyperparameters."""

    hypers: Array
    others: Array
    tree: Tree
    terms: Terms
    mode: Array
    """(other, term)"""
    root: Array
    """(entry, term): U, with log σ on its diagonal."""

    def __call__(self, x: Array, s: Array) -> Array:
        """[t, w] and their scores, side by side, for arrays (draw, coordinate)."""
        both = np.empty((len(x), 2 * x.shape[1]))
        step = max(16, 2**17 // max(len(self.terms), *(path.size for path in self.tree.paths)))
        for start in range(0, len(x), step):
            some = slice(start, start + step)
            both[some] = self._block(x[some].T.astype(float), s[some].T.astype(float)).T
        return both

    @cached_property
    def _levels(self) -> list[tuple[slice, Array, Array, scipy.sparse.csc_array]]:
        """Below the roots: the coordinates, their ancestors, U there, and a sum onto those."""
        levels = []
        for level, path, entries in list(self.tree.levels())[1:]:
            above = path[:, :-1]
            size = path.size - len(path)
            table = self.root[entries].reshape(*path.shape, -1)[:, :-1].reshape(size, -1)
            onto = (np.ones(size), above.ravel(), np.arange(size + 1))
            levels.append((level, above, table, scipy.sparse.csc_array(onto, (level.start, size))))
        return levels

    def _block(self, x: Array, s: Array) -> Array:
        t = x[self.hypers]
        score = s[self.others]
        log_sd = self.root[self.tree.diagonal]
        terms, slopes = self.terms.with_slopes(t)
        y = x[self.others] - self.mode @ terms
        u = score.copy()
        change = self.mode.T @ score  # of log π + log det, with the coefficient of each term
        for level, above, table, onto in self._levels:
            unit = (table @ terms).reshape(*above.shape, -1)
            known = y[above]
            y[level] -= np.einsum("jan,jan->jn", unit, known)
            unit *= score[level, None]
            known *= score[level, None]
            u[: level.start] += onto @ unit.reshape(above.size, -1)
            change += table.T @ known.reshape(above.size, -1)
        change += log_sd.T @ (y * u + 1)
        sd = np.exp(log_sd @ terms)
        marginal = s[self.hypers] + np.einsum("ipn,pn->in", slopes, change)
        return np.concatenate([t, y / sd, marginal, u * sd])

    def modes(self, t: Array) -> Array:
        """The points (point, coordinate) with w = 0, at t as (hyperparameter, point)."""
        x = np.empty((t.shape[1], len(t) + len(self.others)))
        x[:, self.hypers] = t.T
        x[:, self.others] = (self.mode @ self.terms(t)).T
        return x

    def place(self, normal: Array) -> Array:
        """The points (point, coordinate) that have the coordinates [t, w]."""
        t, w = np.split(normal.T, [len(self.hypers)])
        _, axes = self.tree.entries
        x = self.modes(t)
        starts = self.tree.diagonal - self.tree.depth
        for part in parts(len(x), len(axes) // 8 + 1):
            moves = self.roots(t[:, part]) * w[axes, part]
            x[part, self.others] += np.add.reduceat(moves, starts).T
        return x

    def roots(self, t: Array) -> Array:
        """U σ at the tree's entries, (entry, point)."""
        root = self.root @ self.terms(t)
        diagonal = self.tree.diagonal
        sd = np.exp(np.minimum(root[diagonal], 150))  # beyond the draws, its terms can run wild
        root[diagonal] = 1
        return root * sd[self.tree.entries[1]]


@dataclass(frozen=True)
class InterpolatedNormal:
    """A transport, and the marginal score at points that reach beyond the draws."""

    cones: Cones
    transport: Transport
    """Of the straightened coordinates, like all that follows."""
    points: Array
    """(hyperparameter, point)"""
    weights: Array
    scores: Array
    """(hyperparameter, point), by Laplace's approximation."""
    noise: Array
    """The covariance, over the draws, of what the hyperparameters' scores differ from that."""
    misfit: Array
    """The mean square of u + w over the draws."""

    @property
    def is_normal(self) -> bool:
        """Whether z is normal given t, as far as the transport can follow."""
        return bool(self.misfit < NORMAL)

    def __call__(self, position: Array, gradient: Array) -> Array:
        """[t, w] and their scores, side by side, for the model's arrays (..., coordinate)."""
        flat = (np.reshape(a, (-1, a.shape[-1])) for a in (position, gradient))
        return self.transport(*self.cones.inward(*flat)).reshape(*position.shape[:-1], -1)

    def place(self, normal: Array) -> tuple[Array, Array]:
        """The model's points that have the coordinates [t, w], and the log of the Jacobian."""
        transport = self.transport
        straight = transport.place(normal)
        t = normal[:, : len(transport.hypers)].T
        log_sd = transport.root[transport.tree.diagonal].sum(0) @ transport.terms(t)
        return self.cones.outward(straight), log_sd + np.log(self.cones.widths(straight)).sum(1)

    def own_hypers(self, t: Array) -> Array:
        """The model's own hyperparameters (hyperparameter, point), from the straightened ones."""
        hypers = self.transport.hypers
        points = np.zeros((t.shape[1], hypers.max() + 1))
        points[:, hypers] = t.T
        return self.cones.outward(points)[:, hypers].T

    def multipliers(self, t: Array) -> Array:
        """1, exp(t) and t, in the model's own t: how scales and factors enter a model."""
        r = self.transport.terms.standard(self.own_hypers(t))
        return np.concatenate([np.ones((1, t.shape[1])), np.exp(np.minimum(r, 150)), r])
