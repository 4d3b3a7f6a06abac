"""Kernel estimates, for a quantity that cannot be slid. None lies where it cannot be.

A value that the quantity takes with a positive chance, as a loss takes zero, is an atom. It has no
density, and at either end of the values it is a bound. Kernels are reflected at bounds (Schuster,
1985), so the density and the atoms add up to 1.
"""

from typing import NamedTuple

import numpy as np

from arviz_cv.importance.sample import ImportanceSample, jackknife_error
from arviz_cv.sample.sample import Array
from arviz_cv.sliding.lines import Conditionals

VISITS = 3
"""A value is an atom if it comes so many separate times. A rejected move repeats one only once."""
LANDMARKS = np.array([5e-4, 0.1, 0.5, 0.9, 1 - 5e-4])
"""The quantiles from which a curve's places are found. They reach to the outer two."""
WIDEST = 10
"""But they stay within this many central 80% intervals of the median, however heavy a tail is."""
BINS = 1024
"""Many points are binned before they are smoothed."""


def atoms_of(y: Array) -> Array:
    """Among values in the order in which they were drawn. One in 200 is too many for rounding."""
    runs = y[np.r_[True, y[1:] != y[:-1]]]
    values, visits = np.unique(runs, return_counts=True)
    at_an_end = (values == values[0]) | (values == values[-1])
    return values[(visits >= VISITS) & (at_an_end | (visits > len(runs) / 200))]


def seen_bounds(y: Array) -> Array:
    """Lower and upper: an atom at that end, or else 0 or ±1 if the values stop just short of it."""
    atoms = atoms_of(y)
    found = np.array([-np.inf, np.inf])
    for side, (sign, end) in enumerate([(-1, y.min()), (1, y.max())]):
        near = [at for at in (0, sign) if 0 <= sign * (at - end) < 0.1 * y.std()]
        found[side] = end if end in atoms else near[0] if near else found[side]
    return found


def places_between(quantiles: Array, bounds: Array, count: int) -> Array:
    """(entry, place): over the quantiles at the `LANDMARKS`, and on to a bound that is near."""
    reach = np.where(quantiles[3] > quantiles[1], WIDEST * (quantiles[3] - quantiles[1]), np.inf)
    low, high = quantiles[[0, -1]].clip(quantiles[2] - reach, quantiles[2] + reach)
    width = high - low
    least, most = bounds.T
    low = np.where(low - least < 0.15 * width, least + 1e-3 * width, low - 0.05 * width)
    high = np.where(most - high < 0.15 * width, most - 1e-3 * width, high + 0.05 * width)
    return np.linspace(low, high, count, axis=1)


def _bandwidth(sd: float, quartiles: Array, count: float) -> float:
    """Silverman's rule."""
    return float(0.9 * min(sd, np.ptp(quartiles) / 1.34 or np.inf) * count**-0.2)


def _log_kernels(y: Array, width: float, bounds: Array, places: Array) -> Array:
    """As (value, place)."""
    images = [y, *(2 * bound - y for bound in bounds if np.isfinite(bound))]
    logs = [-(((places - image[:, None]) / width) ** 2) / 2 for image in images]
    return np.logaddexp.reduce(logs) - np.log(np.sqrt(2 * np.pi) * width)


def smoothed(y: Array, bounds: Array, places: Array) -> Conditionals | None:
    """A kernel at each draw. None if they are all at atoms."""
    spread = ~np.isin(y, atoms_of(y))
    if spread.sum() < 2:
        return None
    width = _bandwidth(y[spread].std(), np.quantile(y[spread], [0.25, 0.75]), int(spread.sum()))
    logs = np.where(spread[:, None], _log_kernels(y, width, bounds, places), -np.inf)
    shift = logs.max(0)
    return Conditionals(np.exp(logs - shift), shift, np.zeros((0, *logs.shape)), np.zeros(len(y)))


class SmoothedLaw(NamedTuple):
    """Of one quantity."""

    x: Array
    value: Array
    mcse: Array
    """It leaves out the bias of smoothing."""
    atoms: Array
    chances: Array

    @classmethod
    def of(cls, sample: ImportanceSample, y: Array, count: int) -> "SmoothedLaw":
        """From its values at weighted points, on so many places within their range."""
        weighty = sample.weights[0] > 1e-6 * sample.grain
        y, weights = y[weighty], sample.weights[:, weighty]
        atoms = atoms_of(y)
        chances = np.array([weights[0, y == atom].sum() for atom in atoms])
        bounds = np.array([y.min(), y.max()])
        spread = ~np.isin(y, atoms)
        y, weights = y[spread], weights[:, spread]
        if len(y) < 2 or not np.ptp(y) > 0:
            nothing = np.zeros(count)
            return cls(np.linspace(bounds[0], bounds[1], count), nothing, nothing, atoms, chances)

        def quantiles(probabilities: Array) -> Array:
            return np.quantile(y, probabilities, weights=weights[0], method="inverted_cdf")

        x = places_between(quantiles(LANDMARKS)[:, None], bounds[None], count)[0]
        sd = float(np.cov(y, aweights=weights[0]) ** 0.5)
        effective = weights[0].sum() ** 2 / (weights[0] @ weights[0])
        width = _bandwidth(sd, quantiles(np.array([0.25, 0.75])), effective)
        reach = (x[[0, -1]] + np.array([-5, 5]) * width).clip(*bounds)
        masses = [np.histogram(y, BINS, tuple(reach), weights=each)[0] for each in weights]
        centres = np.linspace(reach[0], reach[1], 2 * BINS + 1)[1::2]
        found = (masses @ np.exp(_log_kernels(centres, width, bounds, x))).T
        return cls(x, found[:, 0], jackknife_error(found), atoms, chances)
