"""The direction in which a target is slid, and its conditional densities along that.

The wider the law along a line, the less its density differs from draw to draw. So the direction d
is the one, for a unit change in the target, along which the score d·s is least. For a normal
posterior that is the regression of all coordinates on the target, and every draw gives the answer.
Far out the others may have ceased to follow, as when a scale nears zero. There it is slid alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import scipy

from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array, parts
from arviz_cv.sliding.angles import Angles
from arviz_cv.sliding.lines import Conditionals, conditionals
from arviz_cv.sliding.scales import Scales
from arviz_cv.stein.fitting.solve import cholesky

PILOT_LINES = 24
"""On which a direction is tried."""
MOST_PIVOTS = 3
"""Single coordinates that are tried as the direction."""
MOST_LOST = 1e-4
"""A direction will not do if the target fails to rise over more of the mass than this."""
LONGER = 4
"""A logit over ±6 is twice the inverse hyperbolic sine of a ratio over ±10, so a ratio's own range
is a few times its logit's."""
SCATTERED = 0.5
"""The log of the mean over the median, if the lines' log densities have an sd of one."""
MOST_REGRESSED = 1000
"""With more coordinates, no direction comes from a regression."""
CLEAR = 4.0
"""In standard errors. Chance gives one correlation in 16,000 that is larger."""


