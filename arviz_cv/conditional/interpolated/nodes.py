"""Laplace's approximation at the nodes of an interpolant, from a gradient alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.interpolated.tree import Tree
from arviz_cv.conditional.newton import Newton
from arviz_cv.conditional.sparsity import probed_pattern
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array, parts
from arviz_cv.sample.target import Target

SETTLED = 3e-3
"""In sd. A Hessian from further away would be noise to the interpolant."""


class Node(NamedTuple):
    """The normal at one value of the hyperparameters. Its covariance has the root U σ."""

    point: Array
    """The hyperparameters, and the mode of the others."""
    root: Array
    """At the tree's entries: U, with log σ in place of its diagonal of ones."""
    slope: Array
    """The score of the hyperparameters at the mode."""


@dataclass(frozen=True)
class NodeSolver:
    """`Newton`, with the pattern of the Hessian found by probing."""

    target: Target
    hypers: Array
    newton: Newton
    places: Array
    """Those of the elimination, in the order of the ``tree``."""
    tree: Tree
    scale: Array
    """About the sd of each of the `others`, given all the rest."""

    @classmethod
    def of(
        cls, target: Target, x: Array, score: Array, hypers: Array, most: int
    ) -> "NodeSolver | None":
        """From draws (draw, coordinate). None if the root has over ``most`` entries."""
        others = np.setdiff1d(np.arange(x.shape[1]), hypers)
        scale = 1 / spread(score)

        def gradient(points: Array) -> Array:
            return target.gradient(points.T).T

        if (pattern := probed_pattern(target, x[len(x) // 2], scale, others, 2 * most)) is None:
            return None
        found = Elimination.of(pattern, np.arange(len(others)))
        order = Elimination(others[found.coordinates], found.edges, found.links)
        if (order.depth + 2).sum() > most:
            return None
        differences = target.epsilon ** (1 / 3) * scale
        newton = Newton(
            None, gradient, order, differences, SETTLED, 4, (1e3 * target.epsilon) ** 0.5
        )
        places = np.argsort(order.depth, kind="stable")
        tree = Tree(np.argsort(places)[order.parent[places]], order.depth[places])
        return cls(target, hypers, newton, places, tree, scale[order.coordinates[places]])

    @property
    def others(self) -> Array:
        """The latent coordinates, in the order of the tree."""
        return self.newton.order.coordinates[self.places]

    def __call__(self, starts: Array) -> list[Node | None]:
        """From guesses (point, coordinate). It is None where there is no mode to be found."""
        order = self.newton.order
        rows, columns = self.tree.entries
        nodes: list[Node | None] = []
        for some in parts(len(starts), order.width // 4 + 1):
            mode = self.newton(starts[some].T)
            axes = np.broadcast_to(order.axes[..., None], (*order.axes.shape, len(mode.found)))
            log_sd = mode.root.log_diagonal[self.places]
            roots = mode.root(axes)[self.places[rows], self.tree.depth[columns]]
            roots /= np.exp(log_sd)[columns]
            roots[self.tree.diagonal] = log_sd
            sound = mode.found & np.isfinite(roots).all(0)
            each = zip(mode.x.T, roots.T, mode.score[self.hypers].T, sound, strict=True)
            nodes += [Node(*node) if found else None for *node, found in each]
        return nodes
