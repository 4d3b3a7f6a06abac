"""The conditional density of a target y along many lines at once.

log π and y are evaluated at a few nodes, and interpolated by local polynomials, which is exact for
a normal. The nodes are even in u = asinh(s / 2), where s is about standard. A line gets twice the
nodes for as long as dropping every other one changes its answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_cv.sample.sample import Array

FIRST_NODES = 13
"""Along each line."""
MOST_NODES = 193
"""After refining."""
STENCIL = 6
"""The nodes that each interpolated value rests on."""
FINE = 8
"""The nodes of one polynomial, and the steps between two nodes at which it is integrated."""
MARGIN = 0.7
"""In u, beyond all draws. Further out the density is taken to fall as a power."""
SETTLED = 0.03
"""The relative change at which a line has enough nodes."""
TRIED_LINES = 6
"""On which the range of the nodes is chosen."""
ENOUGH = 3e-3
"""So many lines choose the first nodes, which have to be as good as this at each place."""
CONVERGENCE = 8
"""Twice the nodes leave at most this fraction of a settled change, at third order."""
DEEPEST = 1e7
"""The fall in a log density that stands for any larger one."""
FAR_DOWN = 30.0
"""Below the highest node: where a density of zero stands, and where no second mode can matter."""

Evaluate = Callable[[Array, Array], tuple[Array, Array]]
"""From some lines and some s to log π and y, as (line, s). log π is NaN where it is unknown."""


class Conditionals(NamedTuple):
    """The densities of y, as (line, place), over exp(``shift``)."""

    densities: Array
    shift: Array
    doubts: Array
    """(kind, line, place): what too few nodes may have left in each, with its sign."""
    lost: Array
    """For each line, the mass that has no place: where y does not rise, or beyond the nodes."""

    def log_median(self, lines: Array | slice = slice(None)) -> Array:
        """At each place."""
        return np.log(np.median(self.densities[lines], axis=0)) + self.shift

    def replaced(self, places: Array, other: "Conditionals") -> "Conditionals":
        """With other lines through the same points, at the places of these numbers."""
        joined = [whole.copy() for whole in self[:3]]
        for whole, part in zip(joined, other[:3], strict=True):
            whole[..., places] = part
        densities, shift, doubts = joined
        return Conditionals(densities, shift, doubts, np.maximum(self.lost, other.lost))


def conditionals(
    evaluate: Evaluate, count: int, seen: Array, places: Array, far: Array, refining: int
) -> Conditionals:
    """At rising ``places`` of y, which lie at about s = ``far``. The draws have s in ``seen``.

    More nodes may take ``refining`` times the work of the first ones.
    """
    ends = np.arcsinh(np.array([seen.min(), seen.max(), far.min(), far.max()]) / 2)
    low = min(ends[0] - MARGIN, ends[2] - 0.2)
    high = max(ends[1] + MARGIN, ends[3] + 0.2)
    u, bias = _first_nodes(evaluate, count, np.linspace(low, high, FIRST_NODES), places)
    active = np.arange(count)
    room = refining * count * len(u)
    logs, y = evaluate(active, 2 * np.sinh(u))
    found, before = np.empty((2, count, len(places)))
    lost = np.empty(count)
    at_walls = np.empty((count, 1))
    factor = np.ones((count, 1))
    coarse = _on_nodes(u[::2], logs[:, ::2], y[:, ::2], places)
    while True:
        fine = _on_nodes(u, logs, y, places)
        found[active] = fine.logs
        before[active] = coarse.logs
        lost[active] = fine.lost
        at_walls[active, 0] = fine.at_walls
        shift = np.maximum(found.max(0), -DEEPEST)
        densities = np.exp(found - shift)
        changes = densities - np.exp(np.minimum(before - shift, 0))
        steady = np.abs(changes[active]) <= SETTLED * (densities[active] + densities.mean(0))
        moved = np.abs(fine.log_total - coarse.log_total) + CONVERGENCE * fine.at_walls
        settled = steady.all(1) & (moved < SETTLED)
        factor[active[settled]] = 1 / CONVERGENCE
        room -= (~settled).sum() * len(u)
        if settled.all() or len(u) >= MOST_NODES or room < 0:
            doubts = np.stack([changes * factor, densities * bias, densities * at_walls])
            return Conditionals(densities, shift, doubts, lost)
        active = active[~settled]
        coarse = _Level(*(part[~settled] for part in fine))
        u, logs, y = _doubled(evaluate, active, u, logs[~settled], y[~settled])


def _first_nodes(evaluate: Evaluate, count: int, u: Array, places: Array) -> tuple[Array, Array]:
    """Nodes that serve a few lines as well as twice as many do, and their relative change."""
    lines = np.unique(np.linspace(0, count - 1, TRIED_LINES).astype(int))
    logs, y = evaluate(lines, 2 * np.sinh(u))
    here = _on_nodes(u, logs, y, places).logs
    while True:
        more, logs, y = _doubled(evaluate, lines, u, logs, y)
        finer = _on_nodes(more, logs, y, places).logs
        change = np.logaddexp.reduce(here) - np.logaddexp.reduce(finer)
        change = np.nan_to_num(change, posinf=0, neginf=0).clip(-1, 1)
        if np.abs(change).max() < ENOUGH or len(u) > 2 * FIRST_NODES:
            return u, change
        u = more
        here = finer


def _doubled(
    evaluate: Evaluate, lines: Array, u: Array, logs: Array, y: Array
) -> tuple[Array, Array, Array]:
    u = np.linspace(u[0], u[-1], 2 * len(u) - 1)
    between = evaluate(lines, 2 * np.sinh(u[1::2]))
    return u, _woven(logs, between[0]), _woven(y, between[1])


def _woven(even: Array, odd: Array) -> Array:
    both = np.empty((len(even), even.shape[1] + odd.shape[1]))
    both[:, ::2] = even
    both[:, 1::2] = odd
    return both


class _Level(NamedTuple):
    logs: Array
    log_total: Array
    lost: Array
    at_walls: Array
    """The mass within half a step of a wall, whose place is known no better."""


def _on_nodes(u: Array, logs: Array, y: Array, places: Array) -> _Level:
    s = 2 * np.sinh(u)
    steps = np.linspace(u[0], u[-1], FINE * (len(u) - 1) + 1)
    walled = logs == -np.inf
    logs = _continued(s, np.where(np.isfinite(logs), logs, np.nan), falling=True)
    top = logs.max(1, keepdims=True)
    logs = np.maximum(logs - top, -DEEPEST)
    y = _continued(s, np.where(np.isfinite(y), y, np.nan), falling=False)
    values, slopes = _interpolation(s, 2 * np.sinh(steps))
    curve = np.minimum(logs @ values, _ceiling(logs))
    slope = y @ slopes
    y = y @ values
    beside = np.zeros(curve.shape, dtype=bool)
    if walled.any():
        curve[walled[:, (np.arange(len(steps)) + FINE // 2) // FINE]] = -DEEPEST
        beside[:, :-1] = (walled[:, :-1] != walled[:, 1:]).repeat(FINE, axis=1)

    in_u = curve + np.log(2 * np.cosh(steps) * (steps[1] - steps[0]))
    peak = in_u.max(1, keepdims=True)
    masses = np.exp(in_u - peak)
    for end, inner in ((0, 1), (-1, -2)):  # a geometric series
        masses[:, end] /= -np.expm1(np.minimum(in_u[:, end] - in_u[:, inner], -1e-3))
    total = masses.sum(1, keepdims=True)
    highest = np.maximum.accumulate(y, axis=1)
    rising = (slope > 0) & (y >= highest)
    curve -= peak + np.log(total * np.where(rising, slope, np.nan))
    masses /= total
    at_walls = (masses * beside).sum(1)
    masses[:, 0] *= y[:, 0] < places[0]
    masses[:, -1] *= y[:, -1] > places[-1]
    # Where y has levelled off short of all the places, or past them, no density depends on it.
    aside = (highest < places[0]) | (y > places[-1])
    lost = np.nan_to_num(1 - (masses * (rising | aside)).sum(1), nan=1)
    lost[lost < 1e-12] = 0  # rounding
    log_total = (top + peak + np.log(total))[:, 0]
    return _Level(_at_places(highest, curve, places), log_total, lost, at_walls)


def _ceiling(logs: Array) -> Array:
    """At each step. Far down a cliff a polynomial swings, and is held below its nodes."""
    higher = np.maximum(logs[:, :-1], logs[:, 1:])
    ceiling = np.where(higher < -FAR_DOWN, higher, np.inf)
    return np.c_[ceiling.repeat(FINE, axis=1), ceiling[:, -1]]


def _continued(s: Array, values: Array, falling: bool) -> Array:
    """With a straight line in the place of NaN, beyond the nodes that have a value."""
    values = values.copy() if np.isnan(values).any() else values
    for line in np.flatnonzero(np.isnan(values).any(1)):
        known = np.flatnonzero(~np.isnan(values[line]))
        if len(known) < 2:
            continue
        row = np.interp(s, s[known], values[line, known])
        for side, (end, inner) in ((-1, known[:2]), (1, known[:-3:-1])):
            rate = (row[end] - row[inner]) / abs(s[end] - s[inner])
            row += (min(rate, 0) if falling else rate) * np.maximum(side * (s - s[end]), 0)
        values[line] = row
    return values


def _interpolation(s: Array, at: Array) -> tuple[Array, Array]:
    """The matrices (node, point) of Lagrange's polynomials, and of their slopes."""
    first = (np.searchsorted(s, at) - STENCIL // 2).clip(0, len(s) - STENCIL)
    near = first[:, None] + np.arange(STENCIL)
    width = s[near[:, -1:]] - s[near[:, :1]]
    powers = ((s[near] - at[:, None]) / width)[..., None] ** np.arange(STENCIL)
    coefficients = np.linalg.inv(powers)
    values, slopes = np.zeros((2, len(s), len(at)))
    values[near, np.c_[: len(at)]] = coefficients[:, 0]
    slopes[near, np.c_[: len(at)]] = coefficients[:, 1] / width
    return values, slopes


def _at_places(y: Array, curve: Array, places: Array) -> Array:
    """Each curve against its own rising y, by parabolas. It is -inf where a line does not reach."""
    lines = np.c_[: len(y)]
    width = len(places) + 1
    passed = np.bincount(
        (np.searchsorted(places, y) + width * lines).ravel(), minlength=len(y) * width
    )
    below = passed.reshape(-1, width).cumsum(1)[:, :-1]
    middle = below.clip(1, y.shape[1] - 2) + y.shape[1] * lines
    (y0, y1, y2), (c0, c1, c2) = ([a.take(middle + i) for i in (-1, 0, 1)] for a in (y, curve))
    left = (c1 - c0) / (y1 - y0)
    right = (c2 - c1) / (y2 - y1)
    found = c0 + (places - y0) * (left + (places - y1) * (right - left) / (y2 - y0))
    return np.where((below > 0) & (below < y.shape[1]) & np.isfinite(found), found, -np.inf)