@dataclass(frozen=True)
class Space:
    """A density and its targets, with draws (coordinate, draw) that show its shape."""

    x: Array
    score: Array
    log_density: Callable[[Array, Array], Array]
    """From points (coordinate, line, node) and the numbers of their lines."""
    eta: Callable[[Array], Array]
    pattern: Any
    """Sparse (target, coordinate): where a target may depend."""
    scales: Scales
    movable: Array
    refining: int = 16
    """As for `conditionals`. Finding a wall takes this much."""

    @classmethod
    def of(
        cls,
        x: Array,
        score: Array,
        log_density: Callable[[Array], Array],
        scales: Scales,
        angles: Angles,
    ) -> "Space":
        """From draws as the model has them. Coordinates that have no score do not move.

        Lines start from points that ``angles`` has opened.
        """
        v = angles.opened(x)
        count = len(score)
        quantities = scales.quantities
        return cls(
            v,
            np.r_[angles.score(v, score), np.zeros(x[count:].shape)],
            lambda points, lines: log_density(angles.closed(points)) + angles.log_jacobian(points),
            lambda points: quantities(angles.closed(points)[:count]),
            quantities.pattern,
            scales,
            np.arange(len(x)) < count,
        )

    def holding(self, held: Array) -> "Space":
        """With some coordinates that no line moves."""
        return replace(self, movable=self.movable & ~held)

    @cached_property
    def _eta_at_draws(self) -> Array:
        return self.eta(self.x)

    @cached_property
    def _standard(self) -> Array:
        return (self.x - self.x.mean(1, keepdims=True)) / spread(self.x, 1)[:, None]

    @cached_property
    def _on_scores(self) -> Array | None:
        """From a function at the draws to its regression on the scores, which is -Σ ∇f."""
        if self.movable.sum() > min(MOST_REGRESSED, self.x.shape[1] / 4):
            return None
        score = self.score[self.movable]
        size = spread(self.score[self.movable], 1)[:, None]
        score = (score - score.mean(1, keepdims=True)) / size
        return scipy.linalg.cho_solve((cholesky(score @ score.T, 1e-9), True), score) / size

    def _following(self, values: Array) -> list[Array]:
        """Directions in which the other coordinates follow some values."""
        standard = (values - values.mean()) / values.std()
        correlations = self._standard @ standard / len(values)
        clear = np.abs(correlations) > CLEAR / len(values) ** 0.5
        found = [correlations * spread(self.x, 1) * kept for kept in (1, clear)]
        if self._on_scores is not None:
            found.append(np.zeros(len(self.x)))
            found[-1][self.movable] = -self._on_scores @ standard
        return [direction * self.movable for direction in found]

    def _directions(self, target: int, y: Array) -> list[Array]:
        """With a mean slope of one `Scales.spread`, the best first.

        A target of several coordinates may rise along none of those that move them all. So there
        are also directions that move only one of them, the pivot.
        """
        own = self.pattern[[target]].indices
        own = own[self.movable[own]]
        found = self._following(y) if len(own) > 1 else []
        for pivot in own[np.argsort(-np.abs(self._standard[own] @ y))][:MOST_PIVOTS]:
            axis = 1.0 * (np.arange(len(self.x)) == pivot)
            free = ~np.isin(np.arange(len(self.x)), own) | (axis > 0)
            found += [
                axis * self.x[pivot].std(),
                *(d * free for d in self._following(self.x[pivot])),
            ]
        if not found:
            return []
        some = np.linspace(0, len(y) - 1, PILOT_LINES).astype(int)
        moved = self.x[:, None, some] + 1e-5 * np.array(found).T[..., None]
        slopes = (self.scales.of_one(target, self.eta(moved)) - y[some]).mean(1) / 1e-5
        scaled = np.array(found) * (self.scales.spread[target] / slopes)[:, None]
        sizes = np.abs(scaled @ self.score).mean(1)
        return [scaled[i] for i in np.argsort(sizes) if np.isfinite(sizes[i])]

    def slid(self, target: int, starts: Array, places: Array) -> Conditionals | None:
        """From points (coordinate, line), at rising places of y. None if it cannot be slid."""
        y = self.scales.of_one(target, self._eta_at_draws)
        if not (np.isfinite(y).all() and self.scales.spread[target] > 0):
            return None
        single = len(self.pattern[[target]].indices) == 1
        pilot = self.x[:, np.linspace(0, len(y) - 1, PILOT_LINES).astype(int)]
        directions = self._directions(target, y)
        # Where y grows more slowly than s, as a correlation's does, its lines have to be longer.
        centre = self.scales.centre[target]
        for seen, direction in product((y, centre + LONGER * (y - centre)), directions):
            along = partial(self._along, target, seen=seen, places=places)
            if single or along(direction, pilot).lost.mean() < MOST_LOST:
                found = along(direction, starts)
                if np.median(found.lost) < MOST_LOST:
                    alone = self._alone(target, direction, directions)
                    return self._alone_if_better(found, target, alone, starts, seen, places)
        return None

    def _alone(self, target: int, direction: Array, others: list[Array]) -> Array | None:
        """Without the coordinates that only follow the target, or else along one of its own."""
        alone = direction * np.isin(np.arange(len(direction)), self.pattern[[target]].indices)
        simpler = [alone, *(each for each in others if np.count_nonzero(each) == 1)]
        return next((d for d in simpler if np.count_nonzero(d) < np.count_nonzero(direction)), None)

    def _alone_if_better(
        self,
        found: Conditionals,
        target: int,
        alone: Array | None,
        starts: Array,
        y: Array,
        places: Array,
    ) -> Conditionals:
        """Every direction gives the same mean, so that with the higher median scatters less."""
        if alone is None:
            return found
        gap = np.log(found.densities.mean(0)) + found.shift - found.log_median()
        far = np.flatnonzero(gap > SCATTERED)
        if not len(far):
            return found
        some = np.linspace(0, starts.shape[1] - 1, PILOT_LINES).astype(int)
        tried = self._along(target, alone, starts[:, some], y, places[far])
        far = far[tried.log_median() > found.log_median(some)[far] + SCATTERED]
        if not len(far) or tried.lost.mean() >= MOST_LOST:
            return found
        return found.replaced(far, self._along(target, alone, starts, y, places[far]))

    def _along(
        self, target: int, direction: Array, starts: Array, seen: Array, places: Array
    ) -> Conditionals:
        def standard(y: Array) -> Array:
            return (y - self.scales.centre[target]) / self.scales.spread[target]

        own = np.nan_to_num(
            standard(self.scales.of_one(target, self.eta(starts))), posinf=0, neginf=0
        )
        origins = starts - direction[:, None] * own

        def evaluate(lines: Array, s: Array) -> tuple[Array, Array]:
            logs, y = np.empty((2, len(lines), len(s)))
            for some in parts(
                len(lines), len(s) * max(self.pattern.shape[0], len(direction)) // 4 + 1
            ):
                points = origins[:, lines[some], None] + np.outer(direction, s)[:, None]
                logs[some] = self.log_density(points, lines[some])
                y[some] = self.scales.of_one(target, self.eta(points))
            return logs, y

        return conditionals(
            evaluate, len(own), standard(seen), places, standard(places), self.refining
        )
