"""The scale y on which each target is slid. It has no bounds, and is about linear in the draws.

A target is f = h(η). Where η is positive or a share wherever it is evaluated, as an entry of a
simplex is, y is its log or its logit. Otherwise y is η.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.integration.model import Quantities, linked

INSIDE = 1e-5
"""Derived. A bound is approached to within this many sd, which moves a smooth density as much."""
REACH = 12.0
"""Derived. Of the search for y, in the inverse hyperbolic sine of its standard value."""
HALVINGS = 48
"""Derived."""


class Places(NamedTuple):
    """Some values of targets, as (target, place)."""

    y: Array
    """NaN outside the support."""
    log_slope: Array
    """log |dy / df|"""


@dataclass(frozen=True)
class Scales:
    """For all targets."""

    quantities: Quantities
    positive: Array
    share: Array
    centre: Array
    spread: Array
    """Of y, from its quantiles."""

    @classmethod
    def of(cls, quantities: Quantities, x: Array) -> "Scales":
        """From a few hundred draws (coordinate, draw)."""
        rng = np.random.default_rng(0)
        middle = x.mean(1, keepdims=True)
        far = np.c_[middle + 1e3 * (x[:, :40] - middle), 20 * rng.standard_normal((len(x), 40)), x]
        eta = quantities(far)
        positive = ~(eta < 0).any(1)
        share = positive & ~(eta > 1 + 1e-12).any(1)
        none = np.zeros(len(eta))
        y = cls(quantities, positive & ~share, share, none, none).forward(eta[:, -x.shape[1] :])
        low, centre, high = np.quantile(y, [0.1, 0.5, 0.9], axis=1)
        return cls(quantities, positive & ~share, share, centre, (high - low) / 2.56)

    def forward(self, eta: Array) -> Array:
        """y of every target."""
        y = eta.copy()
        y[self.positive] = np.log(eta[self.positive])
        y[self.share] = scipy.special.logit(eta[self.share])
        return y

    def of_one(self, target: int, eta: Array) -> Array:
        """y of one target, from η of all."""
        if self.share[target]:
            return scipy.special.logit(eta[target])
        return np.log(eta[target]) if self.positive[target] else eta[target]

    def values(self, y: Array) -> Array:
        """f of every target."""
        eta = y.copy()
        eta[self.positive] = np.exp(y[self.positive])
        eta[self.share] = scipy.special.expit(y[self.share])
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
        return np.where(np.isfinite(limits), limits, [-np.inf, np.inf])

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
