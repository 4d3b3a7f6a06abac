"""The distribution function of each target, from what the weighted points keep of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from arviz_cv.conditional.expansion import chances
from arviz_cv.conditional.integrals import Quantities, Slices, linked
from arviz_cv.importance import fields
from arviz_cv.importance.points import Points
from arviz_cv.importance.proposal import Margins
from arviz_cv.importance.regression import Regression
from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.error_constants import MOST_SLOPE_DOUBT
from arviz_cv.sample.resampling import systematic
from arviz_cv.sample.sample import Array, parts
from arviz_cv.stein.bases.threshold import Bends

GRID = np.linspace(-12, 12, 241)
"""The standardised η at which a link is tabulated. Cubics between them are good to 1e-6."""
MOST_KEPT = 2**20
"""The points that are kept, times the targets."""
FEWEST_KEPT = 384
"""Those points, however many the targets are."""
STEPS = 5
"""Of the secant method."""
WINDOW = 0.3
"""In normal scores: the step over which a slope is taken."""


@dataclass(frozen=True)
class Laws:
    """Each η is standardised, and turned so that its target rises with it."""

    hypers: fields.WeightedHypers
    share: Array
    slices: Array
    """The five of `Slices`, in single precision."""
    centre: Array
    scale: Array
    """Of each η. It is NaN where the target neither rises nor falls with it, or has no density."""
    rows: Array
    """The row of the tables for each target, or -1 if it is its own η."""
    tables: Array
    """h on the `GRID`."""

    @classmethod
    def of(cls, points: Points, margins: Margins, quantities: Quantities) -> "Laws":
        """From the first of the points."""
        count = len(quantities.centre)
        kept = slice(max(MOST_KEPT // count, FEWEST_KEPT))
        weights = points.weights[kept]
        share = points.integrals.whole.shares[0, kept]
        eta, level, sd, y, departure = (part[:, kept] for part in points.integrals.slices)
        seen = np.nan_to_num(eta[:, systematic(weights * share, 200)])
        low, centre, high = np.quantile(seen, [0.1, 0.5, 0.9], axis=1)
        scale = (high - low) / 2.56
        rows = np.full(count, -1)
        tables = np.empty((0, len(GRID)))
        if quantities.links:
            own = np.concatenate([np.arange(count)[link.targets] for link in quantities.links])
            tables = linked(quantities, centre[:, None] + scale[:, None] * GRID)[own]
            falls = tables[:, -1] < tables[:, 0]
            tables[falls] = tables[falls, ::-1]
            slack = 1e-13 * np.abs(tables[:, 1:])
            rises = (np.diff(tables) >= -slack).all(1) & (np.diff(tables[:, 110:131]) > 0).all(1)
            scale[own] *= np.where(rises, np.where(falls, -1, 1), np.nan)
            rows[own] = np.arange(len(own))
        scale[(scale == 0) | np.isnan(sd).all(1) | _has_atoms(eta[:, weights > 0.1])] = np.nan
        slices = np.empty((5, *eta.shape), dtype="f4")
        sign = np.sign(scale)[:, None]
        slices[0], slices[1] = ((part - centre[:, None]) / scale[:, None] for part in (eta, level))
        slices[2] = sd / np.abs(scale)[:, None]
        slices[3] = sign * y
        slices[4] = sign * departure
        hypers = fields.WeightedHypers(*(part[..., kept] for part in points.hypers(margins)))
        slices = np.nan_to_num(slices, copy=False, posinf=1e30, neginf=-1e30)
        return cls(hypers, share, slices, centre, scale, rows, tables)

    @cached_property
    def _regression(self) -> Regression:
        return fields.regression(self.hypers, fields.NARROW)

    def first(self, count: int) -> "Laws":
        """From fewer of the points, which is quicker."""
        hypers = fields.WeightedHypers(*(part[..., :count] for part in self.hypers))
        return replace(
            self, hypers=hypers, share=self.share[:count], slices=self.slices[..., :count]
        )

    def chances(self, targets: Array, values: Array, bent: bool = True) -> tuple[Array, Array]:
        """P(f ≤ value) for some targets and a value each, and its error. NaN if it is unknown.

        Fields that are ``bent`` at each value gain far more for a hyperparameter, and take far
        longer.
        """
        eta = (values - self.centre[targets]) / self.scale[targets]
        own = np.flatnonzero(self.rows[targets] >= 0)
        for i in own:
            eta[i] = np.interp(values[i], self.tables[self.rows[targets[i]]], GRID, np.nan, np.nan)
        for _ in range(3):
            value, slope = self._values(targets[own], eta[own])
            eta[own] -= (value - values[own]) / slope
        known = np.isfinite(eta + self.scale[targets])
        return tuple(np.where(known, self._below(targets, np.where(known, eta, 0), bent), np.nan))

    def quantiles(self, targets: Array, probabilities: Array) -> tuple[Array, Array, Array]:
        """For some targets and a probability each, by secants in the normal score.

        Also the error of the probability below each, and the density there.
        """
        wanted = scipy.special.ndtri(probabilities)
        eta, slope = self._first_guess(targets, probabilities)
        chance, error = self._below(targets, eta)
        doubt = np.full(len(eta), MOST_SLOPE_DOUBT)
        active = np.arange(len(eta))
        reached = _normal_score(chance)
        for _ in range(STEPS):
            rest = (wanted - reached)[active]
            trial = eta[active] + rest.clip(-1, 1) * slope[active]
            found, its = self._below(targets[active], trial)
            moved = _normal_score(found) - reached[active]
            secant = (trial - eta[active]) / moved
            change = np.abs(found - chance[active])
            noise = np.maximum(its, error[active])
            clear = (change > 5 * noise) & (np.abs(np.log(secant / slope[active])) < 2)
            slope[active] = np.where(clear, secant, slope[active])
            doubt[active] = np.where(
                clear, np.minimum(np.abs(moved) + noise / change, MOST_SLOPE_DOUBT), doubt[active]
            )
            eta[active] = trial
            chance[active] = found
            error[active] = its
            reached = _normal_score(chance)
            left = np.abs(probabilities - chance) * doubt
            active = np.flatnonzero(left > np.maximum(error / 3, 1e-7))
            if not len(active):
                break
        if len(unsure := np.flatnonzero(doubt >= MOST_SLOPE_DOUBT)):
            slope[unsure] = self._slope(
                targets[unsure], eta[unsure], reached[unsure], slope[unsure]
            )
        value, steepness = self._values(targets, eta + (wanted - reached) * slope)
        known = np.isfinite(self.scale[targets]) & (np.abs(wanted - reached) < 0.5)
        error = ErrorBudget(error, numerical=doubt * (probabilities - chance)).total
        return np.where(known, value, np.nan), error, _normal_density(wanted) / (slope * steepness)

    def _slope(self, targets: Array, eta: Array, reached: Array, guess: Array) -> Array:
        """Measured by a long step inwards, or NaN. One heavy point can make a guess near zero."""
        step = np.where(reached > 0, -WINDOW, WINDOW) * np.maximum(guess, 1)
        secant = step / (_normal_score(self._below(targets, eta + step)[0]) - reached)
        return np.where(secant > 0, secant, np.nan)

    def _first_guess(self, targets: Array, probabilities: Array) -> tuple[Array, Array]:
        """The weighted points' own quantile, and its slope against the normal score."""
        around = scipy.special.ndtr(scipy.special.ndtri(probabilities) + WINDOW * np.c_[[-1, 0, 1]])
        found = np.empty(around.shape)
        for some in parts(len(targets), 3 * len(self.hypers.weights)):
            eta = self.slices[0, targets[some]]
            order = np.argsort(eta, axis=1)
            below = (self.hypers.weights * self.share)[order].cumsum(1)
            ranks = (
                (below < around[:, some, None] * below[:, -1:]).sum(2).clip(max=eta.shape[1] - 1)
            )
            found[:, some] = np.take_along_axis(np.sort(eta, axis=1), ranks.T, 1).T
        return found[1], np.maximum((found[2] - found[0]) / (2 * WINDOW), 1e-3)

    def _below(self, targets: Array, eta: Array, bent: bool = True) -> Array:
        """(chance or error, target), at standardised η."""
        found = np.empty((2, len(targets)))
        for some in parts(len(targets), len(self.hypers.weights) // 2):
            slices = Slices(*self.slices[:, targets[some]].astype(float))
            given = chances(slices, self.share, eta[some])
            found[:, some] = self._regression(given)
            indicators = ~slices.sd.any(
                1
            )  # of the hyperparameters alone, so nothing has smoothed them
            for i in np.flatnonzero(indicators & bent):
                own = self._bends(slices.eta[i] - eta[some][i])
                found[:, some.start + i] = np.ravel(self._regression(given[[i]], own))
        return found

    def _bends(self, source: Array) -> Array:
        rows = {
            "position": self.hypers.x.T,
            "gradient": self.hypers.score.T,
            "source": source[:, None],
        }
        typical = systematic(self.hypers.weights**0.7, 1000)
        bends = Bends.of({name: field[typical] for name, field in rows.items()})
        return np.nan_to_num(next(bends(rows))[1][0], posinf=0, neginf=0)

    def _values(self, targets: Array, eta: Array) -> Sequence[Array]:
        """The targets at standardised η, and their slopes."""
        value = self.centre[targets] + self.scale[targets] * eta
        slope = self.scale[targets].copy()
        own = np.flatnonzero(self.rows[targets] >= 0)
        if len(own):
            width = GRID[1] - GRID[0]
            place = np.where(np.abs(eta[own]) < GRID[-3], (eta[own] - GRID[0]) / width, np.nan)
            start = np.nan_to_num(place, nan=1).astype(int) - 1
            near = self.tables[self.rows[targets[own], None], start[:, None] + np.arange(4)]
            cubic = np.linalg.inv(np.vander(np.arange(4.0), increasing=True)) @ near.T
            polynomial = np.polynomial.polynomial
            value[own] = polynomial.polyval(place - start, cubic, tensor=False)
            slope[own] = (
                polynomial.polyval(place - start, polynomial.polyder(cubic), tensor=False) / width
            )
        return value, slope


def _has_atoms(values: Array) -> Array:
    """Whether points (target, point) are tied, which those of a density are not."""
    return (np.diff(np.sort(values, axis=1), axis=1) == 0).sum(1) > 1


def _normal_score(chance: Array) -> Array:
    return scipy.special.ndtri(np.clip(chance, 1e-9, 1 - 1e-9))


def _normal_density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
