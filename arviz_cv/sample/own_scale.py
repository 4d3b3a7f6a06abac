"""Coordinates that are linear in a positive variable, or in a simplex, until near its bound.

A model is often linear in a coefficient y > 0, so that y is nearly normal but cut off at zero. Its
log is far from normal, and on y itself a field's flux would cross the wall. So take v with

    y = s log(1 + exp v).

Well above the knee s that is y / s, and below it log(y / s), which leaves no wall. The shares of a
simplex but one are such y. The last is the rest, 1 - Σ y, with a knee of its own.

Arrays are (coordinate, ...). x are the sampler's coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

KNEES = (0.25, 0.5, 1.0)
"""In sd of each share of a simplex. The one that makes the draws most nearly normal is taken."""
_LOG_LIKE = -30.0
"""Below this, log(1 + exp v) is exp v to rounding."""


def _log_softplus(v: Array) -> Array:
    return np.where(v < _LOG_LIKE, v, np.log(np.logaddexp(0, np.maximum(v, _LOG_LIKE))))


def _slope(v: Array) -> Array:
    """Of `_log_softplus`."""
    return np.exp(scipy.special.log_expit(v) - _log_softplus(v))


def _times(matrix: Array, x: Array) -> Array:
    return np.tensordot(matrix, x, 1)


class Simplex(NamedTuple):
    """Each log ratio to the rest is log y - log rest(Σ y). PyMC's x are linear in those."""

    coordinates: Array
    matrix: Array
    """From the log ratios to x."""
    knee: float

    def _rest(self, total: Array) -> tuple[Array, Array, Array]:
        """Its log, the slope g at which that falls, and 1 + g Σ y, which is the Jacobian."""
        v = (1 - total) / self.knee
        fall = _slope(v) / self.knee
        return np.log(self.knee) + _log_softplus(v), fall, 1 + fall * total

    def outward(self, logs: Array) -> Array:
        """From log y to x."""
        return _times(self.matrix, logs - self._rest(np.exp(logs).sum(0))[0])

    def inward(self, x: Array) -> Array:
        """The reverse, by Newton's method in log Σ y, which is convex and starts above its root."""
        ratios = _times(np.linalg.inv(self.matrix), x)
        odds = np.logaddexp.reduce(ratios, axis=0)
        log_total = np.log1p(
            self.knee * (np.maximum(odds, 0) + 1 / self.knee + abs(np.log(self.knee)))
        )
        for _ in range(100):
            log_rest, _, slope = self._rest(np.exp(log_total))
            step = (log_total - log_rest - odds) / slope
            log_total = log_total - step
            if not (np.abs(step) > 1e-13 * (1 + np.abs(log_total))).any():
                break
        return ratios - odds + log_total

    def log_jacobian(self, logs: Array) -> Array:
        """Of x by log y."""
        return np.log(self._rest(np.exp(logs).sum(0))[2]) + np.linalg.slogdet(self.matrix)[1]

    def score(self, logs: Array, score: Array) -> Array:
        """In log y, from that in x."""
        y = np.exp(logs)
        total = y.sum(0)
        _, fall, jacobian = self._rest(total)
        bend = fall * (fall - scipy.special.expit((total - 1) / self.knee) / self.knee)
        score = _times(self.matrix.T, score)
        return score + y * (fall * score.sum(0) + (fall + bend * total) / jacobian)


@dataclass(frozen=True)
class OwnScale:
    """All other coordinates stay as they are."""

    coordinates: Array
    """Those that are logs, or belong to one of the ``simplexes``."""
    knees: Array
    simplexes: Sequence[Simplex] = ()

    @classmethod
    def of_simplexes(cls, x: Array, groups: Sequence[Array]) -> "OwnScale":
        """For those ``groups`` of coordinates that it makes more nearly normal, at draws x."""
        found = SAMPLERS
        for group in groups:
            shares = scipy.special.softmax(np.r_[x[group], -x[group].sum(0, keepdims=True)], axis=0)
            rest = int(np.quantile(shares, 0.05, axis=1).argmax())
            matrix = np.delete(np.eye(len(shares))[:-1] - 1 / len(shares), rest, axis=1)
            tried = [
                cls(
                    np.r_[found.coordinates, group],
                    np.r_[found.knees, np.delete(knees, rest)],
                    [*found.simplexes, Simplex(group, matrix, knees[rest])],
                )
                for knees in np.outer(KNEES, shares.std(1))
            ]
            found = max([found, *tried], key=lambda each: each._normal_likelihood(x))
        return found

    def _normal_likelihood(self, x: Array) -> float:
        """Box and Cox's (1964) criterion."""
        v = self.inward(x)
        volume = np.linalg.slogdet(np.atleast_2d(np.cov(v)))[1] / 2
        return float(np.nan_to_num(-volume - np.mean(self.log_jacobian(v)), nan=-np.inf))

    def _log_knees(self, like: Array) -> Array:
        return np.log(self.knees).reshape(-1, *[1] * (like.ndim - 1))

    def _logs(self, v: Array) -> Array:
        logs = v.copy()
        logs[self.coordinates] = self._log_knees(v) + _log_softplus(v[self.coordinates])
        return logs

    def outward(self, v: Array) -> Array:
        """x."""
        x = self._logs(v) if len(self.knees) else v
        for each in self.simplexes:
            x[each.coordinates] = each.outward(x[each.coordinates])
        return x

    def inward(self, x: Array) -> Array:
        """v."""
        if not len(self.knees):
            return x
        v = x.copy()
        for each in self.simplexes:
            v[each.coordinates] = each.inward(x[each.coordinates])
        logs = v[self.coordinates] - self._log_knees(x)
        y = np.exp(np.maximum(logs, _LOG_LIKE))
        v[self.coordinates] = np.where(logs < _LOG_LIKE, logs, y + np.log(-np.expm1(-y)))
        return v

    def log_jacobian(self, v: Array) -> Array | float:
        """What the log density of v has beyond that of x."""
        if not len(self.knees):
            return 0.0
        logs = self._logs(v) if self.simplexes else v
        own = np.log(_slope(v[self.coordinates])).sum(0)
        return own + sum(each.log_jacobian(logs[each.coordinates]) for each in self.simplexes)

    def score(self, v: Array, score: Array) -> Array:
        """In v, from that in x."""
        if not len(self.knees):
            return score
        score = score.copy()
        logs = self._logs(v) if self.simplexes else v
        for each in self.simplexes:
            score[each.coordinates] = each.score(logs[each.coordinates], score[each.coordinates])
        own = v[self.coordinates]
        bend = scipy.special.expit(-own)
        score[self.coordinates] = (score[self.coordinates] - 1) * _slope(own) + bend
        return score


SAMPLERS = OwnScale(np.empty(0, dtype=int), np.empty(0))
"""The sampler's own coordinates."""
