"""A test of Stein's identity: whether the control variates average to zero on the draws."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.stein.variance.mcse import average
from arviz_cv.stein.variance.spectral import batch_sums

FIELDS = ("shift", "stretch", "central shift", "central stretch", "skew", "bulge")
LEVEL = 2e-4
"""The chance of a false alarm, over all control variates together."""
_MOST_COORDINATES = 128


@dataclass(frozen=True)
class SteinTest:
    """Means in units of their standard errors."""

    coordinates: Array
    """Those that were tested: all, or of many the most doubtful and an even spread."""
    scores: Array
    """(field, coordinate), for each of `FIELDS`."""
    joint: float
    """For one field that mixes the coordinates."""
    limit: float

    def findings(self, labels: Sequence[str]) -> list[Finding]:
        """The largest departure from zero, if it passes the limit."""
        field, place = np.unravel_index(np.abs(self.scores).argmax(), self.scores.shape)
        where = f"{FIELDS[field]} of {labels[self.coordinates[place]]}"
        z, where = max((abs(self.scores[field, place]), where), (abs(self.joint), "correlations"))
        failure = Finding(Kind.IDENTITY, Effect.PLAIN, {"where": where, "z": z})
        return [] if z <= self.limit else [failure]

    def to_json(self, labels: Sequence[str]) -> str:
        """As ``cv_stats`` stores it."""
        names = [labels[i] for i in self.coordinates]
        scores = self.scores.round(3).tolist()
        stored = {"labels": names, "scores": scores, "joint": self.joint, "limit": self.limit}
        return json.dumps(stored)


def stein_test(
    position: Array,
    gradient: Array,
    time: float,
    cut: Sequence[int] = (),
    weight: Array | None = None,
) -> SteinTest:
    """Test draws whose correlation time is about ``time``.

    The fields of coordinates whose tail is ``cut`` short vanish outside the bulk, since a flux
    through the edge of the draws is then expected.
    """
    chains, draws, dimension = position.shape
    chosen = _worth_testing(position, gradient)
    x, s = (
        np.ascontiguousarray(a[..., chosen].reshape(chains * draws, -1).T, dtype=float)
        for a in (position, gradient)
    )
    sd = spread(x, axis=1)[:, None]
    y = (x - x.mean(1, keepdims=True)) / sd
    u = s * sd
    bump = np.exp(-y * y / 2)
    central = bump * (u - y)
    broad = bump**0.25
    pulled = u - y / 4
    fields = [u, y * u + 1, central, y * central + bump]
    # A gradient on another scale can have the right mean and variance, but not the right shape.
    fields += [
        broad * ((y * y - 0.8) * pulled + 2 * y),
        broad * (y * (y * y - 2.4) * pulled + 3 * y * y - 2.4),
    ]
    each = np.array(fields)
    inner = np.isin(chosen, cut)
    each[:, inner] = _within_bulk(y[inner], u[inner])
    joint = _joint(y[~inner], u[~inner])
    columns = np.concatenate([*each, joint[None]]) * (1 if weight is None else weight.ravel())

    count = len(FIELDS) * dimension + 1
    scores, limit = mean_scores(columns.reshape(-1, chains, draws), time, count)
    scores[-1] /= 2**0.5  # the two halves of the joint control variate have the same mean
    return SteinTest(chosen, scores[:-1].reshape(len(FIELDS), -1), float(scores[-1]), limit)


def mean_scores(columns: Array, time: float, count: int) -> tuple[Array, float]:
    """Means of (variate, chain, draw) in standard errors, and the limit for ``count`` of them."""
    chains, draws = columns.shape[1:]
    size = int(np.clip(2 * time, 1, max(1, chains * draws // 100)))
    mean, error = average(batch_sums(columns, size), batch_sums(np.ones((chains, draws)), size))
    # Skewed variates and few effective draws both give the scores heavier tails than a normal's.
    freedom = np.clip(chains * draws / time / 10, 4, 40)
    return mean / np.maximum(error, 1e-9), float(-scipy.special.stdtrit(freedom, LEVEL / 2 / count))


def _worth_testing(position: Array, gradient: Array) -> Array:
    """Screens many coordinates by the plain z-scores of their first two fields."""
    dimension = position.shape[2]
    share = _MOST_COORDINATES // 4
    if dimension <= _MOST_COORDINATES:
        return np.arange(dimension)
    x = position.reshape(-1, dimension)
    s = gradient.reshape(-1, dimension)
    scores = np.empty((2, dimension))
    for start in range(0, dimension, _MOST_COORDINATES):
        part = np.s_[:, start : start + _MOST_COORDINATES]
        columns = s[part], (x[part] - x[part].mean(0)) * s[part] + 1
        scores[part] = [np.abs(column.mean(0)) / spread(column) for column in columns]
    even = np.linspace(0, dimension - 1, 2 * share).astype(int)
    return np.union1d(even, np.argsort(-scores, axis=1)[:, :share])


def _within_bulk(y: Array, u: Array) -> Array:
    """The control variates of fields that end at the draws' 15% and 85% points."""
    columns = np.zeros((len(FIELDS), *y.shape))
    for i, (low, high) in enumerate(np.quantile(y, [0.15, 0.85], axis=1).T if len(y) else ()):
        half = max((high - low) / 2, 1e-9)
        z = ((y[i] - low) / half - 1).clip(-1, 1)
        for k in range(2):
            field = (1 - z * z) ** 2
            slope = -4 * z * (1 - z * z)
            columns[k, i] = field * z**k * u[i] * half + slope * z**k + k * field
    return columns


def _joint(y: Array, u: Array) -> Array:
    """On each half of the draws, the variate of the linear field that fails on the other."""
    ys, us = (np.array_split(a, 2, axis=1) for a in (y, u / spread(u, axis=1)[:, None]))
    halves = []
    for mine, other in ((0, 1), (1, 0)):
        misfit = us[other] @ ys[other].T / ys[other].shape[1]
        np.fill_diagonal(misfit, 0)
        halves.append(np.einsum("in,in->n", misfit @ ys[mine], us[mine]))
    return np.concatenate(halves)
