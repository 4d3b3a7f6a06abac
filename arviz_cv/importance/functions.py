"""The mean and variance of any function, from its values on the importance sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_cv.importance.integration import SURE
from arviz_cv.importance.moments import regressed
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.sample import Array


class PointValues(NamedTuple):
    """Some functions' values, on the stored sample and on any larger one."""

    stored: ImportanceSample
    hyper: HyperPoints
    largest: ImportanceSample

    def some(self, chosen: Array) -> "PointValues":
        """Of some of the functions."""
        stored = replace(self.stored, values=self.stored.values[chosen])
        if self.largest is self.stored:
            return PointValues(stored, self.hyper, stored)
        return PointValues(
            stored, self.hyper, replace(self.largest, values=self.largest.values[chosen])
        )

    def moments(self, variables: Array, lost: float) -> tuple[Array, Array, Array]:
        """As `moments_of`. Each moment of each of the ``variables`` takes the better sample."""
        stored = moments_of(self.stored.values, self.stored, self.hyper, lost)
        if self.largest is self.stored:
            return stored
        larger = moments_of(self.largest.values, self.largest, None, lost)
        ratios = np.nan_to_num(np.log(stored[1] / larger[1]), nan=0)
        votes = np.array([np.bincount(variables, each)[variables] for each in ratios])
        kept = (votes < 0) & np.isfinite(stored[1])
        found, errors = (np.where(kept, stored[i], larger[i]) for i in range(2))
        return found, errors, np.where(kept[1], stored[2], larger[2])


def moments_of(
    values: Array, sample: ImportanceSample, hyper: HyperPoints | None, lost: float
) -> tuple[Array, Array, Array]:
    """(mean or variance, function), their errors, and which were shown to have a variance.

    ``values`` are (function, point), and the model failed on a share ``lost``. The calibrated
    weights serve every function. One that is the same at all points with the same hyperparameters
    is also regressed on the rich fields in those, which gains far more.
    """
    mean, error = sample.means(values)
    gaps = values - mean[:, None]
    variance, its = sample.means(gaps * gaps)
    found = np.array([mean, variance])
    errors = np.array([error, its])
    if hyper is not None:
        count = int(sample.parents.max()) + 1
        copies = gaps.reshape(len(gaps), count, -1)
        hypers = hyper.hypers(count)
        alone = (copies == copies[..., :1])[:, hypers.weights > 0].all((1, 2)) & (variance > 0)
        if alone.any():
            first = copies[alone, :, 0]
            theirs, doubts, _ = regressed(hypers, first, first * first, np.ones(len(first), bool))
            theirs[0] += mean[alone]
            better = doubts < errors[:, alone]
            found[:, alone] = np.where(better, theirs, found[:, alone])
            errors[:, alone] = np.where(better, doubts, errors[:, alone])
    units = np.abs(found[1]) ** np.c_[[0.5, 1]]
    errors = ErrorBudget(errors, failed_mass=lost * units).total
    return found, np.where(found[1] > 0, errors, np.nan), errors[1] < SURE * found[1]
