"""Laplace's approximation of the other coordinates, at one value of the hubs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.draws.target import Target
from arviz_cv.core.laplace.tree import Tree

SETTLED = 3e-3
"""Tuned (benchmarks.broad). A Hessian serves if the mode lies within this many standard deviations
of where it was taken."""
_MOST_HESSIANS = 12
"""Tuned (benchmarks.broad)."""


class Node(NamedTuple):
    """The normal at one value of the hubs. Its covariance has the root U σ."""

    point: Array
    """The hubs, and the mode of the others."""
    root: Array
    """At the tree's entries: U, with log σ in place of its diagonal of ones."""
    slope: Array
    """The score of the hubs at the mode."""


@dataclass(frozen=True)
class Newton:
    """Newton's method on gradients alone, with Hessians from their differences."""

    target: Target
    hubs: Array
    others: Array
    tree: Tree
    scale: Array
    """About the sd of each of the others, given all the rest."""

    def __call__(self, start: Array) -> Node | None:
        """From a guess at the mode, or None if there is no mode to be found."""
        x = start
        score = self.target.gradient(start)
        for _ in range(_MOST_HESSIANS):
            hessian = self._precision(x, score)
            factor = _factor(hessian)
            damping = 0.01
            concave = factor is not None
            while factor is None and damping < 1e7 and np.isfinite(hessian.data).all():
                extra = scipy.sparse.diags_array(damping * self.scale[::-1] ** -2.0)
                factor = _factor((hessian + extra).tocsc())
                damping = 10 * damping
            if factor is None or (found := self._descend(x, score, factor)) is None:
                return None
            x, score, settled = found
            if settled and concave:
                return Node(x, self._root(factor), score[self.hubs])
        return None

    def _precision(self, x: Array, score: Array) -> scipy.sparse.csc_array:
        """Numbered from the leaves up, the order in which it factors with no fill."""
        tree = self.tree
        others = self.others
        rows, columns = self.tree.entries
        moved = x[others] + self.target.epsilon ** (1 / 3) * self.scale
        points = np.tile(x, (len(tree.paths), 1))
        points[tree.depth, others] = moved
        change = (score - self.target.gradient(points))[tree.depth[columns], others[rows]]
        values = change / (moved - x[others])[columns] / np.where(rows == columns, 2, 1)
        last = len(others) - 1
        half = scipy.sparse.csc_array((values, (last - rows, last - columns)), (last + 1,) * 2)
        return (half + half.T).tocsc()

    def _descend(self, x: Array, score: Array, factor: Any) -> tuple[Array, Array, bool] | None:
        """A few steps with one Hessian, each halved until it brings the score closer to zero."""

        def step_from(score: Array) -> tuple[Array, float]:
            step = np.zeros(len(score))
            step[self.others] = factor.solve(score[self.others][::-1])[::-1]
            with np.errstate(all="ignore"):
                return step, float(np.sqrt(np.abs(step @ score)))

        step, first = step_from(score)
        size = first
        least = (1e3 * self.target.epsilon) ** 0.5
        for turn in range(4):
            if size < least:
                return x, score, first < SETTLED or turn == 1  # one step solves a normal
            for length in 0.5 ** np.arange(12 if first > SETTLED else 1):
                trial = self.target.gradient(x + length * step)
                onward, left = step_from(trial)
                if left < size:
                    break
            else:
                return (x, score, first < SETTLED) if turn or first < SETTLED else None
            x = x + length * step
            score = trial
            step = onward
            size = left
        return x, score, first < SETTLED

    def _root(self, factor: Any) -> Array:
        """With H = L D Lᵀ, U is the inverse of Lᵀ, whose columns of one depth do not overlap."""
        tree = self.tree
        rows, columns = self.tree.entries
        depths = 1.0 * (tree.depth[::-1, None] == np.arange(len(tree.paths)))
        upper = factor.U
        root = factor.solve(upper.T @ depths)[::-1][rows, tree.depth[columns]]
        root[tree.diagonal] = -np.log(upper.diagonal()[::-1]) / 2
        return root


def _factor(matrix: scipy.sparse.csc_array) -> Any:
    """L and D Lᵀ in the given order, if the matrix is positive definite."""
    if not np.isfinite(matrix.data).all():
        return None
    try:
        factor = scipy.sparse.linalg.splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return None
    in_order = (np.diff(factor.perm_r) == 1).all() and (np.diff(factor.perm_c) == 1).all()
    return factor if in_order and (factor.U.diagonal() > 0).all() else None
