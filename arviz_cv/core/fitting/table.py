"""The entries of a summary, from batch sums of the plain and the corrected targets."""

from typing import NamedTuple

import numpy as np

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.fitting.folds import Targets
from arviz_cv.core.mass.missed import Shortfall
from arviz_cv.core.variance.mcse import average, floored, mostly_a_bound, spanning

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
BEYOND = 1.2
"""The mean residual in a missed neck over the usual one, for a fit that was made to hold there."""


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
        targets.scale * BEYOND * short.share, recoverable
    )
    left = np.where(holds, left, np.inf if short.strict else recoverable)
    return np.stack([np.hypot(lost, recoverable), np.hypot(lost, left)])


def _both(sums: Array, counts: Array) -> tuple[Array, Array]:
    """Plain and corrected averages and errors, which are the same if nothing was fitted."""
    means, errors = average(sums, counts)
    return means[[0, -1]], errors[[0, -1]]


def tabulate(
    sums: Array, counts: Array, targets: Targets, accuracy: Accuracy, doubts: Doubts
) -> tuple[dict[str, Array], Array, Array]:
    """The table, where the correction of the mean is kept, and that mean in standard units."""
    scale, epsilon, (disagreement, bias, _) = targets.scale, accuracy.epsilon, doubts
    missed = _missed(accuracy.shortfall, targets, doubts.residual)
    rounding = epsilon * np.abs(targets.centre) + np.maximum(epsilon, 2e-13) * scale
    floor = 2 * rounding * targets.varies
    floors = np.stack([floor, np.hypot(floor, np.where(targets.varies, accuracy.bias, 0) * scale)])

    means, errors = _both(sums[:, 0], counts)
    errors[1] = spanning(errors[1], disagreement[0])
    measured = np.hypot(errors[1] * scale, floor)
    errors[1] = np.hypot(errors[1], bias[0])
    errors = np.hypot(errors * scale, floors)
    noise, errors = errors, np.hypot(errors, missed[:, 0])
    errors[1], gain = floored(errors[1], errors[0])
    helped = errors[1] < errors[0]
    mean, error = np.where(helped, means[1], means[0]), np.where(helped, errors[1], errors[0])

    # Var f = E z² - (E z)², linearised about the estimate of E z for its error.
    variance, variance_error = np.ones_like(mean), np.full_like(mean, np.nan)
    plain_variance_error = variance_error
    if targets.powers == 2:
        first = np.where(helped[:, None, None], sums[-1, 0], sums[0, 0])
        excess, spreads = _both(sums[:, 1] - 2 * mean[:, None, None] * first, counts)
        variances = 1 + excess + mean**2
        spreads[1] = np.hypot(spanning(spreads[1], disagreement[1]), bias[1])
        spreads = np.hypot(np.hypot(spreads * scale, 2 * floors), missed[:, 1])
        spreads[1], plain_variance_error = floored(spreads[1], spreads[0])[0], spreads[0]
        better = (spreads[1] < spreads[0]) & (variances[1] > 0)
        variance = np.maximum(np.where(better, variances[1], variances[0]), 0)
        variance_error = np.where(better, spreads[1], spreads[0])

    with np.errstate(invalid="ignore", divide="ignore"):
        bessel = np.where(helped, noise[1], noise[0])  # for any error of sampling
        sd = np.sqrt(variance * scale**2 + bessel**2)
        table = {
            "mean": targets.centre + scale * mean,
            "sd": sd,
            "mcse_mean": error,
            "mcse_sd": np.where(targets.varies, variance_error * scale / (2 * sd), 0.0),
            "ess_mean": (sd / error) ** 2,
            "plain_mean": targets.centre + scale * means[0],
            "plain_mcse_mean": noise[0],
            "vrf": np.where(helped, gain, 1.0),
            "bounded": helped & mostly_a_bound(error, measured, gain),
            "plain_mcse_sd": plain_variance_error * scale / (2 * sd),
        }
    return table, helped, mean
