"""The shortest interval of some probability, from three corrected quantiles near each end."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from arviz_cv.sample.empirical import Empirical
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import thin

SPACING = 0.8
"""Of the nodes, in log odds of the lower tail against the upper. The plain interval is off by about
0.3 of those, and the search reaches twice as far as the nodes."""
AT_EDGE = 12
"""An end with fewer draws beyond it lies at the edge of the support."""
MOVES = 3
"""Of the nodes, by twice their `SPACING` each. That leads from the middle to an edge."""
_PLACES = 161
"""Trial values of the probability below the interval."""
_COPIES = 64
"""Simulated sets of quantiles, whose spread is the error of the ends."""


@dataclass(frozen=True)
class Shortest:
    """The plain interval of each target, and the probabilities at which to sharpen it."""

    probability: float
    guess: Array
    """For each target, the mass below the lower end."""
    plain: Array
    """(end, target)."""
    edge: float
    """The mass of `AT_EDGE` draws."""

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
        return cls(probability, tails[best], ends[:, best, np.arange(shape[1])], edge)

    def sharpened(self, quantiles: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
        """The ends (end, target) and their errors.

        ``quantiles`` gives the values and errors at probabilities (probability, target). Where the
        draws lack some mass, the plain interval is a poor guess, and the nodes move on from it.
        """
        here = self
        for _ in range(MOVES + 1):
            tails, at_edge = here._nodes()
            values, errors = quantiles(np.concatenate([tails, tails + self.probability]))
            ends, error, guess = here._ends(
                tails, at_edge, values.reshape(2, 3, -1), errors.reshape(2, 3, -1)
            )
            if (guess == here.guess).all():
                break
            here = replace(here, guess=guess)
        return np.where(np.isfinite(error), ends, np.nan), error

    def _nodes(self) -> tuple[Array, Array]:
        """Masses below the lower end, (node, target); and which targets are at an edge."""
        rest = 1 - self.probability
        nearer = np.minimum(self.guess, rest - self.guess)
        at_edge = nearer < self.edge
        middle = scipy.special.logit(np.maximum(nearer, self.edge) / rest)
        inside = rest * scipy.special.expit(middle + SPACING * np.c_[[-1, 0, 1]])
        nodes = np.where(at_edge, self.edge * np.c_[[0.1, 0.4, 1]], inside)
        return np.where(self.guess > rest / 2, rest - nodes, nodes), at_edge

    def _ends(
        self, tails: Array, at_edge: Array, values: Array, errors: Array
    ) -> tuple[Array, Array, Array]:
        """With their errors and the next guess, from quantiles (end, node, target)."""
        # At an edge, or for a count, nothing can be interpolated, and the nodes bracket the ends.
        best = (values[1] - values[0]).argmin(0)
        outer = (best == 0) & ((tails[0] > tails[2]) == np.c_[[False, True]])
        at_best = values[:, best, np.arange(len(best))]
        furthest = np.minimum(self.plain[0], at_best[0]), np.maximum(self.plain[1], at_best[1])
        found = np.where(at_edge, np.where(outer, furthest, at_best), self.plain)
        error = np.hypot(errors.max(1), np.abs(values - found[:, None]).max(1) / 2)
        rising = (np.diff(values, axis=1) * np.diff(tails, axis=0) > 0).all((0, 1))
        whole = (values == np.round(values)).all((0, 1))
        guess = self.guess.copy()
        for k in np.flatnonzero(rising & ~whole & ~at_edge):
            own = tails[:, k], values[..., k], errors[..., k]
            found[:, k], error[:, k], limit = _interpolated(self.probability, *own)
            guess[k] = guess[k] if limit is None else limit
        return found, error, guess


def _interpolated(
    probability: float, tails: Array, values: Array, errors: Array
) -> tuple[Array, Array, float | None]:
    """The ends, their errors, and the limit of the search if the interval is clearly beyond that.

    The error joins the quantiles' own, by simulation, with the doubt about the interpolant.
    """
    rest = 1 - probability
    odds = scipy.special.logit(tails[1] / rest)
    places = rest * scipy.special.expit(odds + SPACING * np.linspace(-2, 2, _PLACES))
    shifts = np.c_[[0, probability]]
    known, wanted = (scipy.special.ndtri(each + shifts) for each in (tails, places))

    def local(nodes: Array, growing: bool, x: Array = known, at: Array = wanted) -> Array:
        return np.array([_curve(x[end], nodes[:, end], at[end], growing) for end in (0, 1)])

    noisy = values + errors * np.random.default_rng(0).standard_normal((_COPIES, 2, 3))
    found = _least(local(values[None], True))
    rivals = [
        local(values[None], False),
        local(values[None], True, *(scipy.special.logit(t + shifts) for t in (tails, places))),
        # Only the nodes of both ends together can tell a third derivative.
        np.polynomial.Polynomial.fit(known.ravel(), values.ravel(), 5)(wanted)[:, None],
    ]
    gaps = [_least(curves) - found for curves in rivals]
    shaken = _least(local(noisy, False)) - found - gaps[0]
    own = np.maximum((shaken**2).mean(1), errors[:, 1] ** 2)
    error = np.sqrt(own + np.square(gaps).sum((0, 2)))
    best = np.diff(local(noisy, True), axis=0)[0].argmin(1)
    beyond = (best == 0).all() or (best == _PLACES - 1).all()
    return found[:, 0], error, places[best[0]] if beyond else None


def _least(curves: Array) -> Array:
    """The ends (end, copy) of the shortest intervals, from the curves (end, copy, place)."""
    width = curves[1] - curves[0]
    each = np.arange(len(width))
    near = width.argmin(1).clip(1, _PLACES - 2) + np.c_[[-1, 0, 1]]
    before, at, after = width[each, near]
    around = curves[:, each, near]
    step = ((before - after) / np.maximum(2 * (before + after - 2 * at), 1e-300)).clip(-1, 1)
    return around[:, 1] + step * (around[:, 2] - around[:, 0]) / 2


def _curve(x: Array, y: Array, at: Array, growing: bool) -> Array:
    """A parabola through three points of each row, with an exponential's next term if it grows."""
    slopes = np.diff(y, axis=1) / np.diff(x)
    bend = np.diff(slopes, axis=1) / (x[2] - x[0])
    third = 2 / 3 * bend**2 / slopes.mean(1, keepdims=True) if growing else 0
    return y[:, :1] + (at - x[0]) * (slopes[:, :1] + (at - x[1]) * (bend + third * (at - x[2])))
