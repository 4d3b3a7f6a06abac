"""The density along curves, from its slopes on a grid. Curves come first, and places last."""

from typing import NamedTuple

import numpy as np

from arviz_cv.mass.paths import Path, Route
from arviz_cv.sample.sample import Array

OUTWARD = np.array([0.6, 1.5, 2.7, 4.2, 6.2, 9, 12.5, 17, 24, 36])
"""Standard deviations beyond the outermost draws. A mode shows in the slope before its peak."""
RELEVANT = 28.0
"""Where the log density has fallen further, no mass is left that any error would show."""
ABYSS = 1000.0
"""No mode is sought behind a valley this deep, as the slopes could not place its height."""
SLACK = 0.75
"""A tail is as expected if it falls by this share of the power at which it began to fall."""
VALLEY = 0.5
"""The least rise of the log density that makes another mode."""
FINE = 6
"""Steps of integration in each cell of the grid."""
_MISFIT = 0.05
"""In the log density, for one cell."""
_WIDEST = 16.0
"""A cell's squared width in local standard deviations."""
_ROUNDS = 9
"""Of refining a curve's grid."""
_MOST_PLACES = 120
"""On that grid."""


def first_grid(values: Array, reach: float) -> Array:
    """Five places across a statistic's draws, and then ever longer steps to either side."""
    steps = OUTWARD * min(values.std(), reach / OUTWARD[-1] * 3)
    steps = np.unique(np.minimum(steps, reach))
    low = values.min()
    high = values.max()
    return np.r_[low - steps[::-1], np.linspace(low, high, 5), high + steps]


class Curves(NamedTuple):
    """Log densities on a fine grid, with a highest value of 0 among the draws."""

    places: Array
    level: Array
    """-inf from where a curve ends."""
    slope: Array
    peak: Array
    """The index of that highest value."""

    @classmethod
    def of(
        cls,
        grid: Array,
        slopes: Array,
        low: Array,
        high: Array,
        fine: int = FINE,
        abyss: float = ABYSS,
    ) -> "Curves":
        """Slopes are linear in each cell. Draws span ``low`` to ``high``, and NaN ends a curve."""
        places, slope = (_finer(np.broadcast_to(a, slopes.shape), fine) for a in (grid, slopes))
        steps = np.diff(places) * (slope[:, 1:] + slope[:, :-1]) / 2
        inside = (low <= places) & (places <= high)
        # Summing from the flattest place among the draws keeps a steep end from costing digits.
        start = np.where(inside & np.isfinite(slope), np.abs(slope), np.inf).argmin(1)[:, None]
        above = np.arange(steps.shape[1]) >= start
        level = np.zeros(places.shape)
        level[:, 1:] += np.where(above, steps, 0).cumsum(1)
        level[:, :-1] -= np.where(above, 0, steps)[:, ::-1].cumsum(1)[:, ::-1]
        level[~np.isfinite(level)] = -np.inf
        peak = np.where(inside, level, -np.inf).argmax(1)[:, None]
        level -= np.take_along_axis(level, peak, 1)
        lost = level < -abyss
        index = np.arange(level.shape[1])
        level[np.logical_or.accumulate(lost & (index > peak), 1)] = -np.inf
        level[np.logical_or.accumulate((lost & (index < peak))[:, ::-1], 1)[:, ::-1]] = -np.inf
        return cls(places, np.minimum(level, RELEVANT), slope, peak)

    @property
    def mirrored(self) -> "Curves":
        """With the lower side as the upper one."""
        peak = self.places.shape[1] - 1 - self.peak
        return Curves(-self.places[:, ::-1], self.level[:, ::-1], -self.slope[:, ::-1], peak)

    def masses(self, density: Array) -> Array:
        """A density at the places, integrated over each step."""
        return np.diff(self.places) * (density[:, 1:] + density[:, :-1]) / 2

    def unexpected(self, low: Array, high: Array) -> Array:
        """Beyond two places: the density above tails that go on as there, and other modes'."""
        return self._above(high) + self.mirrored._above(-low)[..., ::-1]

    def _above(self, start: Array) -> Array:
        places, level, slope, peak = self
        begun = (places >= start) & (np.arange(places.shape[1]) > peak) & (level < -2) & (slope < 0)
        first = begun.argmax(1)[:, None]
        begun = np.logical_or.accumulate(begun, 1)
        distance = places - np.take_along_axis(places, peak, 1)
        near, height, rate = (np.take_along_axis(a, first, 1) for a in (distance, level, slope))
        expected = np.exp(height + SLACK * rate * near * np.log(distance / near))
        lowest = np.minimum.accumulate(np.where(begun, level, np.inf), 1)
        modes = np.logical_or.accumulate(level > lowest + VALLEY, 1) * np.exp(level)
        excess = np.where(begun & (np.exp(level) > expected), np.exp(level) - expected, 0)
        return np.stack([np.maximum(excess, modes), modes])

    @property
    def cliff(self) -> Array:
        """The highest density at which a curve ends because the gradient fails."""
        failed = np.isnan(self.slope)
        density = np.exp(self.level)
        return np.maximum(density[:, 1:] * failed[:, :-1], density[:, :-1] * failed[:, 1:]).max(1)


