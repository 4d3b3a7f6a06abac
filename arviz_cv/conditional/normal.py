"""Integrating z out by importance sampling from its conditional normal.

At each t, z = m + R w for pairs ±w of standard normals, with the weight π(t, z) det R / n(w).
That is unbiased for any m and R. The normal is that of INLA (Rue, Martino and Chopin, 2009), here
corrected by the weights. Let T be the third derivative of log π at the mode, in w. Unless z is
exactly normal, m is the mode moved by ½ tr T, which is the mean to first order, and a few
coordinates of w are wider.

The score s is linear in w but for ½ T[·, w, w]. With u the score in w, K = T[·, w, u] + tr T has
mean zero, by Stein's identity for linear fields, and s + K / 2 has no such quadratic part. That one
vector serves the score of the hyperparameters and every target. T is never formed: a product with
it is a second difference of gradients.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
import scipy

from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.expansion import Expansion
from arviz_cv.conditional.integrals import Drawn, Integrals, Joint, Quantities, Whole, verified
from arviz_cv.conditional.newton import ConditionalMode, Newton, Start, conditional_scales
from arviz_cv.conditional.rescaled import RescaledJoint, RescaledQuantities
from arviz_cv.sample import wide
from arviz_cv.sample.own_scale import SAMPLERS, OwnScale
from arviz_cv.sample.sample import Array

STEP = 5e-4
"""In sd, for second differences. So short a one seldom crosses a kink, as a Laplace prior has."""
KINKED = 100.0
"""A larger K, in w, is from such a crossing, and that point goes without."""
SETTLED = (0.5, 0.12)
"""A Hessian serves within so many sd of the mode: in all, or in each coordinate."""
FOR_A_PAIR = 6
"""Gradients: two for the weights, and four for K."""


@dataclass(frozen=True)
class Laplace:
    """The conditional of latent variables that are normal, ``exactly`` or nearly.

    It works on their ``scale``, and takes and gives points in the sampler's coordinates.
    """

    joint: RescaledJoint
    hypers: Array
    exactly: bool
    pairs: int
    start: Start
    newton: Newton
    expansion: Expansion
    hyper_steps: Array
    name: ClassVar[str] = "Laplace"
    copies: ClassVar[int] = 2

    @classmethod
    def of(
        cls,
        joint: Joint,
        quantities: Quantities,
        x: Array,
        score: Array,
        hypers: Array,
        exactly: bool,
        scale: OwnScale = SAMPLERS,
    ) -> "Laplace":
        """From draws and their scores, (coordinate, draw)."""
        order = Elimination.of(joint.hessian_pattern, np.setdiff1d(np.arange(len(x)), hypers))
        own = RescaledJoint(joint, scale)
        scales = conditional_scales(scale.score(scale.inward(x), score))
        steps = scales * (1 if exactly else 1e-4)  # a linear score allows a long step

        def evaluate(points: Array) -> tuple[Array, Array]:
            values, gradient = own(points)
            return values[None], gradient

        limits = (np.inf, 2) if exactly else (max(SETTLED[0], SETTLED[1] * len(order) ** 0.5), 3)
        newton = Newton(evaluate, own.along(order.coordinates).gradient, order, steps, *limits)
        pairs = 1 if exactly else max(1, order.axes.shape[1] // 8)
        expansion = Expansion.of(cast(Quantities, RescaledQuantities(quantities, scale)), order)
        parts = Start.of(x, hypers), newton, expansion, 1e-4 * scales[hypers]
        return cls(own, hypers, exactly, pairs, *parts)

    def costing(self, cost: float) -> "Laplace":
        """With as many pairs as cost about so much at one t, and at least one."""
        none, one = (replace(self, pairs=pairs).cost for pairs in (0, 1))
        return replace(self, pairs=1 if self.exactly else max(1, int((cost - none) / (one - none))))

    @property
    def complete(self) -> bool:
        """Whether it reaches the tails of z whatever their shape."""
        return self.exactly

    @property
    def uniforms(self) -> int:
        """One for each coordinate of w."""
        return len(self.newton.order)

    @property
    def cost(self) -> float:
        """At one t, in additions."""
        order = self.newton.order
        height = order.axes.shape[1]
        hessians = 1 if self.exactly else 2
        gradients = hessians * (height + self.newton.steps) + 2 * height + 2
        gradients += 2 if self.exactly else FOR_A_PAIR * self.pairs + len(self.hypers)
        dense = (len(order) - order.sparse) / 4
        each = self.joint.cost + (12 + dense) * len(order) + 2 * order.inner.nnz
        return gradients * each + hessians * order.cost + self.expansion.cost(2 * self.pairs)

    @property
    def drawing_cost(self) -> float:
        """Likewise, of what `drawn` does once for each t."""
        order = self.newton.order
        gradients = order.axes.shape[1] + self.newton.steps + 2
        return (1 if self.exactly else 2) * (gradients * self.joint.cost + order.cost)

    @property
    def width(self) -> int:
        """About the most numbers that an array holds for one t."""
        vectors = 8 * self.pairs + self.expansion.axes.shape[1]
        return max(
            vectors * max(len(self.start.centre), len(self.expansion.wide)), self.newton.order.width
        )

    def log_mass(self, t: Array, rng: np.random.Generator, through: Array | None = None) -> Array:
        """log π(t) alone. With draws ``through``, their own z takes the place of a random one."""
        centre = self._centre(self._mode(t), self._usual_shift)
        w = self._normals(centre, rng, through)
        return _log_mean(self._weighed(centre, w)[0])

    def __call__(
        self,
        t: Array,
        rng: np.random.Generator,
        through: Array | None = None,
        uniforms: Array | None = None,
    ) -> Integrals:
        """All the integrals."""
        order = self.newton.order
        mode = self._mode(t)
        trace = self._trace(mode)
        centre = self._centre(mode, self._shift(mode, trace))
        w = self._normals(centre, rng, through, uniforms)
        logs, score = self._weighed(centre, w)
        log_mass = _log_mean(logs)
        shares = np.exp(logs - log_mass)
        u = mode.root.transposed(order.take(score))
        if self.exactly:  # u = -w and the score is quadratic, so the pair itself gives T[·, w, w]
            marginal = (mode.score[:, None] + trace / 2)[self.hypers, 0]
            pull = u
        else:
            half = self._curvature(mode, w, u * shares, trace) / 2
            pull = u + mode.root.transposed(order.take(half))
            mean_score, mean_pull = (_mean(each, shares) for each in (score[self.hypers], pull))
            following = np.einsum("ihp,ip->hp", self._mode_slopes(mode), mean_pull)
            marginal = mean_score + half[self.hypers, 0] + following
        values, first, second, slices = self.expansion(centre, w, u, pull, rng)
        pair = slice(None, None, self.pairs)
        whole = Whole.of(values[:, pair], shares[pair], w[order.real, pair], u[order.real, pair])
        moments = _mean(first, shares), _mean(second, shares)
        return Integrals(log_mass, marginal, *moments, slices, whole)

    def drawn(self, t: Array, uniforms: Array, rng: np.random.Generator) -> Drawn:
        """A whole point for each of the uniforms (number, pair, point), then for 1 less those."""
        order = self.newton.order
        centre = self._centre(self._mode(t), self._usual_shift)
        w = self._paired(scipy.special.ndtri(uniforms[::-1]), rng)
        logs, score = self._weighed(centre, w)
        u = centre.root.transposed(order.take(score))
        x = self.joint.scale.outward(order.moved(centre.x, centre.root(w)))
        return Drawn(x, logs, score, w, u)

    @cached_property
    def _central(self) -> ConditionalMode:
        return self.newton(self.joint.scale.inward(self.start.centre))

    def _mode(self, t: Array) -> ConditionalMode:
        """The guess passes through a mode, and not the draws' mean. That saves a Hessian."""
        scale, start = self.joint.scale, self.start
        if self._central.found.all():
            start = replace(start, centre=scale.outward(self._central.x))
        return self.newton(scale.inward(start(t)))

    def _shift(self, mode: ConditionalMode, trace: Array) -> Array | None:
        """From the mode to about the mean, in w. It is held within an sd."""
        if self.exactly:
            return None
        half = mode.root.transposed(self.newton.order.take(trace)) / 2
        return np.where(np.abs(half).max(0) < KINKED, half.clip(-1, 1), 0)

    @cached_property
    def _usual_shift(self) -> Array | None:
        """That at a central t, which costs the other points nothing."""
        return None if self.exactly else self._shift(self._central, self._trace(self._central))

    def _centre(self, mode: ConditionalMode, shift: Array | None) -> ConditionalMode:
        if shift is None:
            return mode
        move = mode.root(np.broadcast_to(shift, (len(shift), 1, mode.x.shape[1])))
        return mode._replace(x=self.newton.order.moved(mode.x, move[:, 0]))

    def _normals(
        self,
        mode: ConditionalMode,
        rng: np.random.Generator,
        through: Array | None,
        uniforms: Array | None = None,
    ) -> Array:
        order = self.newton.order
        w = rng.standard_normal((len(order), self.pairs, mode.x.shape[1]))
        if uniforms is not None:
            w[:, 0] = scipy.special.ndtri(uniforms[::-1])  # the evenest go to the top of the tree
        w = self._paired(w, rng)
        if through is not None:
            w[:, 0] = mode.root.inverse(order.take(self.joint.scale.inward(through) - mode.x))
            w[:, self.pairs] = -w[:, 0]
        return w

    def _paired(self, w: Array, rng: np.random.Generator) -> Array:
        w = w if self.exactly else wide.widened(w, len(w), rng)
        return np.concatenate([w, -w], axis=1)

    def _weighed(self, mode: ConditionalMode, w: Array) -> tuple[Array, Array]:
        """The log weights (sample, point), and the scores."""
        points = self.newton.order.moved(mode.x, mode.root(w))
        values, score = self.joint(points)
        constant = len(self.newton.order) * np.log(2 * np.pi) / 2
        logs = values + (w * w).sum(0) / 2 + mode.root.log_diagonal.sum(0) + constant
        joint, scale = self.joint.joint, self.joint.scale
        first = scale.outward(points[:, 0]), values[0] - scale.log_jacobian(points[:, 0])
        sound = mode.found & verified(joint, *first)
        if self.exactly:  # the weights do not depend on w, unless rounding has taken over
            sound &= np.abs(values + (w * w).sum(0) / 2 - mode.log_density).max(0) < 0.1
        else:
            logs += wide.log_weights(w, len(self.newton.order))
        return np.where(sound, logs, np.nan), score

    def _trace(self, mode: ConditionalMode) -> Array:
        """tr T, as (coordinate, 1, point)."""
        axes = self.newton.order.axes
        axes = np.broadcast_to(axes[..., None], (*axes.shape, mode.x.shape[1]))
        return self._second_difference(mode, axes, 1 if self.exactly else STEP)

    def _curvature(self, mode: ConditionalMode, w: Array, weighted: Array, trace: Array) -> Array:
        """The weighted mean of K. T is bilinear, so a pair needs only one product."""
        own = w[:, : self.pairs]
        u = (weighted[:, : self.pairs] - weighted[:, self.pairs :]) / 2
        size = np.sqrt((u * u).sum(0) / (own * own).sum(0)) + 1e-300
        sums = (own + sign * u / size for sign in (1, -1))
        plus, minus = (self._second_difference(mode, each, STEP / 2, size) for each in sums)
        found = (plus - minus) / 4 / self.pairs + trace
        parts = self.newton.order.take(np.concatenate([found, trace], axis=1))
        # On a kink the two parts are huge, and may all but cancel.
        return np.where(np.abs(mode.root.transposed(parts)).max((0, 1)) < KINKED, found, 0)

    def _second_difference(
        self, mode: ConditionalMode, w: Array, step: float, factors: Array | float = 1.0
    ) -> Array:
        """Σ factor × T[·, w, w], over some vectors (place, vector, point)."""
        moves = step * mode.root(w)
        ends = [
            self.joint.gradient(self.newton.order.moved(mode.x, sign * moves)) for sign in (1, -1)
        ]
        each = (ends[0] + ends[1] - 2 * mode.score[:, None]) * factors
        return each.sum(1, keepdims=True) / step**2

    def _mode_slopes(self, mode: ConditionalMode) -> Array:
        """R⁻¹ ∂m / ∂t, as (place, hyperparameter, point)."""
        points = np.repeat(mode.x[:, None], len(self.hypers), axis=1)
        points[self.hypers, range(len(self.hypers))] += self.hyper_steps[:, None]
        change = (self.newton.gradient(points) - mode.score[:, None]) / self.hyper_steps[:, None]
        return mode.root.transposed(self.newton.order.take(change))


def _mean(values: Array, shares: Array) -> Array:
    return np.einsum("isp,sp->ip", values, shares / len(shares))


def _log_mean(logs: Array) -> Array:
    return np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))
