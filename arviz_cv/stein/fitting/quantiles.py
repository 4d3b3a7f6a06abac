"""Quantiles, by Newton's method on a distribution function that control variates have sharpened."""

from collections.abc import Callable

import numpy as np
import scipy

from arviz_cv.sample.budget import ErrorBudget, floored
from arviz_cv.sample.empirical import Empirical, for_each
from arviz_cv.sample.error_constants import FIRST_SLOPE_DOUBT
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import thin
from arviz_cv.stein.fitting.estimate import Estimate

ENTRIES = ("value", "mcse", "plain_value", "plain_mcse", "vrf")
NEEDLESS = 1.1
"""There is no third step where the doubt about the second raises the error by less than this."""
ALWAYS_REFINED = 48
"""Otherwise it is taken for so many of the least precise quantiles."""
SETTLED = 1000
"""And for all that gain less than this."""
_WORSE = 100
"""An error this many times the last one's shows that the fit has broken down."""


def quantiles(
    sample: Sample, probabilities: Array, below: Callable[[Array, Array | slice], Estimate]
) -> tuple[dict[str, Array], Estimate]:
    """Each of `ENTRIES` as (probability, target), for the sample's ``values``.

    ``below`` estimates the chance that each target is at most its threshold, for some places among
    thresholds of that shape, flattened. Its last estimate of them all is returned too.
    """
    count = sample.size
    wanted = for_each(probabilities, sample.fields["values"].shape[2])
    z = scipy.special.ndtri(wanted)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    reach = count ** (-1 / 3) * (5.76 * density**2 / (2 * z * z + 1)) ** (1 / 3)  # Hall, Sheather
    low = (wanted - 1.5 * reach).clip(0, 1)
    high = (wanted + 1.5 * reach).clip(0, 1)
    asked = np.r_[wanted, low, high]
    law = Empirical.of(sample, asked)
    plain, lower, upper = np.split(law.quantiles(asked), 3)
    sparsity = (upper - lower) / (high - low)
    ends = law.quantiles(np.arange(2.0))
    seen = np.sort(thin(sample.only("values")).fields["values"].reshape(-1, plain.shape[1]), axis=0)
    discrete = (np.diff(seen, axis=0) > 0).sum(0) < len(seen) / 100
    discrete |= (seen == np.round(seen)).all(0)
    discrete = discrete | (sparsity == 0)  # an atom, as where a chain was stuck, has no density

    result = below(plain, slice(None))
    first, error, plain_error = (
        result.table[entry].reshape(plain.shape)
        for entry in ("mean", "mcse_mean", "plain_mcse_mean")
    )
    # Too few draws beyond a threshold would make its error look small, or zero.
    plain_error = np.maximum(plain_error, 0.5 * np.sqrt(wanted * (1 - wanted) / count))
    widened = ErrorBudget(plain_error, missed_mass=result.missed.reshape(plain.shape)).total
    helped = result.corrected.reshape(plain.shape) & ~discrete
    threshold = plain
    chance = first
    stride = np.ones(plain.shape)
    doubt = np.full(plain.shape, FIRST_SLOPE_DOUBT)

    def whole_error() -> Array:
        """The last step is not tested, and the slope is the less sure the longer it is."""
        rest = np.abs(wanted - chance)
        slope_doubt = np.minimum(doubt + rest / np.minimum(wanted, 1 - wanted), 0.5)
        return ErrorBudget(error, numerical=rest * slope_doubt).total

    for last in (False, True) if helped.any() else ():
        trial = np.where(helped, threshold + stride * (wanted - chance) * sparsity, plain).clip(
            *ends
        )
        chosen: Array | slice = slice(None)
        if last:
            doubtful = helped & (whole_error() > NEEDLESS * error)
            chosen = _unsettled(doubtful * whole_error() / widened)
            if not len(chosen):
                break
        step = below(trial, chosen)
        found, its = np.full((2, *plain.shape), np.inf)
        found.flat[chosen] = step.table["mean"]
        its.flat[chosen] = np.where(step.corrected, step.table["mcse_mean"], np.inf)
        result = step if len(step.basis) == plain.size else result
        # A step can land where too few draws lie for a fit. The next is then shorter.
        kept = its < _WORSE * error
        with np.errstate(invalid="ignore", divide="ignore"):
            secant = (trial - threshold) / (found - chance)
            moved = np.abs(found - chance)
            clear = kept & (np.abs(np.log(secant / sparsity)) < 1) & (moved > 20 * its)
            own = moved / np.minimum(wanted, 1 - wanted) + 2 * np.hypot(its, error) / moved
        doubt = np.where(clear, np.minimum(own, FIRST_SLOPE_DOUBT), doubt)
        sparsity = np.where(clear, secant, sparsity)
        stride = np.where(kept, 1, stride / 2)
        threshold, chance, error = np.where(kept, [trial, found, its], [threshold, chance, error])

    error, gain = floored(whole_error(), widened)
    # A plain quantile that is shown to be far off gives way even to a vaguer one.
    helped &= (error < widened) | (np.abs(first - wanted) > 3 * widened)
    value = np.where(helped, threshold + (wanted - chance) * sparsity, plain)
    plain_mcse = plain_error * sparsity
    mcse = widened * sparsity
    if discrete.any():
        mcse = _steps(law, wanted, widened, discrete, plain, mcse)[1]
        plain, plain_mcse = _steps(law, wanted, plain_error, discrete, plain, plain_mcse)
        value = np.where(discrete, plain, value)
    np.put_along_axis(value, np.argsort(wanted, axis=0), np.sort(value, axis=0), axis=0)
    mcse = np.where(helped, error * sparsity, mcse)
    vrf = np.where(helped, np.maximum(gain, 1), 1.0)
    return dict(zip(ENTRIES, (value, mcse, plain, plain_mcse, vrf), strict=True)), result


def _unsettled(errors: Array) -> Array:
    """Flat places, from errors relative to the plain ones."""
    errors = np.nan_to_num(errors.ravel())
    count = min(max(ALWAYS_REFINED, (errors**2 * SETTLED > 1).sum()), np.count_nonzero(errors))
    return np.sort(np.argsort(-errors)[:count])


def _steps(
    law: Empirical, wanted: Array, error: Array, discrete: Array, plain: Array, mcse: Array
) -> tuple[Array, Array]:
    """For targets with few values: the quantile, and the steps that its interval may span."""
    low, value, high = (law.steps(wanted + k * np.nan_to_num(error)) for k in (-2, 0, 2))
    span = np.maximum(high - value, value - low)
    return np.where(discrete, value, plain), np.where(discrete, span / 1.959964, mcse)
