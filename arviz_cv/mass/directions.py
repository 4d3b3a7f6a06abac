"""The straight lines that are worth following: coordinates, main axes, and leads to other modes."""

from collections.abc import Iterator

import numpy as np

from arviz_cv.mass.paths import DensityAtDraws, Path, line
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array

MOST_COORDINATES = 12
"""Of more, those are followed that a screen ranks highest."""
MAIN_AXES = 3
"""The widest principal axes that are followed."""
MOST_FOR_CLIMBING = 30
"""In more dimensions, a random start is in the basin of no far mode."""
_DRAWS = 1000
"""From which those are found."""
_GROUPS = 6
"""Of coordinates that move together in the search for other modes."""
_DISTANCES = np.array([4.5, 6, 8, 11, 15, 22])
"""In sd, at which that search looks."""
_STARTS = 32
"""Of climbs from far away."""
_STEPS = 8
"""Of each climb."""
_FAR = 15.0
"""In sd, where a climb starts, and its longest step."""


def lines(at_draws: DensityAtDraws, movable: Array) -> Iterator[Path]:
    """Those that move only some coordinates."""
    few = slice(None, None, -(-len(at_draws.x) // _DRAWS))
    x = at_draws.x[few]
    size = len(movable)
    centre = x.mean(0)
    sd = spread(x)
    y = (x - centre) / sd * movable
    stiffness = spread(at_draws.score[few]) * sd
    for j in _suspects(at_draws, movable, sd, stiffness):
        yield line(at_draws, j, 1.0 * (np.arange(size) == j))
        if stiffness[j] > 1.3 and 10 * size <= len(x) and movable.sum() > 1:
            yield line(at_draws, j, y[:, j] @ y * sd)  # as the others move with it on average
    for axis in [*_main_axes(y), *_leads(at_draws, y, centre, sd)] if movable.sum() > 1 else ():
        j = int(np.abs(axis).argmax())
        far = abs(axis[j]) > 1.5 * np.abs(y[:, j]).max()  # then that coordinate alone tells it
        yield line(at_draws, j, axis * sd, None if far else axis / axis[j] / sd)


def _suspects(at_draws: DensityAtDraws, movable: Array, sd: Array, stiffness: Array) -> list[int]:
    """Many coordinates are pushed out at once, to see whose own score pulls back least."""
    chosen = np.flatnonzero(movable)
    if len(chosen) <= MOST_COORDINATES:
        return chosen.tolist()
    x = at_draws.x
    rng = np.random.default_rng(0)
    pull = np.zeros(len(movable))
    centre = x.mean(0)
    distances = np.r_[_DISTANCES, -_DISTANCES][:, None]
    for group in np.array_split(rng.permutation(chosen), _GROUPS):
        points = np.tile(x[0], (len(distances), 1))
        steps = distances * rng.choice([-1, 1], len(group))
        points[:, group] = centre[group] + steps * sd[group]
        own = (
            at_draws.around(0).gradient(points)[:, group]
            * sd[group]
            / steps
            / stiffness[group] ** 2
        )
        pull[group] = np.nan_to_num(own, nan=1.0).max(0)
    room = np.minimum(x.max(0) - centre, centre - x.min(0)) / sd  # draws stop short at a wall
    cramped = chosen[np.argsort(room[chosen])[: MOST_COORDINATES // 4]]
    ranked = dict.fromkeys([*cramped.tolist(), *chosen[np.argsort(-pull[chosen])].tolist()])
    return list(ranked)[:MOST_COORDINATES]


def _main_axes(y: Array) -> Array:
    """The leading principal components of standardised draws, if they stand out from noise."""
    axes = y[:: -(-len(y) // (2 * MAIN_AXES))].T
    for _ in range(4):
        axes = np.linalg.qr(y.T @ (y @ axes))[0]
    _, sizes, turn = np.linalg.svd(y @ axes / len(y) ** 0.5, full_matrices=False)
    return (turn @ axes.T)[sizes > 1.1 + (y.shape[1] / len(y)) ** 0.5][:MAIN_AXES]


def _leads(at_draws: DensityAtDraws, y: Array, centre: Array, sd: Array) -> list[Array]:
    """Where climbing from far away ends, if that is outside the draws. In standard deviations."""
    moving = y.any(0)
    if moving.sum() > MOST_FOR_CLIMBING:
        return []
    covariance = y.T @ y / len(y)
    home = (at_draws.x[0] - centre) / sd * ~moving
    offsets = y[:: -(-len(y) // (_STARTS // 2))]
    at = np.r_[offsets, -offsets] * _FAR / np.abs(offsets).max(1).mean()
    step = 0 * at
    before = 0 * at
    ends = []
    for turn in range(_STEPS):  # Barzilai and Borwein's steps need no values
        score = at_draws.around(0).gradient(centre + (at + home) * sd) * sd
        change = before - score
        pull = score @ covariance
        rate = np.abs((step * change).sum(1)) / (change @ covariance * change).sum(1) if turn else 1
        step = (pull.T * rate).T
        step *= np.minimum(1, _FAR / np.abs(step).max(1, keepdims=True))
        outside = (at**2).sum(1) > (y @ at.T).max(0)
        settled = np.abs(pull).max(1) < 0.1
        ends += list(at[outside & settled])
        going = outside & ~settled & np.isfinite(step).all(1)
        if not going.any():
            break
        at = (at + step)[going]
        step = step[going]
        before = score[going]
    found: list[Array] = []
    for point in ends:
        found += [point] * all(np.abs(point - other).max() > 1 for other in found)
    return found
