"""The entries of a summary, from batch sums of the plain and the corrected targets."""

from typing import NamedTuple

import numpy as np

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.fitting.folds import Targets
from arviz_cv.core.variance.mcse import average, spanning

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


class Accuracy(NamedTuple):
    """Limits that no number of draws lifts, for each target."""

    epsilon: Array
    """The relative precision of the stored numbers."""
    bias: Array
    """A bound on the bias of a correction, in standard deviations. Infinity forbids one."""

    def some(self, chosen: slice) -> "Accuracy":
        """The limits of some targets."""
        return Accuracy(self.epsilon[chosen], self.bias[chosen])


def tabulate(
    sums: Array,
    counts: Array,
    targets: Targets,
    accuracy: Accuracy,
    disagreement: Array,
    bias: Array,
) -> tuple[dict[str, Array], Array, Array]:
    """The table, where the correction of the mean is kept, and that mean in standard units.

    ``disagreement`` (power, target) is how far other estimates that are as precise lie from it,
    and ``bias`` is what the estimator is known to leave.
    """
    scale, epsilon = targets.scale, accuracy.epsilon
    rounding = epsilon * np.abs(targets.centre) + np.maximum(epsilon, 2e-13) * scale
    floor = 2 * rounding * targets.varies
    floors = np.stack([floor, np.hypot(floor, np.where(targets.varies, accuracy.bias, 0) * scale)])

    means, errors = average(sums[:, 0], counts)
    errors[1] = np.hypot(spanning(errors[1], disagreement[0]), bias[0])
    errors = np.hypot(errors * scale, floors)
    helped = errors[1] < errors[0]
    mean, error = np.where(helped, means[1], means[0]), np.where(helped, errors[1], errors[0])

    # Var f = E z² - (E z)², linearised about the estimate of E z for its error.
    variance, variance_error = np.ones_like(mean), np.full_like(mean, np.nan)
    if targets.powers == 2:
        first = np.where(helped[:, None, None], sums[1, 0], sums[0, 0])
        excess, spreads = average(sums[:, 1] - 2 * mean[:, None, None] * first, counts)
        variances = 1 + excess + mean**2
        spreads[1] = np.hypot(spanning(spreads[1], disagreement[1]), bias[1])
        spreads = np.hypot(spreads * scale, 2 * floors)
        better = (spreads[1] < spreads[0]) & (variances[1] > 0)
        variance = np.maximum(np.where(better, variances[1], variances[0]), 0)
        variance_error = np.where(better, spreads[1], spreads[0])

    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(variance * scale**2 + error**2)  # Bessel's correction, for any error
        table = {
            "mean": targets.centre + scale * mean,
            "sd": sd,
            "mcse_mean": error,
            "mcse_sd": np.where(targets.varies, variance_error * scale / (2 * sd), 0.0),
            "ess_mean": (sd / error) ** 2,
            "plain_mean": targets.centre + scale * means[0],
            "plain_mcse_mean": errors[0],
            "vrf": np.where(helped, (errors[0] / error) ** 2, 1.0),
        }
    return table, helped, mean
