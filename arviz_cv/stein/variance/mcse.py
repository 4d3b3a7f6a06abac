"""Standard errors of averages, from batch sums shaped (..., chain, batch)."""

import numpy as np
import scipy

from arviz_cv.sample.error_constants import BETWEEN_CHAINS, MOST_FOR_TAILS, TAIL_WEIGHT
from arviz_cv.sample.sample import Array, parts
from arviz_cv.stein.variance.spectral import autocovariance, initial_sequence


def average(sums: Array, counts: Array) -> tuple[Array, Array]:
    """The mean of a series and its standard error, given the draws in each batch.

    The variance is Geyer's (1992) initial monotone sequence over the batches, or that between the
    chains if chance cannot explain it.

    The error is scaled so that 1.96 of it make a 95% interval. That allows for a variance
    estimate that rests on few effective batches, or on a few large ones.
    """
    flat = sums.reshape(-1, *counts.shape)
    found = [_average(flat[part], counts) for part in parts(len(flat), 4 * counts.size)]
    mean, error = np.concatenate(found, axis=1).reshape(2, *sums.shape[:-2])
    return mean, error


def _average(sums: Array, counts: Array) -> tuple[Array, Array]:
    total = counts.sum()
    chains, batches = counts.shape
    mean = sums.sum((-2, -1)) / total
    deviations = sums - mean[..., None, None] * counts
    variance, lags = initial_sequence(autocovariance(deviations), chains * batches)
    variance = variance * chains * batches

    tails = tail_share(deviations * deviations, (-2, -1))
    variance = variance * student_factor(2 * lags / (chains * batches) + tails) ** 2

    if chains > 1:
        between = (deviations.sum(-1) ** 2).sum(-1) * chains / (chains - 1)
        chance = scipy.special.chdtri(chains - 1, BETWEEN_CHAINS) / (chains - 1)
        variance = np.where(between > chance * variance, between, variance)
    return mean, np.sqrt(variance) / total


def tail_share(squares: Array, axis: int | tuple[int, ...]) -> Array:
    """One over the degrees of freedom of a sum of squares, which a few large ones may carry."""
    size = squares.sum(axis, keepdims=True)
    shares = np.divide(squares, size, out=np.zeros_like(squares), where=size > 0)
    return np.minimum(TAIL_WEIGHT * (shares * shares).sum(axis), MOST_FOR_TAILS)


def student_factor(inverse_freedom: Array) -> Array:
    """Student's 97.5% point over the normal's."""
    return scipy.special.stdtrit(np.maximum(1 / inverse_freedom, 3), 0.975) / 1.959964
