"""Families of curves that fill the space, along which the density can be followed past the draws.

A curve is the orbit of a draw under a shift or a scaling. The density along it, with the Jacobian,
is the exact law of one statistic given the curve. So averaging over draws gives that statistic's
marginal law, also where no draw lies. A poor choice of curves can only hide mass, never invent it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target

DEEPEST = 11.0
"""Log units beyond the draws. Further down a neck, the scores are mostly rounding error."""


class Route(StrEnum):
    """How a marginal law was found. The values are stored in traces, so they never change."""

    HYPERPARAMETER = "hyperparameter"
    SCALING = "scaling"
    LINE = "line"
    SCORES = "scores"
    POINTS = "points"


class DensityAtDraws(NamedTuple):
    """Draws (draw, coordinate), and the gradient around each with its discrete variables held."""

    x: Array
    score: Array
    around: Callable[[int], Target]

    def thinned(self, stride: int) -> "DensityAtDraws":
        """Some of the draws, in double precision."""
        x, score = (np.asarray(a[::stride], dtype=float) for a in (self.x, self.score))
        return DensityAtDraws(x, score, lambda draw: self.around(draw * stride))


@dataclass(frozen=True)
class Path:
    """The curves along which one statistic varies."""

    route: Route
    coordinate: int
    """The statistic, or with ``weights`` the coordinate that moves most."""
    slopes: Callable[[Array, Array], Array]
    """Of the log density, from some draws and values of the statistic to (draw, value)."""
    weights: Array | None = None
    reach: float = np.inf


def statistic(x: Array, coordinate: int, weights: Array | None) -> Array:
    """A path's statistic at some points (..., coordinate)."""
    return np.asarray(x[..., coordinate] if weights is None else x @ weights, dtype=float)


def line(
    at_draws: DensityAtDraws, coordinate: int, direction: Array, weights: Array | None = None
) -> Path:
    """Shifts along a direction."""
    direction = direction / statistic(direction, coordinate, weights)

    def slopes(draws: Array, grid: Array) -> Array:
        found = []
        for i in draws:
            steps = grid - statistic(at_draws.x[i], coordinate, weights)
            found.append(
                at_draws.around(i).gradient(at_draws.x[i] + steps[:, None] * direction) @ direction
            )
        return np.array(found)

    return Path(Route.LINE, coordinate, slopes, weights)


def hyper_path(at_draws: DensityAtDraws, interpolated: InterpolatedNormal, hyper: int) -> Path:
    """Moves of one hyperparameter, which the others follow so that their standardised values stay.

    Past the range that the transport was made for, the density is taken to go on falling.
    """
    transport = interpolated.transport
    _, size = at_draws.x.shape
    low, high = transport.terms.ends[:, hyper]
    unit = transport.terms.unit[hyper]

    def slopes(draws: Array, grid: Array) -> Array:
        normal = interpolated(at_draws.x[draws], at_draws.score[draws])[:, :size]
        normal = np.repeat(normal, len(grid), axis=0)
        normal[:, hyper] = np.tile(grid.clip(low, high), len(draws))
        points = interpolated.cones.outward(transport.place(normal))
        found = interpolated(points, at_draws.around(0).gradient(points))[:, size + hyper].reshape(
            len(draws), -1
        )
        found = np.where(grid < low, np.maximum(found, 1 / unit), found)
        return np.where(grid > high, np.minimum(found, -1 / unit), found)

    return Path(Route.HYPERPARAMETER, int(transport.hypers[hyper]), slopes, reach=DEEPEST * unit)


def scaling(
    at_draws: DensityAtDraws, scale: int, group: Array, shrinking: Array, apex: Array, power: float
) -> Path:
    """Moves of the log of a scale, which stretch a group about its apex by exp(power × move).

    ``shrinking`` projects the group's coordinates on the part that is stretched.
    """

    def slopes(draws: Array, grid: Array) -> Array:
        found = []
        for i in draws:
            offset = shrinking @ (at_draws.x[i, group] - apex)
            factor = np.exp(power * (grid - at_draws.x[i, scale]))
            points = np.tile(at_draws.x[i], (len(grid), 1))
            points[:, scale] = grid
            points[:, group] += (factor[:, None] - 1) * offset
            score = at_draws.around(i).gradient(points)
            stretch = factor * (score[:, group] @ offset) + np.trace(shrinking)
            found.append(score[:, scale] + power * stretch)
        return np.array(found)

    return Path(Route.SCALING, scale, slopes, reach=DEEPEST / abs(power))
