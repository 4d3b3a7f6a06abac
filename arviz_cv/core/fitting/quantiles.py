"""Quantiles, by Newton's method on a distribution function that control variates have sharpened."""

from collections.abc import Callable

import numpy as np
import scipy

from arviz_cv.core.draws.empirical import Empirical
from arviz_cv.core.draws.pilot import thin
from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.fitting.estimate import Estimate

ENTRIES = ("value", "mcse", "plain_value", "plain_mcse", "vrf")
STEPS = 3
_WORSE = 100
"""An error this many times the last one's shows that the fit has broken down."""


def quantiles(
    sample: Sample, probabilities: Array, below: Callable[[Array], Estimate]
) -> tuple[dict[str, Array], Estimate]:
    """Each of `ENTRIES` as (probability, target), for the sample's ``values``.

    ``below`` estimates the chance that each target is at most its threshold, for thresholds of
    that shape, flattened. Its last estimate is returned too.
    """
    count, wanted = sample.size, probabilities[:, None]
    z = scipy.special.ndtri(probabilities)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    reach = count ** (-1 / 3) * (5.76 * density**2 / (2 * z * z + 1)) ** (1 / 3)  # Hall, Sheather
    low, high = (probabilities - 1.5 * reach).clip(0, 1), (probabilities + 1.5 * reach).clip(0, 1)
    law = Empirical.of(sample, asked := np.r_[probabilities, low, high])
    plain, lower, upper = np.split(law.quantiles(asked), 3)
    sparsity, ends = (upper - lower) / (high - low)[:, None], law.quantiles(np.arange(2.0))
    seen = np.sort(thin(sample.only("values")).fields["values"].reshape(-1, plain.shape[1]), axis=0)
    discrete = (np.diff(seen, axis=0) > 0).sum(0) < len(seen) / 100
    discrete |= (seen == np.round(seen)).all(0)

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
        result = below(trial := trial.clip(*ends))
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
        mcse = _steps(law, wanted, widened, discrete, plain, mcse)[1]
        plain, plain_mcse = _steps(law, wanted, plain_error, discrete, plain, plain_mcse)
        value = np.where(discrete, plain, value)
    order = np.argsort(probabilities)
    value[order] = np.sort(value[order], axis=0)
    mcse = np.where(helped, error * sparsity, mcse)
    vrf = np.maximum(widened / np.where(helped, error, np.inf), 1) ** 2
    return dict(zip(ENTRIES, (value, mcse, plain, plain_mcse, vrf), strict=True)), result


def _steps(
    law: Empirical, wanted: Array, error: Array, discrete: Array, plain: Array, mcse: Array
) -> tuple[Array, Array]:
    """For targets with few values: the quantile, and the steps that its interval may span."""
    low, value, high = (law.steps(wanted + k * np.nan_to_num(error)) for k in (-2, 0, 2))
    span = np.maximum(high - value, value - low)
    return np.where(discrete, value, plain), np.where(discrete, span / 1.959964, mcse)
