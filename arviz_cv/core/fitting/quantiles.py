"""Quantiles, by Newton's method on a distribution function that control variates have sharpened."""

from collections.abc import Callable

import numpy as np
import scipy

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.fitting.estimate import Estimate

ENTRIES = ("value", "mcse", "plain_value", "plain_mcse", "vrf")
STEPS = 3
_WORSE = 100
"""An error this many times the last one's shows that the fit has broken down."""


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
    widened = np.hypot(plain_error, result.missed.reshape(plain.shape))
    helped = result.corrected.reshape(plain.shape) & ~discrete
    threshold, chance, stride = plain, first, np.ones(plain.shape)
    for _ in range(STEPS - 1 if helped.any() else 0):
        trial = np.where(helped, threshold + stride * (wanted - chance) * sparsity, plain)
        result = below(trial := trial.clip(ordered[0], ordered[-1]))
        found, its = (result.table[e].reshape(plain.shape) for e in ("mean", "mcse_mean"))
        # A step can land where too few draws lie for a fit. The next is then shorter.
        kept = result.corrected.reshape(plain.shape) & (its < _WORSE * error)
        with np.errstate(invalid="ignore", divide="ignore"):
            secant = (trial - threshold) / (found - chance)
            plausible = np.abs(np.log(secant / sparsity)) < 1
        clear = kept & plausible & (np.abs(found - chance) > 20 * its)
        sparsity, stride = np.where(clear, secant, sparsity), np.where(kept, 1, stride / 2)
        threshold, chance, error = np.where(kept, [trial, found, its], [threshold, chance, error])

    # The last step is not tested, and the slope is the less sure the longer it is.
    rest = np.abs(wanted - chance)
    error = np.hypot(error, rest * np.minimum(0.15 + rest / np.minimum(wanted, 1 - wanted), 0.5))
    # A plain quantile that is shown to be far off gives way even to a vaguer one.
    helped &= (error < widened) | (np.abs(first - wanted) > 3 * widened)
    value = np.where(helped, threshold + (wanted - chance) * sparsity, plain)
    plain_mcse, mcse = plain_error * sparsity, widened * sparsity
    if discrete.any():
        mcse = _steps(ordered, wanted, widened, discrete, plain, mcse)[1]
        plain, plain_mcse = _steps(ordered, wanted, plain_error, discrete, plain, plain_mcse)
        value = np.where(discrete, plain, value)
    order = np.argsort(probabilities)
    value[order] = np.sort(value[order], axis=0)
    mcse = np.where(helped, error * sparsity, mcse)
    vrf = np.maximum(widened / np.where(helped, error, np.inf), 1) ** 2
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
