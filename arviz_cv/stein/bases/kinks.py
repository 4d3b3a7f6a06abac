"""Stein control variates from fields that bend where the log density does, as a Laplace prior's.

The score jumps there, and no smooth field's control variate can cancel that jump. A field with a
kink of its own is still continuous, so its control variate has mean zero wherever that kink is put.
"""

from dataclasses import dataclass

import numpy as np

from arviz_cv.sample.error_constants import MISPLACED_KINK
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array, Rows, parts
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.polynomial import affordable
from arviz_cv.stein.fitting.esvm import LearnedBasis, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator, Stacked
from arviz_cv.stein.fitting.folds import Training
from arviz_cv.stein.fitting.solve import regress
from arviz_cv.stein.pilot import Pilot

MOST_COORDINATES = 400
"""Beyond it, the dense regression that shows a jump costs more than the fit."""
MOST_TIED = 60
"""Their joint field takes a dense inverse at each draw."""
CLEAR = 7
"""A jump stands this many times above the usual difference between neighbouring windows."""
_WINDOW = 10
"""Draws on each side of a jump."""
_SCREENED = 1000
"""The draws on which jumps are first sought."""
_SHAPES = 3
"""Of the fields on each side."""


def find_kinks(x: Array, score: Array) -> tuple[Array, Array]:
    """The coordinates whose own score jumps, and where.

    A jump shows in what the position and the other scores leave of that score. Those scores carry
    most of the likelihood's part that is not linear, as when a noise's sd scales it.
    """
    few = slice(None, None, max(1, len(x) // max(_SCREENED, 8 * x.shape[1])))
    both = np.c_[score, x]
    both = (both - both[few].mean(0)) / spread(both[few])
    gram = both[few].T @ both[few] / len(both[few]) + 1e-10 * np.eye(both.shape[1])
    residuals = both @ np.linalg.solve(gram, np.eye(len(gram), x.shape[1]))
    coordinates = []
    places = []
    for j in np.flatnonzero(_jumps(x[few].T, residuals[few].T)[0]):
        values, first = np.unique(x[:, j], return_index=True)
        if len(values) < 20 * _WINDOW:
            continue
        left = residuals[first, j]
        start = max(0, int(_jumps(values[None], left[None])[1][0]) - _WINDOW)
        near = left[start : start + 2 * _WINDOW]
        place = start + int(np.abs(np.cumsum(near - near.mean())[:-1]).argmax())
        coordinates.append(j)
        places.append(values[place : place + 2].mean())
    return np.array(coordinates, dtype=int), np.array(places)


def _jumps(x: Array, left: Array) -> tuple[Array, Array]:
    """Whether each series, in the order of its x, has a step and not a slope, and at what rank."""
    left = np.take_along_axis(left, np.argsort(x, axis=1), axis=1)
    sums = np.cumsum(left, axis=1)
    ranks = np.arange(3 * _WINDOW, x.shape[1] - 3 * _WINDOW)
    narrow, wide = (
        np.abs(sums[:, ranks + w] - 2 * sums[:, ranks] + sums[:, ranks - w]) / w
        for w in (_WINDOW, 3 * _WINDOW)
    )
    best = (narrow - wide / 3).argmax(1)
    size, around = (a[np.arange(len(x)), best] for a in (narrow, wide))
    clear = size > CLEAR * np.median(narrow, axis=1) + 1e-6 * np.abs(left).mean(1)
    # The series may be far noisier in a tail, so the step is also held against the noise beside it.
    sides = np.take_along_axis(left, ranks[best, None] + np.r_[-3 * _WINDOW : 3 * _WINDOW] + 1, 1)
    noise = np.sqrt(sides.reshape(len(x), 2, -1).var(2).sum(1) / (3 * _WINDOW))
    clear &= around > CLEAR * noise
    return clear & (np.abs(np.log((around + 1e-300) / (size + 1e-300))) < 0.4), ranks[best] + 1


@dataclass(frozen=True)
class KinkColumns:
    """On each side of each kink, the fields 1 - exp(-t), t and t² of the distance t from it."""

    coordinates: Array
    places: Array
    scale: Array
    directions: Array
    """(kink, dimension): how the draws move, on average, for each unit of t."""
    shapes: int

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        offset = ((rows["position"][:, self.coordinates] - self.places) / self.scale).T
        along = self.directions @ rows["gradient"].T
        sides = np.array([1, -1])[:, None, None]
        t = np.maximum(sides * offset, 0)
        inside = sides * (t > 0)
        decay = np.exp(-t)
        columns = [(1 - decay) * along + inside * decay, t * along + inside]
        columns.append(t * (t * along + 2 * inside))
        return np.concatenate(columns[: self.shapes]).reshape(-1, offset.shape[1])


@dataclass(frozen=True)
class JointKinks:
    """For coordinates with Laplace priors that a likelihood ties together, as in the lasso.

    Alone, a Laplace variable t with scale b is cancelled exactly by the field D = b |t| + b², and a
    normal with precision A by the field A⁻¹. These are the rows of Φ = (A + diag 1 / D)⁻¹, whose
    divergence is Σ_j Φ_ij Φ_jj D'_j / D_j².
    """

    coordinates: Array
    places: Array
    directions: Array
    """(kink, dimension): each moves one of those coordinates, and all without a kink follow."""
    precision: Array
    scales: Array

    @classmethod
    def of(cls, rows: Rows, coordinates: Array, places: Array) -> "JointKinks":
        """A and b come from regressing the score on t and its sign."""
        x = rows["position"] - rows["position"].mean(0)
        directions = regress(x[:, coordinates].T, x.T, 1e-10).T
        directions[:, coordinates] = np.eye(len(coordinates))
        t = (rows["position"][:, coordinates] - places).T
        features = np.concatenate([t, np.sign(t), np.ones((1, len(x)))])
        slopes, jumps = np.split(
            -regress(features, directions @ rows["gradient"].T, 1e-10)[:, :-1], 2, 1
        )
        sd = spread(t, 1)
        values, axes = np.linalg.eigh((slopes + slopes.T) / 2 * sd * sd[:, None])
        precision = (axes * values.clip(0)) @ axes.T / sd / sd[:, None]
        return cls(
            coordinates, places, directions, precision, 1 / np.maximum(np.diag(jumps), 0.05 / sd)
        )

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        t = rows["position"][:, self.coordinates] - self.places
        along = rows["gradient"] @ self.directions.T
        own = self.scales * (np.abs(t) + self.scales)
        columns = np.empty(t.shape)
        for some in parts(len(t), self.precision.size):
            fields = np.linalg.inv(self.precision + np.eye(t.shape[1]) / own[some, None])
            change = np.einsum("njj->nj", fields) * self.scales * np.sign(t[some]) / own[some] ** 2
            columns[some] = (fields @ (along[some] + change)[..., None])[..., 0]
        return columns.T


def _curvature(rows: Rows) -> Array:
    return rows["curvature"].T


class Kinks:
    """The family, for smooth targets."""

    needs = frozenset({"gradient"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """None unless the draws show a kink."""
        return [] if problem.events else kink_estimators(problem.pilot, problem.budget)


def kink_estimators(pilot: Pilot, most: float) -> list[Estimator]:
    """One with at most ``most`` control variates, if the draws show any kink."""
    x = pilot.rows["position"]
    score = pilot.rows["gradient"]
    if pilot.dimension > MOST_COORDINATES or len(x) < max(20 * _WINDOW, 8 * pilot.dimension):
        return []
    coordinates, places = find_kinks(x, score)
    if not len(coordinates):
        return []
    trend = affordable(pilot, 2, max(pilot.dimension, most / 4))
    assert trend is not None
    shapes = min(_SHAPES, int(most - trend.width) // (2 * len(coordinates)))
    if shapes < 1:
        return []
    scale = spread(x[:, coordinates])
    tied = len(coordinates) if 1 < len(coordinates) <= MOST_TIED else 0
    curved = "curvature" in pilot.rows and pilot.interpolated is None
    sizes = (
        trend.width
        + (pilot.dimension if curved else 0)
        + tied
        + 2 * len(coordinates) * np.arange(0 if tied else 1, shapes + 1)
    )
    candidates = [Candidate("kinks", int(size)) for size in sizes]

    def learn(training: Training) -> NestedBasis:
        """Directions from the draws that they correct would leave a bias of d / n."""
        seen = training.rows["position"] - training.rows["position"].mean(0)
        directions = (seen[:, coordinates] / scale).T @ seen / len(seen)
        directions /= np.diag(directions[:, coordinates] / scale).clip(1e-12)[:, None]
        columns = KinkColumns(coordinates, places, scale, directions, shapes)
        joint = [JointKinks.of(training.rows, coordinates, places)] if tied else []
        bent = [_curvature] if curved else []
        return NestedBasis(Stacked((trend.columns, *bent, *joint, columns)), candidates)

    return [
        LearnedBasis(learn, skip_at=1e4, bias=MISPLACED_KINK / len(np.unique(x[:, coordinates[0]])))
    ]