def _finer(values: Array, fine: int) -> Array:
    between = values[:, :-1, None] + np.diff(values)[..., None] * np.arange(fine) / fine
    between[..., 0] = values[:, :-1]
    return np.c_[between.reshape(len(values), -1), values[:, -1]]


def slopes_at(path: Path, draws: Array, grid: Array, low: Array, high: Array) -> Array:
    """NaN where the gradient fails. Beyond the draws, a slope of exactly 0 is a masked wall."""
    slopes = path.slopes(draws, grid)
    masked = (slopes == 0) & ((grid < low) | (grid > high))
    return np.where(np.isfinite(slopes) & ~masked, slopes, np.nan)


def trace_out(path: Path, draws: Array, values: Array) -> Curves:
    """The curves through some draws, with cells halved until they follow all mass that matters."""
    grid = first_grid(values, path.reach)
    low = values.min()
    high = values.max()
    slopes = slopes_at(path, draws, grid, low, high)
    abyss = ABYSS if path.route == Route.LINE else RELEVANT  # a bent curve wanders where no mass is
    for turn in range(_ROUNDS + 1):
        coarse = Curves.of(grid, slopes, low, high, 1, abyss)
        misfit = _misfit(grid, slopes)
        matters = _matters(coarse)
        bend = np.diff(slopes) * np.diff(grid)
        ending = np.isnan(slopes[:, 1:]) != np.isnan(slopes[:, :-1])
        wide = (bend < -_WIDEST) & ((grid[1:] <= low) | (grid[:-1] >= high))
        cells = np.flatnonzero((matters & ((misfit > _MISFIT) | ending | wide)).any(0))
        if turn == _ROUNDS or not len(cells) or len(grid) + len(cells) > _MOST_PLACES:
            break
        middles = (grid[cells] + grid[cells + 1]) / 2
        slopes = np.insert(slopes, cells + 1, slopes_at(path, draws, middles, low, high), axis=1)
        grid = np.insert(grid, cells + 1, middles)
    # A cell that stays unresolved holds a pole or noise, behind which the level is unknown.
    slopes[:, 1:][(misfit > 1) & (slopes[:, 1:] > 0) & (grid[:-1] >= high)] = -1e300
    slopes[:, :-1][(misfit > 1) & (slopes[:, :-1] < 0) & (grid[1:] <= low)] = 1e300
    return Curves.of(grid, slopes, low, high, abyss=abyss)


def _misfit(grid: Array, slopes: Array) -> Array:
    """About the error of the trapezoid rule in each cell, from the bends at its ends."""
    width = np.diff(grid)
    bends = np.abs(np.diff(np.diff(slopes) / width)) / (width[1:] + width[:-1])
    bends = np.pad(np.nan_to_num(bends), ((0, 0), (1, 1)), mode="edge")
    return np.sqrt(bends[:, 1:] * bends[:, :-1]) * width**3 / 6


def _matters(curves: Curves) -> Array:
    """The cells that may hold mass, or lie on the way to a rise."""
    level = curves.level
    rise = np.sign(np.arange(curves.level.shape[1]) - curves.peak)
    rising = (curves.slope * rise > 0) & (level > -np.inf)
    upward = np.logical_or.accumulate((rising & (rise > 0))[:, ::-1], 1)[:, ::-1] & (rise > 0)
    downward = np.logical_or.accumulate(rising & (rise < 0), 1) & (rise < 0)
    heavy = (level > -RELEVANT) | upward | downward
    return heavy[:, 1:] | heavy[:, :-1]
