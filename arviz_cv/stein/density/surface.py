"""A polynomial through the log density at the draws, which has a gradient where that has none."""

from dataclasses import dataclass

import numpy as np

from arviz_cv.sample.frames import Frame, whitening_frame
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.solve import regress
from arviz_cv.stein.hermite import count_terms, hermite, terms

DRAWS_PER_TERM = 6
"""At least."""
MOST_TERMS = 750
"""Of the polynomial."""
_POWERS = (3, 4)
"""Of each of the model's own coordinates, where the full polynomial stops below them."""


@dataclass(frozen=True)
class Surface:
    """In the coordinates y of a whitening frame."""

    frame: Frame
    degree: int
    level: Array
    """The coefficients of the Hermite polynomials."""
    slopes: Array
    """(coordinate, polynomial): those of the gradient."""
    axes: Array
    powers: Array
    """(power, axis): the coefficients of the higher powers along some axes."""
    misfit: float
    """The standard deviation of what it leaves, as on new draws."""

    @classmethod
    def fit(cls, x: Array, values: Array, most: float = MOST_TERMS) -> "Surface | None":
        """The richest that distinct draws allow, or None if they allow no quadratic."""
        dimension = x.shape[1]
        highest = 6 if x.shape[1] <= 2 else 4
        room = min(most, len(x) / DRAWS_PER_TERM)
        degrees = [k for k in range(2, highest + 1) if count_terms(dimension + 1, k) <= room]
        if not degrees or not x.std(0).all():
            return None
        frame = whitening_frame(x)
        degree = degrees[-1]
        y = frame.position(x)
        axes = frame.dual.T / x.std(0)[:, None]
        size = count_terms(dimension + 1, degree)
        higher = [k for k in _POWERS if k > degree and size + 2 * dimension <= room]
        features = np.concatenate([*hermite(y, degree), *((axes @ y) ** k for k in higher)])
        theta = regress(features, values[None] - values.mean())[0]
        left = values - values.mean() - theta @ features
        theta[0] += values.mean()
        starts = np.cumsum([0, *(count_terms(dimension, k) for k in range(degree + 1))])
        slopes = np.zeros((dimension, starts[-2]))
        powers = np.zeros((len(_POWERS), dimension))
        for k in range(1, degree + 1):
            factors, without = terms(dimension, k)
            own = theta[starts[k] : starts[k + 1], None]
            np.add.at(slopes, (factors, starts[k - 1] + without), own)
        powers[len(powers) - len(higher) :] = theta[size:].reshape(-1, dimension)
        misfit = float(left.std() / (1 - len(theta) / len(x)))
        return cls(frame, degree, theta[:size], slopes, axes, powers, misfit)

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """The values at points (coordinate, point), and the gradients in y."""
        polynomials = np.concatenate(hermite(y, self.degree))
        values = self.level @ polynomials
        slopes = self.slopes @ polynomials[: self.slopes.shape[1]]
        if self.powers.any():
            z = self.axes @ y
            cubic, quartic = self.powers[..., None]
            values = values + (z * z * z * (cubic + quartic * z)).sum(0)
            slopes = slopes + self.axes.T @ (z * z * (3 * cubic + 4 * quartic * z))
        return values, slopes


def distinct(x: Array) -> Array:
    """The places of the draws (draw, coordinate) that do not repeat the one before."""
    return np.flatnonzero(np.r_[True, np.diff(x, axis=0).any(1)])
