"""Building a transport: Laplace's approximation at a few nodes, and interpolation between them."""

from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.cones import Cones
from arviz_cv.conditional.interpolated.nodes import Node, NodeSolver
from arviz_cv.conditional.interpolated.region import Region, explore
from arviz_cv.conditional.interpolated.terms import Terms, project
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal, Transport
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target

MOST_TERMS = 300
"""Degree 23 in two hyperparameters and 6 in four. Beyond it the nodes cost more than the
sampling."""
MOST_GRADIENTS = 30_000
"""About what NUTS spends on a thousand draws of a hierarchical model."""
SPARE_NODES = 1.3
"""Nodes for each term. With none to spare, a node that fails would leave a term free."""
PROGRESS = 1.3
"""Refining stops when two finer interpolants in a row fail to cut the misfit by this factor."""
ROUGH = 40
"""With no more terms than this, one finer interpolant can be no better by chance."""
CLOSE_ENOUGH = 1e-10
"""A misfit below this is less than the share of each correction that is held back."""
USELESS = 1.0
"""At this misfit the scores are as far from a normal's as they are from zero."""
POINTS_FOR_EACH_HYPER = 600
"""About ten for each control variate of a field in the hyperparameters."""
WILD = 30
"""A score this many times most others' is from where the interpolant has lost the mode."""
_TESTED_DRAWS = 200
"""At which an interpolant's misfit is measured."""


class _Interpolant(NamedTuple):
    transport: Transport
    noise: Array
    own_misfit: Array
    misfit: float
    """How far the scores at some draws are from a conditional normal's, the hyperparameters'
    included."""


