"""Laplace's approximation of z given t: the mode and a `Root` there, at many t at once.

Second derivatives are differences of gradients. Nothing here has to be accurate for an estimate to
be unbiased. It only may not depend on the z at which the model is then evaluated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.root import Root
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.solve import regress

MOST_HESSIANS = 10
"""Newton's method needs two or three, and up to ten far out in a neck."""
SHORTENINGS = (0.25, 0.2, 0.1, 0.1, 0.1, 0)
"""At an inflection of a heavy tail, Newton's step is a thousand times too long."""


class ConditionalMode(NamedTuple):
    """The approximation at each t."""

    x: Array
    """t, and the mode of z."""
    log_density: Array
    score: Array
    root: Root
    found: Array


@dataclass(frozen=True)
class Start:
    """A first guess at the mode: the draws' regression of z on t, held within their range."""

    hypers: Array
    low: Array
    high: Array
    centre: Array
    slopes: Array

    @classmethod
    def of(cls, x: Array, hypers: Array) -> "Start":
        """From draws (coordinate, draw)."""
        centre = x.mean(1, keepdims=True)
        if not len(hypers):
            return cls(hypers, centre[:0], centre[:0], centre, np.zeros((len(x), 0)))
        low, high = np.quantile(x[hypers], [0.02, 0.98], axis=1)[..., None]
        slopes = regress(x[hypers].clip(low, high) - centre[hypers], x - centre, 1e-3)
        return cls(hypers, low, high, centre, slopes)

    def __call__(self, t: Array) -> Array:
        """Points (coordinate, point) that have these hyperparameters."""
        x = self.centre + self.slopes @ (t.clip(self.low, self.high) - self.centre[self.hypers])
        x[self.hypers] = t
        return x


def conditional_scales(score: Array) -> Array:
    """About the sd of each coordinate given all others, from scores (coordinate, draw)."""
    typical = np.median(np.abs(score), axis=1) / 0.6745
    return 1 / np.where(typical > 0, typical, spread(score, 1))


@dataclass(frozen=True)
class Newton:
    """Newton's method. Independent blocks of z shorten their steps apart."""

    evaluate: Callable[[Array], tuple[Array, Array]] | None
    """From points to the log density of each block (block, point), and the gradient.

    With none, a step has to shorten the next one instead (Deuflhard, 2004, section 3.3).
    """
    gradient: Callable[[Array], Array]
    order: Elimination
    differences: Array
    """The step of each coordinate, for the Hessian."""
    settled: float
    """A Hessian serves if the mode is within this many sd of where it was taken."""
    steps: int
    """The most that are taken with each Hessian."""
    exact: float = 1e-6
    """Within so many sd the mode is reached. If one step does that, z is normal."""

    def __call__(self, start: Array) -> ConditionalMode:
        """From guesses (coordinate, point)."""
        x = start.copy()
        active = np.arange(start.shape[1])
        values, score = self._evaluated(x)
        found = np.zeros(len(active), dtype=bool)
        whole = None
        for _ in range(MOST_HESSIANS):
            before = x[:, active]
            root = self._root(before, score[:, active])
            here = _Place(before, values[:, active], score[:, active])
            pull = self._pull(root, here.score)
            distance = self._lengths(pull, len(values)).max(0)
            done = distance < self.settled
            for step in range(self.steps):
                here = self._descend(root, here, pull)
                if step + 1 < self.steps:
                    pull = self._pull(root, here.score)
                    reached = self._lengths(pull, len(values)).max(0) < self.exact
                    done |= reached & (step == 0)
                    if reached.all():
                        break
            x[:, active], values[:, active], score[:, active] = here
            if whole is None:
                whole = root
            else:
                whole.put(active, root)
            found[active] = done
            active = active[~done & np.isfinite(distance) & (here.x != before).any(0)]
            if not len(active):
                break
        assert whole is not None
        return ConditionalMode(x, values.sum(0), score, whole, found)

    def centred(self, start: Start) -> Start:
        """Moved from the draws' mean to the mode, which saves a Hessian at most points."""
        mode = self(start.centre)
        return replace(start, centre=mode.x) if mode.found.all() else start

    def _evaluated(self, x: Array) -> tuple[Array, Array]:
        if self.evaluate is None:
            return np.zeros((1, x.shape[1])), np.array(self.gradient(x))
        values, score = self.evaluate(x)
        return np.array(values), np.array(score)

    def _root(self, x: Array, score: Array) -> Root:
        order = self.order
        steps = self.differences[order.coordinates]
        moves = (order.axes * steps[:, None])[..., None]
        moved = order.moved(x, np.broadcast_to(moves, (*order.axes.shape, x.shape[1])))
        own = x[order.coordinates]
        taken = (own + steps[:, None]) - own  # as rounded; a neck magnifies the difference
        return Root.of(order, order.take(score[:, None] - self.gradient(moved)), taken)

    def _pull(self, root: Root, score: Array) -> Array:
        """Newton's step in w."""
        return root.transposed(self.order.take(score)[:, None])

    @staticmethod
    def _lengths(pull: Array, blocks: int) -> Array:
        """In sd, as (block, point)."""
        return np.sqrt((pull * pull).reshape(-1, blocks, pull.shape[2]).sum(0))

    def _descend(self, root: Root, here: "_Place", pull: Array) -> "_Place":
        """A step that is shortened wherever it does not help, and at last not taken."""
        x, values, _ = here
        step = root(pull)[:, 0]
        distance = self._lengths(pull, len(values))
        length = np.ones(distance.shape)
        after = self.order.moved(x, step)
        reached, slope = self._evaluated(after)
        for shortening in SHORTENINGS:
            if self.evaluate is None:
                left = self._lengths(self._pull(root, slope), 1)
                helps = left < np.maximum(distance, self.exact)
            else:
                helps = reached >= values - 1e-3
            worse = ~helps & np.isfinite(distance + values)
            again = np.flatnonzero(worse.any(0))
            if not len(again):
                break
            length[worse] *= shortening
            shorter = step[:, again] * np.tile(length[:, again], (len(step) // len(length), 1))
            after[:, again] = self.order.moved(x[:, again], shorter)
            reached[:, again], slope[:, again] = self._evaluated(after[:, again])
        return _Place(after, reached, slope)


class _Place(NamedTuple):
    x: Array
    values: Array
    score: Array
