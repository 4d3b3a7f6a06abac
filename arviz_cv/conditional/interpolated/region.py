"""Values of the hyperparameters that cover their marginal law, also beyond the draws."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.nodes import Node, NodeSolver
from arviz_cv.sample.sample import Array

REACH = 5.0
"""The region ends where the marginal density has fallen as a normal's does at this many sd."""
DEEP_REACH = 6.3
"""Likewise for a flat tail."""
FLAT = 1.5
"""A tail that takes this many times as far to fall to the deep reach is followed there.

A normal one takes 1.26, and polynomials carry on along it. They cannot guess a rare neck.
"""
FURTHEST = 9.0
"""In log units from the median. By then a funnel's neck has reached its limiting shape."""
HALF_RATE = (0.3, 0.7)
"""A mode that settles at a rate between these depends on a root: of a variance, or of 1 - ρ²."""
INFLATION = 1.6
"""Points spread this much wider than the posterior, close to Chebyshev's rule in ξ."""
_OUTLIERS = 24
"""So many outermost draws show which way a tail goes."""
_STRIDES = np.array([1, 1.7, 2.6, 3.8, 5.5, 8, 12, 18, 27, 40])
"""In half log units, or in distances to the draws' 2% point where that is less."""


@dataclass(frozen=True)
class Region:
    """Each hyperparameter is a broken line in one of a set of correlated normals."""

    knots: Array
    """(hyperparameter, 5): the hyperparameter at -`REACH`, -2, 0, 2 and `REACH` standard
    deviations."""
    unit: Array
    """1 for the log of a scale and 2 for that of its square, unless the hyperparameter varies too
    much."""
    correlation: Array
    outliers: Array
    """(side, hyperparameter, draw, hyperparameter): the draws furthest out in each tail, the
    furthest first."""

    def points(self, count: int) -> tuple[Array, Array]:
        """t as (hyperparameter, point), and least squares weights that fall more slowly than π."""
        hypers = len(self.knots)
        even = scipy.stats.qmc.Halton(hypers, seed=0).random(count).T
        normal = INFLATION * scipy.special.ndtri(even)
        radius = np.linalg.norm(normal, axis=0)
        held = np.minimum(radius, np.sqrt(REACH**2 + hypers - 1))
        mixed = np.linalg.cholesky(self.correlation) @ (normal * held / radius)
        places = [-REACH, -2, 0, 2, REACH]
        weights = np.exp(-(held**2) / 16)
        t = np.array([np.interp(g, places, k) for g, k in zip(mixed, self.knots, strict=True)])

        # A field that is free at a neck's end can fake a constant, so a third lie along the tails.
        moved = np.arange(2, count, 3)
        rng = np.random.default_rng(0)
        lengths = np.diff(self.knots, axis=1)[:, [0, -1]].T / self.unit + 0.3
        tail = rng.choice(2 * hypers, len(moved), p=lengths.ravel() / lengths.sum())
        side, hyper = divmod(tail, hypers)
        depth = rng.uniform(2, REACH, len(moved))
        t[:, moved] = self.outliers[side, hyper, rng.integers(_OUTLIERS, size=len(moved))].T
        t[:, moved] += (
            rng.normal(0, 0.1, (hypers, len(moved))) * np.ptp(self.knots[:, 1:4], 1)[:, None]
        )
        near = self.knots[hyper, 1 + 2 * side]
        far = self.knots[hyper, 4 * side]
        t[hyper, moved] = near + (far - near) * (depth - 2) / (REACH - 2)
        weights[moved] = np.exp(-(depth**2) / 16)
        last = self.outliers[:, :, : max(1, min(4, count // (20 * hypers)))].reshape(-1, hypers)
        t[:, moved[: len(last)]] = last.T
        weights[moved[: len(last)]] = np.exp(-1)
        return t.clip(self.knots[:, :1], self.knots[:, -1:]), weights


def explore(solver: NodeSolver, centre: Node, t: Array) -> tuple[Region, list[Node]]:
    """For draws (draw, hyperparameter): the region, and the nodes on the way to its ends."""
    middle = centre.point[solver.hypers]
    near = np.quantile(t, scipy.special.ndtr([-2, 2]), axis=0) - middle
    spread = np.diff(near, axis=0)[0] / 4
    unit = np.where(spread < 2, 1.0, spread)
    scores = scipy.special.ndtri((t.argsort(0).argsort(0) + 0.5) / len(t))
    correlation = 0.999 * np.atleast_2d(np.corrcoef(scores.T)) + 0.001 * np.eye(len(middle))
    far = 1.25 * (np.stack([t.min(0), t.max(0)]) - middle)
    nodes = [centre]
    order = t.argsort(0).T
    outliers = t[np.stack([order[:, :_OUTLIERS], order[:, : -_OUTLIERS - 1 : -1]])]
    ways = np.median(outliers[:, :, : _OUTLIERS // 2], axis=2) - middle
    every = np.arange(len(middle))
    ways[:, every, every] = near
    tails = _march(solver, centre, ways, every, unit)
    slow = [
        any(_settles_slowly(solver, tail.nodes, hyper) for tail in tails[hyper]) for hyper in tails
    ]
    again = every[(unit == 1) & slow]
    unit[again] = 2
    tails |= _march(solver, centre, ways, again, unit)
    for hyper in tails:
        for side, (strides, depths, met) in enumerate(tails[hyper]):
            usual, deep = np.interp([REACH, DEEP_REACH], depths, strides)
            reach = max(deep if deep > FLAT * usual else usual, 1.2) * near[side, hyper]
            far[side, hyper] = max(far[side, hyper], reach, key=abs)
            inside = 1.2 * abs(far[side, hyper] / near[side, hyper])
            nodes += [node for node, step in zip(met, strides[1:], strict=True) if step < inside]
    knots = middle + np.stack([far[0], near[0], 0 * middle, near[1], far[1]])
    return Region(knots.T, unit, correlation, outliers), nodes


class _March(NamedTuple):
    strides: list[float]
    depths: list[float]
    """The fall of Laplace's marginal density, in the sd of a normal. Both start at the centre."""
    nodes: list[Node]


def _settles_slowly(solver: NodeSolver, nodes: list[Node], hyper: int) -> bool:
    """Whether the mode nears its limit as exp(-|t| / 2) does, and not as exp(-|t|)."""
    if len(nodes) < 3:
        return False
    points = np.array([node.point for node in nodes[-3:]])
    out = np.abs(points[:, solver.hypers[hyper]] - nodes[0].point[solver.hypers[hyper]])
    moves = np.linalg.norm(np.diff(points[:, solver.others], axis=0) / solver.scale, axis=1)
    slow, quick = (np.diff(np.exp(-rate * out)) for rate in HALF_RATE)
    return bool(
        out[0] > 2 and quick[1] / quick[0] < moves[1] / (moves[0] + 1e-6) < slow[1] / slow[0]
    )


def _march(
    solver: NodeSolver, centre: Node, ways: Array, some: Array, unit: Array
) -> dict[int, list[_March]]:
    """Nodes ever further out on both sides of some hyperparameters, to the deep reach.

    ``ways`` are (side, hyperparameter that leads, hyperparameter).
    """
    hypers = solver.hypers
    tails = {hyper: [_March([0.0], [0.0], []) for _ in ways] for hyper in some.tolist()}
    going = [(hyper, side) for hyper in some for side in range(len(ways))]
    for step in range(len(_STRIDES)):
        onward = []
        for hyper, side in going:
            along = ways[side, hyper]
            tail = tails[hyper][side]
            length = abs(along[hyper]) / unit[hyper]
            stride = min(_STRIDES[step] * min(length, 0.5), FURTHEST) / length
            if stride > tail.strides[-1]:
                start = [centre, *tail.nodes][-1].point.copy()
                shares = np.where(np.arange(len(hypers)) == hyper, stride, min(stride / 1.5, 1))
                start[hypers] = centre.point[hypers] + along * shares
                onward.append((hyper, side, stride, start))
        going = []
        found = solver(np.array([start for *_, start in onward]))
        for (hyper, side, stride, _), node in zip(onward, found, strict=True):
            if node is not None:
                tail = tails[hyper][side]
                tail.nodes.append(node)
                tail.strides.append(stride)
                fall = _fall(solver, [centre, *tail.nodes])
                tail.depths.append(np.sqrt(max(2 * fall, tail.depths[-1] ** 2 + 2e-9)))
                going += [(hyper, side)] * bool(tail.depths[-1] <= DEEP_REACH)
    return tails


def _fall(solver: NodeSolver, path: list[Node]) -> float:
    """Of Laplace's log marginal density along some nodes, by the trapezoid rule."""
    t = np.array([node.point[solver.hypers] for node in path])
    slopes = np.array([node.slope for node in path])
    volume = (path[-1].root - path[0].root)[solver.tree.diagonal].sum()
    return float(-np.trapezoid(slopes, t, axis=0).sum() - volume)
