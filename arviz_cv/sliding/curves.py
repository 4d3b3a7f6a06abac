"""A density at some places, as the mean of conditional densities; and that mean over the draws."""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.sample import Array
from arviz_cv.sliding.lines import Conditionals

FEWEST_COUNTING = 10
"""A mean that rests on fewer lines than this has no reliable error."""


class Curve(NamedTuple):
    """The density of y."""

    logs: Array
    errors: Array
    """Of the logs, and so relative to the density."""
    lost: float
    """The mass that no line has placed."""
    thin: Array
    """Where a few lines carry the mean."""

    @classmethod
    def of(cls, found: Conditionals, shares: Array, mean: Array, error: Array) -> "Curve":
        """From each line's share, and the corrected mean of the densities with its error.

        Far out, a correction can make the mean negative. The plain one then stands.
        """
        parts = found.densities * shares[:, None]
        plain = parts.sum(0)
        counting = plain**2 / np.einsum("lp,lp->p", parts, parts)
        usable = mean > 2 * error
        mean = np.where(usable, mean, plain)
        error = np.where(usable, error, plain / counting**0.5)
        budget = ErrorBudget(error, numerical=np.linalg.norm(shares @ found.doubts, axis=0))
        errors = np.nan_to_num(budget.total / mean)
        thin = ~(counting >= FEWEST_COUNTING)
        errors[thin] = np.maximum(errors[thin], _of_the_largest(parts[:, thin]))
        return cls(np.log(mean) + found.shift, errors, float(shares @ found.lost), thin)


def _of_the_largest(parts: Array) -> Array:
    """The sd of the log of a sum of parts (line, place) that its largest one decides, or zero.

    It does so if their tail has a Hill index k above one. The log is then Gumbel's, with the scale
    k. A relative error could never pass one, however far off the sum is.
    """
    top = np.log(np.sort(parts, axis=0)[-FEWEST_COUNTING - 1 :].clip(np.finfo(float).tiny))
    k = (top[1:] - top[0]).mean(0)
    return np.where(k > 1, np.pi / 6**0.5 * k, 0)
