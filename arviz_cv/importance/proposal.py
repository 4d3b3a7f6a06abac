"""A law q for the hyperparameters that covers their whole posterior, necks and far ridges included.

Its bulk is a Student t that is bent to the posterior: each margin to its quantiles, and the joint
law by a `Shape`. The rest is a defensive mixture (Hesterberg, 1995) of copies of that: along the
paths of the `scan`, and at earlier points that are drawn from a tempered posterior.

It starts from the draws, and is refitted to its own weighted points, all of which are weighed by
the mixture of all the laws so far. The points that give the estimates are drawn afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from arviz_cv.importance.shape import Shape
from arviz_cv.sample.own_scale import SAMPLERS, OwnScale
from arviz_cv.sample.resampling import systematic
from arviz_cv.sample.sample import Array

SCORES = np.array([-2.2, -1.3, 0, 1.3, 2.2])
"""The normal scores of the quantiles between which the margins are straight."""
DEFENSIVE_PARTS = 40
"""Of each kind."""
DEPTH = 8
"""Tempered outposts lie about half of this below the bulk in log density."""
LEAST_DEFENCE = 0.15
"""The share of the defensive mixture where no field is fitted."""
MOST_DRAWS = 1500
"""That a proposal is fitted to."""


def _student(squares: Array, freedom: float, dimension: int) -> Array:
    """The log density of a standard Student t at these squared distances."""
    half = (freedom + dimension) / 2
    constant = scipy.special.gammaln(half) - scipy.special.gammaln(freedom / 2)
    return constant - dimension / 2 * np.log(freedom * np.pi) - half * np.log1p(squares / freedom)


@dataclass(frozen=True)
class Margins:
    """A rising broken line from each hyperparameter to a normal score y."""

    knots: Array
    """(hyperparameter, score)"""

    @classmethod
    def of(cls, t: Array, weights: Array) -> "Margins":
        """From weighted points (hyperparameter, point)."""
        knots = np.quantile(
            t, scipy.special.ndtr(SCORES), 1, weights=weights, method="inverted_cdf"
        ).T
        gaps = np.diff(knots)
        gaps = np.maximum(
            gaps, 0.05 * gaps.mean(1, keepdims=True) + 1e-12 * np.abs(knots[:, 1:]) + 1e-100
        )
        return cls(np.c_[knots[:, :1], knots[:, :1] + gaps.cumsum(1)])

    @property
    def centre(self) -> Array:
        """(hyperparameter, 1): the medians."""
        return self.knots[:, [len(SCORES) // 2]]

    @property
    def scale(self) -> Array:
        """(hyperparameter, 1): the sd of a normal with the same central 80%."""
        return (self.knots[:, [-2]] - self.knots[:, [1]]) / (SCORES[-2] - SCORES[1])

    @property
    def reach(self) -> Array:
        """(hyperparameter, 1): beyond 30 units and 100 sd, the model is not evaluated."""
        return np.maximum(30.0, 100 * self.scale)

    def _piece(self, piece: Array) -> tuple[Array, Array]:
        slopes = np.diff(self.knots) / np.diff(SCORES)
        return np.take_along_axis(self.knots, piece, 1), np.take_along_axis(slopes, piece, 1)

    def scores(self, t: Array) -> tuple[Array, Array]:
        """y, and log dy / dt."""
        piece = (t[:, None] > self.knots[:, 1:-1, None]).sum(1)
        start, slope = self._piece(piece)
        return SCORES[piece] + (t - start) / slope, -np.log(slope).sum(0)

    def hypers(self, y: Array) -> Array:
        """The reverse."""
        piece = np.searchsorted(SCORES[1:-1], y)
        start, slope = self._piece(piece)
        return start + slope * (y - SCORES[piece])


@dataclass(frozen=True)
class Proposal:
    """It is laid out in the normal scores y of the hyperparameters on their ``scale``."""

    margins: Margins
    """In the sampler's coordinates."""
    scale: OwnScale
    own_margins: Margins
    shape: Shape
    centres: Array
    """(hyperparameter, part), in whitened scores: the origin, and then the outposts."""
    shares: Array

    @classmethod
    def of(
        cls, t: Array, weights: Array, defensive: Array, scale: OwnScale = SAMPLERS
    ) -> "Proposal":
        """From points whose weights add up to their effective number, and the defensive centres."""
        margins = Margins.of(t, weights)
        dimension, count = defensive.shape
        v = scale.inward(t)
        own = margins if v is t else Margins.of(v, weights)
        y = own.scores(v)[0]
        y *= np.minimum(1, 4 / np.abs(y).max(0).clip(1))
        shape = Shape.of(y, weights, weights.sum())
        far = min(0.45, 2.2 / dimension) if count else 0.0
        centres = np.c_[np.zeros(dimension), shape.white(own.scores(scale.inward(defensive))[0])[0]]
        shares = np.r_[1 - far, np.full(count, far / max(count, 1))]
        return cls(margins, scale, own, shape, centres, shares)

    def _hypers(self, white: Array) -> Array:
        return self.scale.outward(self.own_margins.hypers(self.shape.scores(white)))

    @property
    def defensive(self) -> Array:
        """The centres of that mixture, as (hyperparameter, part)."""
        return self._hypers(self.centres[:, 1:])

    def in_the_bulk(self) -> "Proposal":
        """With less of that mixture, for weights alone. A field needs more points far out."""
        far = self.shares[1:] * min(1, LEAST_DEFENCE / max(self.shares[1:].sum(), 1e-9))
        return replace(self, shares=np.r_[1 - far.sum(), far])

    @property
    def freedom(self) -> float:
        """More hyperparameters need lighter tails, or few points would have any weight."""
        return 3.0 + len(self.centres)

    @property
    def uniforms(self) -> int:
        """How many make one point: for the part of the mixture, the radius, and each t_i."""
        return 2 + len(self.centres)

    def at(self, uniforms: Array) -> Array:
        """The points (hyperparameter, point) of uniform numbers (number, point)."""
        part = np.searchsorted(self.shares.cumsum()[:-1], uniforms[0])
        squares = 2 * scipy.special.gammaincinv(self.freedom / 2, uniforms[1])
        white = scipy.special.ndtri(uniforms[2:]) / np.sqrt(squares / self.freedom)
        return self._hypers(white + self.centres[:, part])

    def log_density(self, t: Array) -> Array:
        """log q."""
        v = self.scale.inward(t)
        y, log_slopes = self.own_margins.scores(v)
        white, log_volume = self.shape.white(y)
        squares = (white * white).sum(0) + (self.centres**2).sum(0)[:, None]
        squares = np.maximum(squares - 2 * self.centres.T @ white, 0)
        parts = _student(squares, self.freedom, len(y))
        top = parts.max(0)
        mixed = top + np.log(self.shares @ np.exp(parts - top))
        return mixed + log_slopes + log_volume - self.scale.log_jacobian(v)


