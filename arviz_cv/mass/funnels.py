"""Funnels: scales whose group closes in on an apex, so that its scores grow without limit."""

import numpy as np

from arviz_cv.mass.paths import DensityAtDraws, Path, scaling
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array

MOST_SCALES = 4
"""That are followed into their necks."""
LEAST_GROWTH = 0.2
"""In the log of a score's size, for one standard deviation of the scale. Less is no funnel yet."""
LARGEST_GROUP = 300
"""A group's Hessian takes a gradient for each member."""
STEEPEST = 30.0
"""Deep in a neck only the scale's prior slopes. A path that falls faster has left the neck."""
NARROWING = 1.5
"""Of scores in a tail. The scale's own grows in any tail, so it takes two to make a neck."""
_DRAWS = 1000
"""From which they are found."""
_EXAMINED = 200
"""The coordinates whose scores are examined for that."""


def find_scales(x: Array, score: Array, allowed: Array, known: Array) -> dict[int, int]:
    """The likeliest scales among some coordinates, and the side, ±1, on which each has its neck.

    What the ``known`` scales explain of the scores' sizes is left out, and so is each one found.
    """
    few = slice(None, None, -(-len(x) // _DRAWS))
    found: dict[int, int] = {}
    examined = np.unique(np.linspace(0, x.shape[1] - 1, _EXAMINED).astype(int))
    candidates = np.flatnonzero(allowed)
    sizes = np.abs(score[few][:, examined], dtype=float)
    sizes = np.log(sizes + 0.1 * np.median(sizes, axis=0) + 1e-300)
    y = (x[few] - x[few].mean(0)) / spread(x[few])
    while len(found) < min(MOST_SCALES, len(candidates)):
        held = np.linalg.qr(np.c_[np.ones(len(y)), y[:, np.array([*known, *found], dtype=int)]])[0]
        growth = y[:, candidates].T @ (sizes - held @ (held.T @ sizes)) / len(y)
        growth[candidates[:, None] == examined] = 0
        best = np.unravel_index(np.abs(growth).argmax(), growth.shape)
        if not abs(growth[best]) > max(LEAST_GROWTH, 5 * len(y) ** -0.5):
            break
        found[int(candidates[best[0]])] = int(np.sign(growth[best]))
    return found


def narrows(offsets: Array, score: Array, coordinates: Array) -> bool:
    """Whether some of these scores are much larger at the draws that lie furthest to one side."""
    order = np.argsort(-offsets)
    outer, usual = (
        np.abs(score[some], dtype=float).mean(0)
        for some in (order[: max(len(order) // 25, 10)], order[:: -(-len(order) // _DRAWS)])
    )
    return bool((outer > NARROWING * usual)[coordinates].sum() > 1)


def funnel_path(at_draws: DensityAtDraws, scale: int, side: int, movable: Array) -> Path | None:
    """The scaling of the group that belongs to a scale, if that can be found.

    What a step into the neck adds to the scores comes from the group's prior. The range of its
    Hessian is what shrinks, which leaves out the group's mean however that is made.
    """
    x = at_draws.x
    sd = spread(at_draws.x)
    draw = int(np.argsort(x[:, scale])[len(x) // 2])
    target = at_draws.around(draw)
    inward = side * (np.arange(x.shape[1]) == scale)

    def pull(points: Array) -> Array:
        return (target.gradient(points + inward) - target.gradient(points)) * sd

    home = pull(x[[draw]])[0]
    group = np.flatnonzero((np.abs(home) > 1e3 * target.epsilon) & movable & (inward == 0))
    if not 0 < len(group) <= LARGEST_GROUP:
        return None
    points = np.tile(x[draw], (len(group), 1))
    step = target.epsilon**0.4
    points[np.arange(len(group)), group] += step * sd[group]
    hessian = (pull(points) - home)[:, group] / step
    if not np.isfinite(hessian).all():
        return None
    values, axes = np.linalg.eigh(hessian + hessian.T)
    kept = np.abs(values) > 100 * step * np.abs(values).max()
    values = values[kept] / 2
    axes = axes[:, kept]
    shrinking = sd[group, None] * (axes @ axes.T) / sd[group]
    newton = x[draw, group] - sd[group] * (axes @ (home[group] @ axes / values))
    # Newton's step finds a normal's centre, and most other priors are centred on zero. The scale
    # may be a standard deviation or a variance. The right path is the one that stays level.
    paths = [
        scaling(at_draws, scale, group, shrinking, apex, -side * power)
        for apex in (newton, 0 * newton)
        for power in (1.0, 0.5)
    ]
    deep = x[draw, scale] + side * np.array([5.0])
    steepness = np.nan_to_num(
        [abs(p.slopes(np.array([draw]), deep).item()) for p in paths], nan=np.inf
    )
    return paths[steepness.argmin()] if kept.any() and steepness.min() < STEEPEST else None
