"""The scale y on which each target is slid. It has no bounds, and is about linear in the draws.

A target is f = h(η). Where η has one bound, y is the log of its distance from that. Where it has
two, as an entry of a simplex or a correlation does, y is a logit. Otherwise y is η.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.integrals import Quantities, linked
from arviz_cv.sample.sample import Array
from arviz_cv.sliding.angles import Angles
from arviz_cv.sliding.supports import supports

INSIDE = 1e-5
"""A bound is approached to within this many sd, which moves a smooth density as much."""
REACH = 12.0
"""Of the search for y, in the inverse hyperbolic sine of its standard value."""
HALVINGS = 48
"""Of a step, which then is at the rounding of a double."""


class Places(NamedTuple):
    """Some values of targets, as (target, place)."""

    y: Array
    """NaN outside the support."""
    log_slope: Array
    """log |dy / df|"""


def _unbounded(eta: Array, low: Array, high: Array) -> Array:
    above = np.where(np.isfinite(low), np.log(eta - low), 0)
    below = np.where(np.isfinite(high), np.log(high - eta), 0)
    return np.where(np.isfinite(low) | np.isfinite(high), above - below, eta)


@dataclass(frozen=True)
class Scales:
    """For all targets."""

    quantities: Quantities
    support: Array
    """(target, lower or upper), of η."""
    centre: Array
    spread: Array
    """Of y, from its quantiles."""
    ranges: Array
    """Like ``support``, of f."""

    @classmethod
    def of(cls, quantities: Quantities, x: Array, angles: Angles) -> "Scales":
        """From a few hundred draws (coordinate, draw)."""

        def eta(v: Array) -> Array:
            return quantities(angles.closed(v))

        v = angles.opened(x)
        support = supports(eta, v)
        ranges = supports(lambda points: linked(quantities, eta(points)), v)
        y = _unbounded(eta(v), *support.T[..., None])
        low, centre, high = np.quantile(y, [0.1, 0.5, 0.9], axis=1)
        return cls(quantities, support, centre, (high - low) / 2.56, ranges)

    def of_one(self, target: int, eta: Array) -> Array:
        """y of one target, from η of all."""
        bounded = np.isfinite(self.support[target]).any()
        return _unbounded(eta[target], *self.support[target]) if bounded else eta[target]

    def values(self, y: Array) -> Array:
        """f of every target."""
        low, high = self.support.T[..., None]
        between = low + (high - low) * scipy.special.expit(y)
        cases = [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)]
        eta = np.select(cases, [between, low + np.exp(y), high - np.exp(-y)], y)
        return linked(self.quantities, eta)

    def _at(self, stretched: Array) -> Array:
        return self.centre[:, None] + self.spread[:, None] * np.sinh(stretched)

    @cached_property
    def direction(self) -> Array:
        """1 where f rises with y, -1 where it falls, and 0 where it does neither."""
        values = self.values(self._at(np.linspace(-4, 4, 161)))
        steps = np.diff(values)
        slack = 1e-13 * np.abs(values[:, 1:])
        rises = ~(steps < -slack).any(1) & (steps[:, 60:100] > 0).all(1)
        falls = ~(steps > slack).any(1) & (steps[:, 60:100] < 0).all(1)
        return 1 * rises - 1 * falls

    @cached_property
    def bounds(self) -> Array:
        """(target, lower or upper): the limits of f, which are infinite unless it levels off."""
        ends = self.values(self._at(np.array([-REACH - 9, -REACH - 8, REACH + 8, REACH + 9])))
        limits = np.where(ends[:, [0, 3]] == ends[:, [1, 2]], ends[:, [0, 3]], np.nan)
        limits = np.where(self.direction[:, None] < 0, limits[:, ::-1], limits)
        limits = np.where(np.isfinite(limits), limits, [-np.inf, np.inf])
        return np.where(self.direction[:, None] == 0, self.ranges, limits)

    def inside(self, targets: Array, values: Array) -> Array:
        """Values (target, place), of which those on a bound are moved just inside it."""
        sds = np.abs(np.diff(self.values(self._at(np.array([-0.9, 0.9])))))[targets] / 2
        low, high = np.hsplit(self.bounds[targets], 2)
        moved = [low + INSIDE * sds, high - INSIDE * sds]
        return np.select([values == low, values == high], moved, values)

    def places(self, targets: Array, values: Array) -> Places:
        """For values (target, place), by bisection."""

        def at(y: Array) -> Array:
            every = np.repeat(self.centre[:, None], values.shape[1], axis=1)
            every[targets] = y
            return self.values(every)[targets]

        centre = self.centre[targets, None]
        spread = self.spread[targets, None]
        sign = self.direction[targets, None]
        wanted = self.inside(targets, values)
        stretched = np.zeros(values.shape)
        for step in REACH * 0.5 ** np.arange(1, HALVINGS):
            below = sign * at(centre + spread * np.sinh(stretched)) < sign * wanted
            stretched += np.where(below, step, -step)
        y = centre + spread * np.sinh(stretched)
        nudge = 1e-3 * np.minimum(spread, 1)
        slope = np.abs(at(y + nudge) - at(y - nudge)) / (2 * nudge)
        low, high = np.hsplit(self.bounds[targets], 2)
        reached = (np.abs(stretched) < REACH - 1e-6) & (low <= values) & (values <= high)
        return Places(np.where(reached & (slope > 0), y, np.nan), -np.log(slope))