def build(
    model: Target, x: Array, score: Array, hypers: Array, room: int
) -> InterpolatedNormal | None:
    """From draws (draw, coordinate), in at most ``room`` numbers. None if that cannot be done."""
    cones = Cones.among(hypers, x)
    k = len(hypers)
    x, score = cones.inward(x, score)

    def straightened(points: Array) -> Array:
        at = cones.outward(points)
        return cones.inward(at, model.gradient(at))[1]

    target = Target.of_gradient(straightened, model.epsilon)
    count = min(POINTS_FOR_EACH_HYPER * k, room // (8 * k))
    room -= count * (2 * k + 1)
    solver = NodeSolver.of(target, x, score, hypers, room // (k + 2))
    if solver is None:
        return None
    t = x[:, hypers]
    middle = np.median(x[:, hypers], axis=0)
    start = x[np.argsort((((t - middle) / spread(t)) ** 2).sum(1))[: len(x) // 10]].mean(0)
    start[hypers] = middle
    (centre,) = solver(start[None])
    if centre is None:
        return None
    most = min(MOST_TERMS, room // (len(centre.root) + len(solver.others)), count // 3)
    tested = slice(None, None, max(1, len(x) // _TESTED_DRAWS))
    region, nodes = explore(solver, centre, t)
    best = _refine(solver, region, nodes, most, x[tested], score[tested])
    if best is None or not best.misfit < USELESS:
        return None
    points, weights = region.points(count)
    scores = _laplace_scores(target, best.transport, points)
    sizes = np.nan_to_num(np.abs(scores), nan=np.inf)
    usual = np.quantile(sizes, 0.8, axis=1, keepdims=True, method="lower")
    valid = (sizes < WILD * usual).all(0)
    if valid.mean() < 0.8:
        return None
    beyond = points[:, valid], weights[valid], scores[:, valid]
    return InterpolatedNormal(cones, best.transport, *beyond, best.noise, best.own_misfit)


def _refine(
    solver: NodeSolver, region: Region, nodes: list[Node], most: int, x: Array, score: Array
) -> _Interpolant | None:
    """Add terms and nodes while the transport improves on some draws."""
    hypers = solver.hypers
    target = solver.target
    ends = region.knots[:, [0, -1]].T
    terms = Terms.over(region.knots[:, 2], region.unit, ends, int(SPARE_NODES * most) + 1)
    points, weights = region.points(4 * len(terms) + 200)
    # Leja's order: each point is where the terms before it leave the next one least certain.
    order = np.argsort(scipy.linalg.lu((terms(points) * weights).T, p_indices=True)[0])
    weight = [1.0] + [weights.min()] * (len(nodes) - 1)
    most = min(most, len(terms))
    best: _Interpolant | None = None
    size = min(4 * len(hypers) + 2, most)
    tried = 0
    stalls = 0
    while True:
        calls = target.calls
        new = order[tried : int(SPARE_NODES * size) + 1]
        waiting = new
        for interpolant in [best, None] if best else [None, None]:
            if not len(waiting):
                break
            starts = (
                interpolant.transport.modes(points[:, waiting])
                if interpolant
                else _from_nearest(nodes, hypers, points[:, waiting], x[:, hypers].std(0))
            )
            solved = solver(starts)
            failed = np.array([node is None for node in solved])
            nodes = [*nodes, *filter(None, solved)]
            weight = [*weight, *weights[waiting[~failed]]]
            waiting = waiting[failed]
        if len(nodes) < size:
            return best
        found = _tested(target, _interpolate(solver, terms.first(size), nodes, weight), x, score)
        least, own = (best.misfit, best.own_misfit) if best else (np.inf, np.inf)
        best = found if found.misfit < least else best
        not_normal = bool(abs(found.own_misfit / own - 1) < 0.05)  # no interpolant can mend that
        stalls = 0 if found.misfit < least / PROGRESS else stalls + (size > ROUGH) + not_normal
        finer = min(int(1.8 * size), most)
        tried = tried + len(new)
        cost = (target.calls - calls) / len(new) * SPARE_NODES * (finer - size)
        affordable = finer > 1.2 * size and target.calls + cost < MOST_GRADIENTS
        if found.misfit < CLOSE_ENOUGH or stalls >= 2 or not affordable:
            return best
        size = finer


def _interpolate(
    solver: NodeSolver, terms: Terms, nodes: list[Node], weights: list[float]
) -> Transport:
    points, roots = (np.array(part).T for part in list(zip(*nodes, strict=True))[:2])
    values = np.concatenate([points[solver.others], roots])
    table = project(terms(points[solver.hypers]), np.array(weights), values)
    mode, root = np.split(table, [len(solver.others)])
    return Transport(solver.hypers, solver.others, solver.tree, terms, mode, root)


def _from_nearest(nodes: list[Node], hypers: Array, t: Array, sd: Array) -> Array:
    known = np.array([node.point for node in nodes])
    starts = known[np.abs((known[:, hypers] - t.T[:, None]) / sd).sum(2).argmin(1)]
    starts[:, hypers] = t.T
    return starts


def _laplace_scores(target: Target, transport: Transport, t: Array) -> Array:
    """The score of log π(t, m(t)) + log det σ(t), as (hyperparameter, point)."""
    log_det = transport.root[transport.tree.diagonal].sum(0)
    scores = []
    for some in np.array_split(t, -(-t.shape[1] // 200), axis=1):
        score = target.gradient(transport.modes(some))
        slopes = transport.terms.with_slopes(some)[1]
        change = transport.mode.T @ score[:, transport.others].T + log_det[:, None]
        scores.append(score[:, transport.hypers].T + (slopes * change).sum(1))
    return np.concatenate(scores, axis=1)


def _tested(target: Target, transport: Transport, x: Array, score: Array) -> _Interpolant:
    """With measures that a few draws in the tails cannot sway."""
    k = len(transport.hypers)
    y, u = np.split(transport(x, score).T, 2)
    left = u[:k] - _laplace_scores(target, transport, y[:k])
    own = np.mean((y[k:] + u[k:]) ** 2, axis=0)
    misfits = own + y[:k].var(1) @ left**2 / k
    usual = left[:, misfits <= np.quantile(misfits, 0.98)]
    noise = usual @ usual.T / len(x)
    misfit = float(np.mean(misfits**0.5) ** 2)
    return _Interpolant(transport, noise, np.array(np.median(own)), misfit)
