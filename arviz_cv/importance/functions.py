"""The mean and variance of any function, from its values on the importance sample."""

import numpy as np

from arviz_cv.importance.integration import SURE
from arviz_cv.importance.moments import regressed
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.sample import Array


def moments_of(
    values: Array, sample: ImportanceSample, hyper: HyperPoints, lost: float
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
    count = int(sample.parents.max()) + 1
    copies = gaps.reshape(len(gaps), count, -1)
    hypers = hyper.hypers(count)
    alone = (copies == copies[..., :1])[:, hypers.weights > 0].all((1, 2)) & (variance > 0)
    if alone.any():
        first = copies[alone, :, 0]
        theirs, doubts, _ = regressed(hypers, first, first * first, np.ones(len(first), dtype=bool))
        theirs[0] += mean[alone]
        better = doubts < errors[:, alone]
        found[:, alone] = np.where(better, theirs, found[:, alone])
        errors[:, alone] = np.where(better, doubts, errors[:, alone])
    units = np.abs(found[1]) ** np.c_[[0.5, 1]]
    errors = ErrorBudget(errors, failed_mass=lost * units).total
    return found, np.where(found[1] > 0, errors, np.nan), errors[1] < SURE * found[1]
