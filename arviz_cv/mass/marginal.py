"""The marginal law of one statistic, as the density gives it rather than the draws."""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.mass.curves import VALLEY, Curves, first_grid, trace_out
from arviz_cv.mass.paths import DEEPEST, Path, Route, statistic
from arviz_cv.sample.error_constants import SEEN_TAIL
from arviz_cv.sample.sample import Array

DOUBT = 2.0
"""In standard errors, of a mean score or of the mass in a tail."""
FAR = 2.0
"""In sd past the outermost draw. No fit on the draws foresees what lies further out."""
_KNOTS = np.array([0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 1])
"""Probabilities. The mean score is linear between their quantiles."""


@dataclass(frozen=True)
class Marginal:
    """Masses on the cells of a grid."""

    route: Route
    coordinate: int
    weights: Array | None
    """As in a `Path`."""
    edges: Array
    halves: Array
    """(2, cell): two estimates, which differ by about their error."""
    unexpected: Array
    """(2, cell): the part that no fit on the draws can foresee, and of that, other modes."""

    @classmethod
    def along(cls, path: Path, x: Array, count: int) -> "Marginal | None":
        """From ``count`` curves through draws, or None if the gradient fails between the draws."""
        values = statistic(x, path.coordinate, path.weights)
        draws, shares = _strata(values, count // 2)
        curves = trace_out(path, draws.ravel(), values)
        masses, unexpected = relative_masses(curves, values[None])
        valid = np.isfinite(masses).all(1).reshape(2, -1)
        if not valid.mean(1).min() > 0.5:
            return None
        halves, odd = (
            np.einsum("hk,...hkc->...hc", shares * valid, np.nan_to_num(a).reshape(shape))
            for a, shape in ((masses, (*draws.shape, -1)), (unexpected, (2, *draws.shape, -1)))
        )
        total = halves.sum(1, keepdims=True)
        halves = halves / total
        odd = odd / total
        if path.route != Route.LINE:  # one bent curve can rise again where the marginal law falls
            odd[1] *= _behind_valley(halves / np.diff(curves.places[0])).all(0) * (odd[1] > 0).all(
                0
            )
        law = curves.places[0], halves, odd.mean(1)
        return cls(path.route, path.coordinate, path.weights, *law)

    @classmethod
    def from_scores(cls, x: Array, score: Array, coordinate: int) -> "Marginal":
        """For the log of a scale, without the gradient as a function.

        The mean of its score at a value is its marginal score, however often that was visited. A
        tail goes on as it ends, and falls at least as a scale's does under a flat prior.
        """
        values = x[:, coordinate].astype(float)
        own = score[:, coordinate].astype(float)
        knots = np.unique(np.quantile(values, _KNOTS))
        hats = np.array([np.interp(values, knots[1:-1], row) for row in np.eye(len(knots) - 2)])
        outer = first_grid(values, DEEPEST)
        grid = np.unique(np.r_[outer, knots])
        solver = np.linalg.pinv(hats.T)
        fit = solver @ own
        errors = np.linalg.norm(solver * (own - fit @ hats), axis=1)
        # The more modest half has tails that are as steep as the noise allows.
        fits = fit, fit - DOUBT * errors * np.sign(knots[1:-1] - np.median(values))
        slopes = np.array([np.interp(grid, knots[1:-1], fit) for fit in fits])
        slopes = np.where(grid < knots[1], np.maximum(slopes, 1), slopes)
        slopes = np.where(grid > knots[-2], np.minimum(slopes, -1), slopes)
        curves = Curves.of(grid, slopes, knots[0], knots[-1])
        halves = curves.masses(np.exp(curves.level))
        halves /= halves.sum(1, keepdims=True)
        return cls(Route.SCORES, coordinate, None, curves.places[0], halves, 0 * halves)

    @property
    def masses(self) -> Array:
        """The best estimate."""
        return self.halves.mean(0)

    def in_the_bulk_or_a_tail(self, edges: Array) -> Array:
        """The mass in other cells, but for any that lies behind a valley."""
        behind = _behind_valley(self.masses[None] / np.diff(self.edges))[0]
        return np.diff(np.interp(edges, self.edges, np.r_[0, (self.masses * ~behind).cumsum()]))


def relative_masses(curves: Curves, values: Array) -> tuple[Array, Array]:
    """On each curve, all mass and the unexpected, over the mass in the range of ``values``."""
    rank = min(SEEN_TAIL, values.shape[1] // 10)
    last = values.shape[1] - 1
    ranks = [0, rank, last - rank, last]
    low, near_low, near_high, high = np.partition(values, ranks, axis=1)[:, ranks].T[..., None]
    masses = curves.masses(np.exp(curves.level))
    middles = curves.places[:, 1:] - np.diff(curves.places) / 2
    inside = (masses * ((low < middles) & (middles < high))).sum(1, keepdims=True)
    unexpected = np.stack([curves.masses(part) for part in curves.unexpected(near_low, near_high)])
    return masses / inside, unexpected / inside


def _behind_valley(density: Array) -> Array:
    """For rows of cells, where the density has risen again on the way out from its peak."""
    behind = np.zeros(density.shape, dtype=bool)
    for row, marks in zip(density, behind, strict=True):
        for way in (np.s_[row.argmax() :], np.s_[row.argmax() :: -1]):
            rises = row[way] > np.exp(2 * VALLEY) * np.minimum.accumulate(row[way])
            marks[way] |= np.logical_or.accumulate(rises)
    return behind


def _strata(values: Array, count: int) -> tuple[Array, Array]:
    """Two sets of draws that reach far into both tails, and the share that each stands for."""
    cuts = np.linspace(-3.3, 3.3, count + 1)
    chances = np.r_[0, scipy.special.ndtr(cuts[1:-1]), 1]
    ranks = (chances[:-1] + np.diff(chances) * np.array([[0.3], [0.7]])) * len(values)
    return np.argsort(values)[ranks.astype(int)], np.tile(np.diff(chances), (2, 1))
