"""The entries of a summary, from batch sums of the plain and the corrected targets."""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.budget import ErrorBudget, floored, mostly_a_bound, rival_part
from arviz_cv.sample.error_constants import NECK_RESIDUAL
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.folds import Targets
from arviz_cv.stein.variance.mcse import average

ENTRIES = (
    "mean",
    "sd",
    "mcse_mean",
    "mcse_sd",
    "ess_mean",
    "plain_mean",
    "plain_mcse_mean",
    "vrf",
)


class Shortfall(NamedTuple):
    """What all missed mass means for some targets."""

    shifts: Array
    """(lost or recoverable, mean or variance, target): bounds on the bias of plain estimates."""
    share: float = 0.0
    """Of the posterior, that is recoverable."""
    strict: bool = False
    """Whether the draws are so distorted that only a fit that holds beyond them may be used."""


class Accuracy(NamedTuple):
    """Limits that no number of draws lifts, for each target."""

    epsilon: Array
    """The relative precision of the stored numbers."""
    bias: Array
    """A bound on the bias of a correction, in standard deviations. Infinity forbids one."""
    shortfall: Shortfall | None = None
    """From mass that the sampler missed."""

    def some(self, chosen: Array | slice) -> "Accuracy":
        """The limits of some targets."""
        short = self.shortfall and self.shortfall._replace(
            shifts=self.shortfall.shifts[..., chosen]
        )
        return Accuracy(self.epsilon[chosen], self.bias[chosen], short)


class Doubts(NamedTuple):
    """What the choice of a control variate leaves, beyond its residuals' error: (power, target)."""

    disagreement: Array
    """How far other estimates that are as precise lie from it."""
    bias: Array
    """What its estimator is known to leave."""
    residual: Array
    """The size of its residuals if they are alike beyond the draws, or else infinity."""


def _missed(short: Shortfall | None, targets: Targets, residual: Array) -> Array:
    """Bounds on the bias from missed mass: (plain or corrected, power, target), in their units."""
    if short is None:
        return np.zeros((2, *residual.shape))
    units = np.stack([np.ones_like(targets.scale), np.where(targets.varies, targets.scale, 1)])[
        : targets.powers
    ]
    lost, recoverable = short.shifts[:, : targets.powers] / units
    holds = np.isfinite(residual)
    # What a correction leaves of the draws' noise, it also leaves of the shift that it recovers.
    left = np.where(holds, residual, 0) * np.maximum(
        targets.scale * NECK_RESIDUAL * short.share, recoverable
    )
    left = np.where(holds, left, np.inf if short.strict else recoverable)
    return np.stack([np.hypot(lost, recoverable), np.hypot(lost, left)])


class _Pair(NamedTuple):
    """The plain and the corrected estimate of one moment, in standard units, and their errors."""

    values: Array
    plain: ErrorBudget
    corrected: ErrorBudget


def _moment(
    power: int, sums: Array, counts: Array, targets: Targets, accuracy: Accuracy, doubts: Doubts
) -> _Pair:
    """``power`` is 0 for the mean and 1 for the variance, which doubles any relative error."""
    scale = targets.scale
    values, errors = average(sums, counts)
    lacking = _missed(accuracy.shortfall, targets, doubts.residual)[:, power]
    rounding = (
        accuracy.epsilon * np.abs(targets.centre) + np.maximum(accuracy.epsilon, 2e-13) * scale
    )
    plain = ErrorBudget(
        sampling=scale * errors[0],
        numerical=(1 + power) * 2 * rounding * targets.varies,
        missed_mass=lacking[0],
    )
    corrected = plain._replace(
        sampling=scale * errors[-1],
        rival=scale * rival_part(errors[-1], doubts.disagreement[power]),
        basis=scale * doubts.bias[power],
        walls=(1 + power) * np.where(targets.varies, accuracy.bias, 0) * scale,
        missed_mass=lacking[1],
    )
    return _Pair(values[[0, -1]], plain, corrected)


def sd_error(sd: Array, of_variance: Array) -> Array:
    """By the delta method, which fails once the variance is less than its error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(of_variance == 0, 0, of_variance / 2 / np.maximum(sd, of_variance**0.5))


def tabulate(
    sums: Array, counts: Array, targets: Targets, accuracy: Accuracy, doubts: Doubts
) -> tuple[dict[str, Array], Array, Array, Array]:
    """The table; where the mean's correction is kept; that mean in standard units, and its budget.

    The sums are (plain or corrected, power, target, chain, batch).
    """
    scale = targets.scale
    means, plain, corrected = _moment(0, sums[:, 0], counts, targets, accuracy, doubts)
    error, gain = floored(corrected.total, plain.total)
    helped = error < plain.total
    mean = np.where(helped, means[1], means[0])
    error = np.where(helped, error, plain.total)
    plain_noise, noise = (budget._replace(missed_mass=0).total for budget in (plain, corrected))
    measured = corrected._replace(basis=0, walls=0, missed_mass=0).total

    # Var f = E z² - (E z)², linearised about the estimate of E z for its error.
    variance = np.ones_like(mean)
    variance_error = plain_variance_error = np.full_like(mean, np.nan)
    if targets.powers == 2:
        first = np.where(helped[:, None, None], sums[-1, 0], sums[0, 0])
        centred = sums[:, 1] - 2 * mean[:, None, None] * first
        squares = _moment(1, centred, counts, targets, accuracy, doubts)
        variances = 1 + squares.values + mean**2
        plain_variance_error = squares.plain.total
        variance_error = floored(squares.corrected.total, plain_variance_error)[0]
        better = (variance_error < plain_variance_error) & (variances[1] > 0)
        variance = np.maximum(np.where(better, variances[1], variances[0]), 0)
        variance_error = np.where(better, variance_error, plain_variance_error)

    with np.errstate(invalid="ignore", divide="ignore"):
        bessel = np.where(helped, noise, plain_noise)  # for any error of sampling
        sd = np.sqrt(variance * scale**2 + bessel**2)
        table = {
            "mean": targets.centre + scale * mean,
            "sd": sd,
            "mcse_mean": error,
            "mcse_sd": np.where(targets.varies, sd_error(sd, variance_error * scale), 0.0),
            "ess_mean": (sd / error) ** 2,
            "plain_mean": targets.centre + scale * means[0],
            "plain_mcse_mean": plain_noise,
            "vrf": np.where(helped, gain, 1.0),
            "bounded": helped & mostly_a_bound(error, measured, gain),
            "plain_mcse_sd": sd_error(sd, plain_variance_error * scale),
        }
    return table, helped, mean, np.where(helped, corrected.stacked(), plain.stacked())