def defensive_among(t: Array, log_shares: Array, rng: np.random.Generator) -> Array:
    """Some of the points (hyperparameter, point), by systematic resampling."""
    if not np.isfinite(log_shares).any():
        return t[:, :0]
    return t[:, systematic(scipy.special.softmax(log_shares), DEFENSIVE_PARTS, rng.random())]


def draws_worth(draws: Array) -> tuple[Array, Array]:
    """Some draws, with weights that add up to 10 k² for k hyperparameters, or a third of them."""
    some = draws[:, :: -(-draws.shape[1] // MOST_DRAWS)]
    worth = min(10 * len(draws) ** 2, draws.shape[1] / 3, some.shape[1])
    return some, np.full(some.shape[1], worth / some.shape[1])


def refitted(
    draws: Array,
    t: Array,
    log_mass: Array,
    log_proposal: Array,
    defensive: Array,
    rng: np.random.Generator,
    scale: OwnScale,
) -> Proposal:
    """From the draws and from points t, each in proportion to what it can tell.

    The draws know the bulk well unless they are stuck. They may have missed the neck of a few
    hyperparameters, whereas among many few points count. Hence `draws_worth`.
    """
    dimension = len(t)
    log_mass = np.nan_to_num(log_mass, nan=-np.inf, neginf=-np.inf)
    weights = scipy.special.softmax(log_mass - log_proposal)
    effective = 1 / (weights @ weights)
    draws, worth = draws_worth(draws)
    both = np.r_[worth, weights * effective]
    tempered = defensive_among(t, log_mass * dimension / (dimension + DEPTH) - log_proposal, rng)
    return Proposal.of(np.c_[draws, t], both, np.c_[defensive, tempered], scale)
