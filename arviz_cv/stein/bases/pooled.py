"""Control variates for the hyperparameters: sums of all other coordinates' own terms.

A hyperparameter's score adds up a small non-linear part from each of the others. No single term
matters, but their sum is most of what the hyperparameter's first-order control variate leaves, and
every target inherits it.
"""

from dataclasses import dataclass, field

import numpy as np

from arviz_cv.sample.sample import Array, Rows, parts
from arviz_cv.stein.bases.hyperparameters import ArrowFrame, hyper_pairs
from arviz_cv.stein.fitting.solve import cholesky

_REMEMBERED = 8
"""Blocks of draws whose sums are kept."""


def _own_terms(frame: ArrowFrame, rows: Rows, part: slice) -> tuple[Array, Array]:
    """y for some of the others, and the control variates of the fields 1, y and y²."""
    y, u = frame.keeping(part).others_at(rows)
    terms = np.empty((len(y), 3, y.shape[1]))
    terms[:, 0] = u
    for power, lower in ((1, 1.0), (2, y)):
        np.multiply(y, terms[:, power - 1], out=terms[:, power])
        terms[:, power] += lower
    return y, terms


@dataclass(frozen=True)
class PooledTerms:
    """The hyperparameters' first- and second-order control variates, and the sums."""

    frame: ArrowFrame
    weights: Array
    """(variate, other coordinate, field)"""
    _seen: dict[bytes, Array] = field(default_factory=dict)
    """Each group of targets asks again for the same draws, which their hyperparameters identify."""

    @classmethod
    def fit(cls, frame: ArrowFrame, rows: Rows) -> "PooledTerms":
        """Pass each coordinate's own correction on to t, as far as it moves with t."""
        count = len(frame.hypers)
        scale = frame.scale[frame.others]
        left = frame.axes @ rows["gradient"].T + frame.hypers_at(rows["position"])
        left -= left.mean(1, keepdims=True)
        weights = np.zeros((2 * count + 2, len(scale), 3))
        for part in parts(len(scale), 3 * left.shape[1]):
            y, terms = _own_terms(frame, rows, part)
            terms -= terms.mean(2, keepdims=True)
            lower = cholesky(terms @ terms.swapaxes(1, 2) / y.shape[1], 1e-9)
            cross = np.concatenate([terms @ y[..., None], terms @ left.T], axis=2) / y.shape[1]
            solved = np.linalg.solve(lower.swapaxes(1, 2), np.linalg.solve(lower, cross))
            solved[:, 0, 0] += 1
            moves = frame.axes[:, frame.others[part]] / scale[part]
            weights[:count, part] = moves[..., None] * solved[..., 0]
            weights[count : 2 * count, part, 1] = solved[:, 1, 1:].T
        weights[-2, :, 1] = 1
        weights[-1, :, 1] = (scale / np.median(scale)).clip(0, 10) ** 2
        return cls(frame, weights)

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        y = self.frame.hypers_at(rows["position"])
        key = y.tobytes()
        columns = self._seen.get(key)
        if columns is None:
            u = self.frame.axes @ rows["gradient"].T
            sums = np.zeros((len(self.weights), y.shape[1]))
            for part in parts(self.weights.shape[1], 3 * y.shape[1]):
                terms = _own_terms(self.frame, rows, part)[1].reshape(-1, y.shape[1])
                sums += self.weights[:, part].reshape(len(sums), -1) @ terms
            columns = np.concatenate([u, hyper_pairs(y, u), sums])
            if len(self._seen) < _REMEMBERED:
                self._seen[key] = columns
        return columns.copy()
