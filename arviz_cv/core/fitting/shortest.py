"""The shortest interval of some probability, from three corrected quantiles near each end."""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.core.draws.empirical import Empirical
from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.draws.strides import thin

SPACING = 0.8
"""Tuned (benchmarks.quantiles). Of the nodes, in log odds of the lower tail against the upper. The
plain interval is off by about 0.3 of those, and the search reaches twice as far as the nodes."""
AT_EDGE = 12
"""Tuned (benchmarks.quantiles). An end with fewer draws beyond it lies at the edge of the
support."""
_PLACES = 161
"""Tuned (benchmarks.quantiles)."""
_COPIES = 64
"""Tuned (benchmarks.quantiles)."""


@dataclass(frozen=True)
class Shortest:
    """The plain interval of each target, and the probabilities at which to sharpen it."""

    probability: float
    tails: Array
    """(node, target): the mass below the lower end."""
    plain: Array
    """(end, target)."""
    at_edge: Array

    @classmethod
    def of(cls, sample: Sample, probability: float) -> "Shortest":
        """For the field ``values``."""
        pilot = thin(sample.only("values", "weight"))
        rest = 1 - probability
        law = Empirical.of(pilot, np.empty(0))
        tails = np.linspace(0, rest, 201)
        shape = len(tails), pilot.fields["values"].shape[2]
        ends = np.array(
            [law.steps(np.broadcast_to(tails[:, None] + p, shape)) for p in (0, probability)]
        )
        best = (ends[1] - ends[0]).argmin(0)
        edge = min(AT_EDGE / pilot.size, rest / 12)
        nearer = np.minimum(tails[best], rest - tails[best])
        odds = scipy.special.logit(np.maximum(nearer, edge) / rest) + SPACING * np.c_[[-1, 0, 1]]
        nodes = np.where(
            nearer < edge, edge * np.c_[[0.1, 0.4, 1]], rest * scipy.special.expit(odds)
        )
        nodes = np.where(tails[best] > rest / 2, rest - nodes, nodes)
        return cls(probability, nodes, ends[:, best, np.arange(shape[1])], nearer < edge)

    @property
    def probabilities(self) -> Array:
        """(probability, target), for the lower end and then the upper."""
        return np.concatenate([self.tails, self.tails + self.probability])

    def ends(self, values: Array, errors: Array) -> tuple[Array, Array]:
        """The ends (end, target) and their errors, from those of the quantiles."""
        values = values.reshape(2, 3, -1)
        errors = errors.reshape(2, 3, -1)
        # At an edge, or for a count, nothing can be interpolated, and the nodes bracket the ends.
        best = (values[1] - values[0]).argmin(0)
        outer = (best == 0) & ((self.tails[0] > self.tails[2]) == np.c_[[False, True]])
        found = np.where(self.at_edge & ~outer, values[:, best, np.arange(len(best))], self.plain)
        error = np.hypot(errors.max(1), np.abs(values - found[:, None]).max(1) / 2)
        rising = (np.diff(values, axis=1) * np.diff(self.tails, axis=0) > 0).all((0, 1))
        whole = (values == np.round(values)).all((0, 1))
        for k in np.flatnonzero(rising & ~whole & ~self.at_edge):
            own = self.tails[:, k], values[..., k], errors[..., k]
            found[:, k], error[:, k] = _interpolated(self.probability, *own)
        return np.where(np.isfinite(error), found, np.nan), error


def _interpolated(
    probability: float, tails: Array, values: Array, errors: Array
) -> tuple[Array, Array]:
    """The error joins the quantiles' own, by simulation, with the doubt about the interpolant."""
    rest = 1 - probability
    odds = scipy.special.logit(tails[1] / rest)
    places = rest * scipy.special.expit(odds + SPACING * np.linspace(-2, 2, _PLACES))

    def shortest(nodes: Array, scale: np.ufunc, growing: bool) -> Array:
        curves = np.array(
            [
                _curve(scale(tails + shift), nodes[:, end], scale(places + shift), growing)
                for end, shift in enumerate((0, probability))
            ]
        )
        width = curves[1] - curves[0]
        each = np.arange(len(nodes))
        near = width.argmin(1).clip(1, _PLACES - 2) + np.c_[[-1, 0, 1]]
        before, at, after = width[each, near]
        around = curves[:, each, near]
        step = ((before - after) / np.maximum(2 * (before + after - 2 * at), 1e-300)).clip(-1, 1)
        return around[:, 1] + step * (around[:, 2] - around[:, 0]) / 2

    noise = errors * np.random.default_rng(0).standard_normal((_COPIES, 2, 3))
    found = shortest(values[None], scipy.special.ndtri, True)
    others = [
        shortest(values[None], scipy.special.ndtri, False) - found,
        shortest(values[None], scipy.special.logit, True) - found,
    ]
    shaken = shortest(values + noise, scipy.special.ndtri, False) - found - others[0]
    own = np.maximum((shaken**2).mean(1), errors[:, 1] ** 2)
    return found[:, 0], np.sqrt(own + np.square(others).sum((0, 2)))


def _curve(x: Array, y: Array, at: Array, growing: bool) -> Array:
    """A parabola through three points of each row, with an exponential's next term if it grows."""
    slopes = np.diff(y, axis=1) / np.diff(x)
    bend = np.diff(slopes, axis=1) / (x[2] - x[0])
    third = 2 / 3 * bend**2 / slopes.mean(1, keepdims=True) if growing else 0
    return y[:, :1] + (at - x[0]) * (slopes[:, :1] + (at - x[1]) * (bend + third * (at - x[2])))
