"""Integrating z out by importance sampling from its conditional normal.

At each t, z = m + R w for pairs ±w of standard normals, with the weight π(t, z) det R / n(w).
That is unbiased for any m and R. Unless z is exactly normal, a few coordinates of w are wider. The
normal at each t is that of INLA (Rue, Martino and Chopin, 2009), here corrected by the weights.

The score s is linear in w but for ½ T[·, w, w], where T is the third derivative of log π at the
mode. With u the score in w, K = T[·, w, u] + tr T has mean zero, by Stein's identity for linear
fields, and s + K / 2 has no such quadratic part. That one vector serves the score of the
hyperparameters and every target. T is never formed: a product with it is a second difference of
gradients.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy

from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.expansion import Expansion
from arviz_cv.conditional.integrals import Drawn, Integrals, Joint, Quantities, Whole, verified
from arviz_cv.conditional.newton import ConditionalMode, Newton, Start, conditional_scales
from arviz_cv.sample import wide
from arviz_cv.sample.sample import Array

STEP = 0.01
"""In sd, for second differences, which then miss by 1e-5 of the fifth derivative."""


@dataclass(frozen=True)
class Laplace:
    """The conditional of latent variables that are normal, ``exactly`` or nearly."""

    joint: Joint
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
    ) -> "Laplace":
        """From draws and their scores, (coordinate, draw)."""
        order = Elimination.of(joint.hessian_pattern, np.setdiff1d(np.arange(len(x)), hypers))
        scales = conditional_scales(score)
        steps = scales * (1 if exactly else 1e-4)  # a linear score allows a long step

        def evaluate(points: Array) -> tuple[Array, Array]:
            values, gradient = joint(points)
            return values[None], gradient

        limits = (np.inf, 2) if exactly else (2.0, 3)
        newton = Newton(evaluate, joint.along(order.coordinates).gradient, order, steps, *limits)
        # The pairs cost about a quarter as much as all that is done once for each t.
        pairs = 1 if exactly else max(1, 2 * order.axes.shape[1] // 25)
        parts = Start.of(x, hypers), newton, Expansion.of(quantities, order), 1e-4 * scales[hypers]
        return cls(joint, hypers, exactly, pairs, *parts)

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
        hessians = 1 if self.exactly else 1.5
        gradients = hessians * (height + self.newton.steps) + 2 * height + 2
        gradients += 2 if self.exactly else 10 * self.pairs + len(self.hypers)
        each = self.joint.cost + 6 * len(order) + 2 * order.inner.nnz
        return gradients * each + hessians * order.cost + self.expansion.cost

    @property
    def drawing_cost(self) -> float:
        """Likewise, of what `drawn` does once for each t."""
        order = self.newton.order
        gradients = order.axes.shape[1] + self.newton.steps + 2
        return (1 if self.exactly else 1.5) * (gradients * self.joint.cost + order.cost)

    @property
    def width(self) -> int:
        """About the most numbers that an array holds for one t."""
        vectors = 8 * self.pairs + self.expansion.axes.shape[1]
        return max(
            vectors * max(len(self.start.centre), len(self.expansion.wide)), self.newton.order.width
        )

    def log_mass(self, t: Array, rng: np.random.Generator, through: Array | None = None) -> Array:
        """log π(t) alone. With draws ``through``, their own z takes the place of a random one."""
        mode = self._mode(t)
        w = self._normals(mode, rng, through)
        return _log_mean(self._weighed(mode, w if through is None else w[:, :1])[0])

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
        w = self._normals(mode, rng, through, uniforms)
        logs, score = self._weighed(mode, w)
        log_mass = _log_mean(logs)
        shares = np.exp(logs - log_mass)
        u = mode.root.transposed(order.take(score))
        straightened = score + self._curvature(mode, w, u, score) / 2
        pull = u if self.exactly else mode.root.transposed(order.take(straightened))
        values, first, second, slices = self.expansion(mode, w, u, pull, rng)
        marginal = straightened[self.hypers]
        if (
            not self.exactly
        ):  # the mode follows the hyperparameters; with ±w, a linear score cancels by itself
            marginal += np.einsum("ihp,isp->hsp", self._mode_slopes(mode), pull)
        score, first, second = [
            np.einsum("isp,sp->ip", a, shares / len(shares)) for a in (marginal, first, second)
        ]
        pair = slice(None, None, self.pairs)
        whole = Whole.of(values[:, pair], shares[pair], w[order.real, pair], u[order.real, pair])
        return Integrals(log_mass, score, first, second, slices, whole)

    def drawn(self, t: Array, uniforms: Array, rng: np.random.Generator) -> Drawn:
        """A whole point for each of the uniforms (number, pair, point), then for 1 less those."""
        order = self.newton.order
        mode = self._mode(t)
        w = self._paired(scipy.special.ndtri(uniforms[::-1]), rng)
        logs, score = self._weighed(mode, w)
        u = mode.root.transposed(order.take(score))
        return Drawn(order.moved(mode.x, mode.root(w)), logs, score, w, u)

    @cached_property
    def _start(self) -> Start:
        return self.newton.centred(self.start)

    def _mode(self, t: Array) -> ConditionalMode:
        return self.newton(self._start(t))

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
            w[:, 0] = mode.root.inverse(order.take(through - mode.x))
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
        sound = mode.found & verified(self.joint, points[:, 0], values[0])
        if self.exactly:  # the weights do not depend on w, unless rounding has taken over
            sound &= np.abs(values + (w * w).sum(0) / 2 - mode.log_density).max(0) < 0.1
        else:
            logs += wide.log_weights(w, len(self.newton.order))
        return np.where(sound, logs, np.nan), score

    def _curvature(self, mode: ConditionalMode, w: Array, u: Array, score: Array) -> Array:
        """K, as (coordinate, sample, point)."""
        axes = self.newton.order.axes
        axes = np.broadcast_to(axes[..., None], (*axes.shape, w.shape[2]))
        if self.exactly:  # u = -w and the score is quadratic, so the pair itself gives T[·, w, w]
            own = score.sum(1) - 2 * mode.score
            return (self._second_difference(mode, axes, 1).sum(1) - own)[:, None]
        trace = self._second_difference(mode, axes, STEP).sum(1, keepdims=True)
        plus, minus = (self._second_difference(mode, w + sign * u, STEP / 2) for sign in (1, -1))
        return (plus - minus) / 4 + trace

    def _second_difference(self, mode: ConditionalMode, w: Array, step: float) -> Array:
        """T[·, w, w]."""
        moves = step * mode.root(w)
        ends = [
            self.joint.gradient(self.newton.order.moved(mode.x, sign * moves)) for sign in (1, -1)
        ]
        return (ends[0] + ends[1] - 2 * mode.score[:, None]) / step**2

    def _mode_slopes(self, mode: ConditionalMode) -> Array:
        """R⁻¹ ∂m / ∂t, as (place, hyperparameter, point)."""
        points = np.repeat(mode.x[:, None], len(self.hypers), axis=1)
        points[self.hypers, range(len(self.hypers))] += self.hyper_steps[:, None]
        change = (self.newton.gradient(points) - mode.score[:, None]) / self.hyper_steps[:, None]
        return mode.root.transposed(self.newton.order.take(change))


def _log_mean(logs: Array) -> Array:
    return np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))
