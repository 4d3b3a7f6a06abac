"""An angle u is slid as a variable between -π and π, in the coordinate v with u = π tanh(v / 2)."""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.sample import Array


class Angles(NamedTuple):
    """Arrays are (coordinate, ...). With no angles, nothing changes."""

    places: Array
    """The coordinates that are angles."""

    def opened(self, x: Array) -> Array:
        """With v in the place of each u."""
        turn = np.angle(np.exp(1j * x[self.places])) / np.pi
        return self._with(x, 2 * np.arctanh(turn * (1 - 1e-15)))

    def closed(self, v: Array) -> Array:
        """The reverse."""
        return self._with(v, np.pi * np.tanh(v[self.places] / 2))

    def log_jacobian(self, v: Array) -> Array:
        """Up to a constant."""
        return -2 * np.logaddexp(v[self.places] / 2, -v[self.places] / 2).sum(0)

    def score(self, v: Array, score: Array) -> Array:
        """From the score in u."""
        half = np.tanh(v[self.places] / 2)
        return self._with(score, score[self.places] * np.pi / 2 * (1 - half**2) - half)

    def _with(self, whole: Array, own: Array) -> Array:
        if not len(self.places):
            return whole
        whole = whole.copy()
        whole[self.places] = own
        return whole
