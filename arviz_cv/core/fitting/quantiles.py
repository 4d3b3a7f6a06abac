"""Quantiles, by Newton's method on a distribution function that control variates have sharpened."""

from collections.abc import Callable

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.fitting.estimate import Estimate

ENTRIES = ("value", "mcse", "plain_value", "plain_mcse", "vrf")
STEPS = 3


def quantiles(
    draws: Array, probabilities: Array, weights: Array | None, below: Callable[[Array], Estimate]
) -> tuple[dict[str, Array], Estimate]:
    """Each of `ENTRIES` as (probability, target), from ``draws`` (draw, target).

    ``below`` estimates the chance that each target is at most its threshold, for thresholds of
    that shape, flattened. Its last estimate is returned too.
    """
    count, wanted = len(draws), probabilities[:, None]
    z = scipy.special.ndtri(probabilities)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    reach = count ** (-1 / 3) * (5.76 * density**2 / (2 * z * z + 1)) ** (1 / 3)  # Hall, Sheather
    low, high = (probabilities - 1.5 * reach).clip(0, 1), (probabilities + 1.5 * reach).clip(0, 1)
    plain, lower, upper = np.split(_empirical(draws, np.r_[probabilities, low, high], weights), 3)
    sparsity = (upper - lower) / (high - low)[:, None]
    ordered = np.sort(draws, axis=0)
    discrete = (np.diff(ordered, axis=0) > 0).sum(0) < count / 100
    discrete |= (draws == np.round(draws)).all(0)

    result = below(plain)
    first, error, plain_error = (
        result.table[entry].reshape(plain.shape)
        for entry in ("mean", "mcse_mean", "plain_mcse_mean")
    )
    # Too few draws beyond a threshold would make its error look small, or zero.
    plain_error = np.maximum(plain_error, 0.5 * np.sqrt(wanted * (1 - wanted) / count))
    helped = result.corrected.reshape(plain.shape) & ~discrete
    threshold, chance = plain, first
    for _ in range(STEPS - 1 if helped.any() else 0):
        threshold = np.where(helped, threshold + (wanted - chance) * sparsity, plain)
        threshold = threshold.clip(ordered[0], ordered[-1])
        result = below(threshold)
        chance, error = (result.table[e].reshape(plain.shape) for e in ("mean", "mcse_mean"))
        with np.errstate(invalid="ignore", divide="ignore"):
            secant = (threshold - plain) / (chance - first)
        trusted = (np.abs(chance - first) > 20 * error) & (np.abs(secant - sparsity) < sparsity / 2)
        sparsity = np.where(trusted, secant, sparsity)

    error = np.hypot(error, 0.15 * (wanted - chance))
    helped &= result.corrected.reshape(plain.shape) & (error < plain_error)
    value = np.where(helped, threshold + (wanted - chance) * sparsity, plain)
    plain_mcse = plain_error * sparsity
    if discrete.any():
        plain, plain_mcse = _steps(ordered, wanted, plain_error, discrete, plain, plain_mcse)
        value = np.where(discrete, plain, value)
    order = np.argsort(probabilities)
    value[order] = np.sort(value[order], axis=0)
    mcse = np.where(helped, error * sparsity, plain_mcse)
    vrf = np.where(helped, (plain_error / np.where(helped, error, 1)) ** 2, 1.0)
    return dict(zip(ENTRIES, (value, mcse, plain, plain_mcse, vrf), strict=True)), result


def _empirical(draws: Array, probabilities: Array, weights: Array | None) -> Array:
    if weights is None:
        return np.quantile(draws, probabilities, axis=0)
    order = np.argsort(draws, axis=0)
    shares = (np.cumsum(weights[order], axis=0) - weights[order] / 2) / weights.sum()
    ordered = np.take_along_axis(draws, order, axis=0)
    return np.array(
        [np.interp(probabilities, *pair) for pair in zip(shares.T, ordered.T, strict=True)]
    ).T


def _steps(
    ordered: Array, wanted: Array, error: Array, discrete: Array, plain: Array, mcse: Array
) -> tuple[Array, Array]:
    """For targets with few values: the quantile, and the steps that its interval may span."""

    def at(chance: Array) -> Array:
        place = (np.ceil(np.nan_to_num(chance) * len(ordered)) - 1).clip(0, len(ordered) - 1)
        return np.take_along_axis(ordered, place.astype(int), axis=0)

    value = at(wanted + 0 * error)
    span = np.maximum(at(wanted + 2 * error) - value, value - at(wanted - 2 * error))
    return np.where(discrete, value, plain), np.where(discrete, span / 1.959964, mcse)
