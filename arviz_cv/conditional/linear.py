"""Latent variables in which a model is linear on their own scale, though they are positive.

A channel's coefficient in a marketing mix is normal given the channel's shape, but cut off at zero.
Its log is far from normal. So z = m + R w is drawn on the variable's own scale, with m and R from
one step of Newton's method, and a point outside the support gets no weight. Stein's identity in w
fails at that wall, so this makes whole points only, and calibrates them on the log scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from arviz_cv.conditional.choice import EXACT, Variable, departure
from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.integrals import Drawn, Joint, verified
from arviz_cv.conditional.newton import Start, conditional_scales
from arviz_cv.conditional.probe import Probe
from arviz_cv.conditional.root import Root
from arviz_cv.sample import wide
from arviz_cv.sample.sample import Array

MOST_DEPARTURE = 0.1
"""The variance of the log weights, up to which a model counts as linear."""


@dataclass(frozen=True)
class _OwnScale:
    """The density of y, which is exp(x) in some coordinates."""

    joint: Joint
    positive: Array

    def of(self, x: Array) -> Array:
        y = x.copy()
        y[self.positive] = np.exp(x[self.positive])
        return y

    def logs(self, y: Array) -> Array:
        x = y.copy()
        x[self.positive] = np.log(y[self.positive])
        return x

    def score(self, y: Array, score: Array) -> Array:
        own = score.copy()
        own[self.positive] = (score[self.positive] - 1) / y[self.positive]
        return own

    def gradient(self, y: Array) -> Array:
        return self.score(y, self.joint.gradient(self.logs(y)))


@dataclass(frozen=True)
class Linear:
    """It draws as a `Conditional` does."""

    scale: _OwnScale
    order: Elimination
    start: Start
    least: Array
    """Of the positive coordinates, where the step begins."""
    steps: Array
    exactly: bool
    copies: ClassVar[int] = 2

    @classmethod
    def among(
        cls, joint: Joint, x: Array, score: Array, hypers: Array, variables: Sequence[Variable]
    ) -> "Linear | None":
        """If some of the ``hypers`` can be latent so. From draws and scores (coordinate, draw)."""

        def left(held: Array, positive: Array) -> float:
            scale = _OwnScale(joint, positive)
            return departure(Probe(lambda y: scale.gradient(y.T).T, scale.of(x).T), held)

        bounded = [v.coordinates for v in variables if v.bounded]
        if len(hypers) == len(x):
            hypers = np.concatenate([hypers[:0], *bounded])
        positive = hypers[:0]
        # The largest go first, as scales are few and coefficients many.
        for own in sorted((v.coordinates for v in variables if v.logged), key=len, reverse=True):
            fewer = np.setdiff1d(hypers, own)
            more = np.r_[positive, own]
            if 0 < len(fewer) == len(hypers) - len(own) and left(fewer, more) < MOST_DEPARTURE:
                hypers, positive = fewer, more
        if not len(positive):
            return None
        scale = _OwnScale(joint, positive)
        y = scale.of(x)
        order = Elimination.of(joint.hessian_pattern, np.setdiff1d(np.arange(len(x)), hypers))
        least = np.quantile(y[positive], 0.1, axis=1)[:, None]
        steps = conditional_scales(scale.score(y, score))[order.coordinates, None]
        return cls(scale, order, Start.of(y, hypers), least, steps, left(hypers, positive) < EXACT)

    @property
    def hypers(self) -> Array:
        """The coordinates t."""
        return self.start.hypers

    @property
    def uniforms(self) -> int:
        """One for each coordinate of w."""
        return len(self.order)

    @property
    def drawing_cost(self) -> float:
        """At one t, in additions."""
        return (self.order.axes.shape[1] + 2) * self.scale.joint.cost + self.order.cost

    @property
    def width(self) -> int:
        """About the most numbers that an array holds for one t."""
        return max(self.order.width, self.order.axes.shape[1] * len(self.start.centre))

    def drawn(self, t: Array, uniforms: Array, rng: np.random.Generator) -> Drawn:
        """A whole point for each of the uniforms (number, pair, point), then for 1 less those."""
        order, scale = self.order, self.scale
        base = self.start(t)
        base[scale.positive] = np.maximum(base[scale.positive], self.least)
        latent = _OwnScale(scale.joint.along(order.coordinates), scale.positive)
        home = latent.gradient(base)[:, None]
        moves = np.broadcast_to((order.axes * self.steps)[..., None], (*order.axes.shape, len(t.T)))
        falls = order.take(home - latent.gradient(order.moved(base, moves)))
        root = Root.of(order, falls, self.steps)

        w = scipy.special.ndtri(uniforms[::-1])
        w = w if self.exactly else wide.widened(w, len(w), rng)
        w = np.concatenate([w, -w], axis=1)
        y = order.moved(base, root(w + root.transposed(order.take(home))))
        inside = (y[scale.positive] > 0).all(0)
        x = scale.logs(np.where(inside, y, base[:, None]))
        values, score = scale.joint(x)
        logs = values - x[scale.positive].sum(0) + (w * w).sum(0) / 2 + root.log_diagonal.sum(0)
        logs += 0 if self.exactly else wide.log_weights(w, len(w))
        sound = verified(scale.joint, x[:, 0], values[0])
        logs = np.where(sound, np.where(inside, logs, -np.inf), np.nan)
        return Drawn(x, logs, score, order.take(x - scale.logs(base)[:, None]), order.take(score))
