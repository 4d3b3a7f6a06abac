"""Expectations of the targets given t, from one z and the Stein control variate that goes with it.

With z = m + R w, a target is f = h(η), and η ≈ level + a·w for a = Rᵀ ∇η(m). Write sd = |a| and
y = a·w / sd, let u be the score in w, and p = a·u / sd. For a polynomial ψ the field ψ(y) a / sd
has the control variate ψ(y) p + ψ'(y), whose mean is zero. So if h(level + sd y) = Σ c_n He_n(y),

    f + Σ_{n ≥ 1} c_n (He_{n-1}(y) p + He'_{n-1}(y))

has the mean of f whatever z's law is. If w is standard normal then p = -y, and it is c_0 exactly.

Any a will do that does not depend on w. But a·w comes from a difference of η, which is linear in w
only where η is smooth. Groups that are tied or empty put the mode on the kink of a maximum or an
absolute value, so the slope is taken at a random place beside it. An η that can jump has a = 0.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from numpy.polynomial import hermite_e

from arviz_cv.conditional.blocks import colouring
from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.integrals import Quantities, Slices, linked
from arviz_cv.conditional.newton import ConditionalMode
from arviz_cv.sample.sample import Array

STEP = 1e-5
"""In sd, for the slope of η. Rounding and curvature then both leave less than 1e-5."""
BESIDE = 0.1
"""In sd, from the mode. A kink then leaves a bias of about STEP / (2 BESIDE) sd, and the slope's
change adds 1% to the variance that a smooth η leaves."""
NODES = 8
"""Of the Gauss-Hermite rule for c_n. For exp(η) with sd 1 it leaves 1e-5 of the variance."""
MOST_SLOPES = 30_000
"""The targets times the directions that are spent on the sd of sums over many blocks."""


@dataclass(frozen=True)
class Expansion:
    """Finds level, sd, y and p for every target."""

    quantities: Quantities
    order: Elimination
    axes: Array
    """(place, direction): moves of w, of which each target sees at most one place."""
    wide: Array
    """Targets on too many blocks for that. Their control variates stop at n = 1, which needs no
    sd."""

    @classmethod
    def of(cls, quantities: Quantities, order: Elimination) -> "Expansion":
        """Places move together unless some target depends on both."""
        seen = order.seen_by(quantities.pattern)
        counts = np.diff(seen.indptr)
        sloped = ~quantities.jumps[0]
        height = (order.depth + 1 - order.reach).max()
        wide = sloped & (counts > max(3 * height, MOST_SLOPES / len(counts)))
        own = colouring(seen[sloped & ~wide])
        trunk = own.max(initial=-1) + 1 + np.arange(len(order) - order.sparse)
        return cls(quantities, order, order.moves(np.r_[own, trunk]), wide)

    def cost(self, samples: int) -> float:
        """At one t with so many z, in additions."""
        each = self.quantities.cost + 3 * len(self.wide) + 3 * len(self.axes)
        return (self.axes.shape[1] + 2 + 4 * samples) * each

    def __call__(
        self, mode: ConditionalMode, w: Array, u: Array, pull: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Slices]:
        """The targets and their first two moments (target, sample, point); the first's slices.

        ``pull`` takes the place of u where n = 1. It may be u plus anything with mean zero.
        """
        level = self.quantities(mode.x)
        count = w.shape[1]
        axes = np.broadcast_to(self.axes[..., None], (*self.axes.shape, w.shape[2]))
        vectors = [w, u, axes] if pull is u else [w, u, pull, axes]
        moves = mode.root(np.concatenate(vectors, axis=1))
        eta = self.quantities(self.order.moved(mode.x, moves[:, :count]))
        aside = mode.root(BESIDE * rng.standard_normal(w[:, :1].shape))
        base = self.order.moved(mode.x, aside)
        ends = self.quantities(self.order.moved(base[:, 0], STEP * moves))
        slopes = (ends - self.quantities(base)) / STEP
        slopes[self.quantities.jumps[0]] = 0
        slopes, along = np.split(slopes, [slopes.shape[1] - axes.shape[1]], axis=1)
        sd = np.sqrt(np.einsum("tdp,tdp->tp", along, along))
        sd[self.wide] = 1
        over = np.divide(1, sd, out=np.zeros(sd.shape), where=sd > 0)[:, None]
        slopes = slopes * over
        y = slopes[:, :count]
        p = slopes[:, count : 2 * count]
        linear = slopes[:, -count:]

        centre = self.quantities.centre[:, None]
        whole = linked(self.quantities, eta)
        first = whole - centre[..., None]
        second = first * first
        straight = np.ones(len(level), dtype=bool)
        for link in self.quantities.links:
            own = link.targets
            straight[own] = False
            nodes = (
                level[own, None] + (sd[own] * ~self.wide[own, None])[:, None] * _rule()[0][:, None]
            )
            h = link.function(nodes) - centre[own, None]
            columns = _hermite_columns(y[own], p[own])
            columns[0] = linear[own]
            for moment, values in ((first, h), (second, h * h)):
                moment[own] += np.einsum("tnp,ntsp->tsp", _rule()[1] @ values, columns)
        rest = slice(None) if straight.all() else straight
        column = sd[rest, None] * linear[rest]
        first[rest] += column
        second[rest] += 2 * (level - centre)[rest, None] * column
        second[rest] += (sd**2 * ~self.wide[:, None])[rest, None] * (y[rest] * p[rest] + 1)
        sd[self.wide] = np.nan
        slices = eta[:, 0], level, sd, y[:, 0], y[:, 0] + p[:, 0]
        return whole, first, second, Slices(*slices)


@cache
def _rule() -> tuple[Array, Array]:
    """The nodes, and the matrix from a function's values there to c_1, c_2 and so on."""
    nodes = hermite_e.hermegauss(NODES)[0]
    return nodes, np.linalg.inv(hermite_e.hermevander(nodes, NODES - 1))[1:]


def _hermite_columns(y: Array, p: Array) -> Array:
    columns = np.empty((NODES - 1, *y.shape))
    below = np.zeros(y.shape)
    here = np.ones(y.shape)
    for n in range(NODES - 1):
        lower = n * below
        columns[n] = here * p + lower
        below = here
        here = y * here - lower
    return columns


def chances(slices: Slices, share: Array, threshold: Array) -> Array:
    """P(η ≤ threshold | t), as (target, point), for one threshold for each target.

    With τ = (threshold - level) / sd, the field b(y) = N(min(y, τ)) (1 - N(max(y, τ))) / n(y) has
    b' = y b + 1{y ≤ τ} - N(τ). Taking its control variate from the indicator leaves N(τ) and a
    small rest.
    """
    eta, level, sd, y, departure = slices
    inside = eta <= threshold[:, None]
    gap = threshold[:, None] - level
    tau = np.divide(gap, sd, out=np.where(gap >= 0, 99.0, -99.0), where=sd > 0)
    chance = scipy.special.ndtr(tau)
    below = y <= tau
    rest = 1.0 * inside - below
    if departure.any():
        mills = np.sqrt(np.pi / 2) * scipy.special.erfcx(np.where(below, -y, y) / np.sqrt(2))
        rest -= np.minimum(mills, 1e100) * np.where(below, 1 - chance, chance) * departure
    return chance + share * rest
