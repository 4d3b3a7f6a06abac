"""Weighted values of the hyperparameters, and the mass at those where the model failed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.integrals import Conditional, Integrals
from arviz_cv.importance.fields import WeightedHypers
from arviz_cv.importance.proposal import Margins, Proposal, draws_worth, refitted
from arviz_cv.sample.own_scale import OwnScale
from arviz_cv.sample.sample import Array
from arviz_cv.sample.sobol import SobolSets

ROUNDS = (2, 5)
"""The fewest and the most refits of the proposal."""
SETTLED = 0.15
"""The share of a round's points that has to count, for the refits to stop."""
RETRACED = 5
"""So many failures are followed back to where the model works."""
_LADDER = np.array([0.95, 0.89, 0.82, 0.73, 0.62, 0.5, 0.38, 0.27, 0.18, 0.11, 0.06])
"""Shares of the way from the centre to a failure."""
ELEMENTS = 2**20
"""About how many numbers one of a conditional's arrays holds."""

Advance = Callable[[int], None]


class Points(NamedTuple):
    """Draws of the hyperparameters from a proposal q, with their integrals."""

    t: Array
    log_weights: Array
    """log π(t) - log q(t)"""
    integrals: Integrals
    failed: Array
    """(hyperparameter, point): those at which the model failed. They are left out of the others."""
    sets: Array
    """The Sobol set of each of those others."""

    @classmethod
    def joined(cls, first: "Points", second: "Points") -> "Points":
        """End to end."""
        integrals = Integrals.joined([first.integrals, second.integrals])
        logs = np.r_[first.log_weights, second.log_weights]
        failed = np.c_[first.failed, second.failed]
        return cls(
            np.c_[first.t, second.t], logs, integrals, failed, np.r_[first.sets, second.sets]
        )

    def first(self, count: int) -> "Points":
        """Fewer of them."""
        kept = np.arange(min(count, len(self.log_weights)))
        own = self.t[:, kept], self.log_weights[kept], self.integrals.some(kept)
        return Points(*own, self.t[:, :0], self.sets[kept])

    @property
    def log_scale(self) -> float:
        """The log of the mean weight, which estimates the log evidence."""
        count = len(self.log_weights) + self.failed.shape[1]
        return float(np.logaddexp.reduce(self.log_weights) - np.log(count))

    @property
    def weights(self) -> Array:
        """With a mean of about 1."""
        logs = self.log_weights - self.log_scale
        return np.exp(logs) * (logs > -200)  # the others may have no finite values

    @property
    def _seen(self) -> tuple[Array, Array, Array, Array]:
        logs = self.log_weights - self.log_scale, self.integrals.log_mass - self.log_weights
        return self.t, self.integrals.score, *logs

    def hypers(self, margins: Margins) -> WeightedHypers:
        """As the fields see them."""
        return WeightedHypers.of(margins, *self._seen)

    def on_scale(self, proposal: Proposal) -> WeightedHypers:
        """Likewise, on the scale of their proposal."""
        return WeightedHypers.on_scale(proposal, *self._seen)


def effective_count(log_weights: Array) -> float:
    """Kish's number of points that count. NaN is no weight."""
    if not np.isfinite(log_weights).any():
        return 0.0
    shares = scipy.special.softmax(log_weights[np.isfinite(log_weights)])
    return float(1 / (shares @ shares))


def integrals_at(
    conditional: Conditional,
    t: Array,
    rng: np.random.Generator,
    advance: Advance,
    through: Array | None = None,
    uniforms: Array | None = None,
) -> Integrals:
    """All the integrals, chunk by chunk."""
    found = []
    for some in chunks(conditional, t.shape[1]):
        given = (None if each is None else each[:, some] for each in (through, uniforms))
        found.append(conditional(t[:, some], rng, *given))
        advance(some.stop - some.start)
    return Integrals.joined(found)


def chunks(conditional: Conditional, count: int, width: int = 0) -> list[slice]:
    """Groups of points whose arrays fit in memory, with any others of that ``width``."""
    pieces = -(-count // max(1, ELEMENTS // max(conditional.width, width)))
    edges = np.linspace(0, count, pieces + 1).astype(int)
    return [slice(*edges[i : i + 2]) for i in range(pieces)]


def log_masses(
    conditional: Conditional, t: Array, rng: np.random.Generator, through: Array | None = None
) -> Array:
    """log π(t), chunk by chunk."""
    found = np.empty(t.shape[1])
    for some in chunks(conditional, len(found)):
        found[some] = conditional.log_mass(
            t[:, some], rng, None if through is None else through[:, some]
        )
    return np.where(found < np.inf, found, np.nan)


def within_reach(proposal: Proposal, t: Array) -> Array:
    """Where the model may be evaluated."""
    return (np.abs(t - proposal.margins.centre) < proposal.margins.reach).all(0)


def explore(
    conditional: Conditional,
    draws: Array,
    defensive: Array,
    scale: OwnScale,
    count: int,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Proposal, float]:
    """A proposal from the draws of t and rounds of ``count`` points; the share that counted."""
    laws = [Proposal.of(*draws_worth(draws), defensive, scale)]
    t = draws[:, :0]
    log_mass = np.empty(0)
    while True:
        new = laws[-1].at(rng.random((laws[-1].uniforms, count)))
        new = new[:, within_reach(laws[-1], new)]
        found = log_masses(conditional, new, rng)
        advance(count)
        share = effective_count(found - laws[-1].log_density(new)) / count
        if not share:
            return laws[-1], share
        t = np.c_[t, new]
        log_mass = np.r_[log_mass, found]
        mixture = np.logaddexp.reduce([law.log_density(t) for law in laws], axis=0)
        laws.append(refitted(draws, t, log_mass, mixture, defensive, rng, scale))
        if len(laws) > ROUNDS[1] or (len(laws) > ROUNDS[0] and share > SETTLED):
            return laws[-1], share


def draw_points(
    conditional: Conditional, proposal: Proposal, count: int, source: SobolSets, advance: Advance
) -> Points:
    """The next ``count`` points. The first coordinates of the ``source`` go to t."""
    uniforms, sets = source.take(count)
    own, latent = np.split(uniforms, [proposal.uniforms])
    t = proposal.at(own)
    kept = within_reach(proposal, t)
    found = integrals_at(conditional, t[:, kept], source.rng, advance, uniforms=latent[:, kept])
    kept[kept] = found.sound
    found = found.some(found.sound)
    logs = found.log_mass - proposal.log_density(t[:, kept])
    return Points(t[:, kept], logs, found, t[:, ~kept], sets[kept])


def lost_moments(
    conditional: Conditional, proposal: Proposal, points: Points, rng: np.random.Generator
) -> tuple[float, Array, Array]:
    """Bounds on the mass where the model failed, and on its part in each target's two moments.

    The nearest failures are followed back towards the centre, to the furthest place where the model
    works. The density is taken to be no higher beyond that, so the weight there stands for theirs.
    """
    none = np.zeros(len(points.integrals.first))
    failures = points.failed.shape[1]
    if not failures:
        return 0.0, none, none
    centre = proposal.margins.centre
    reach = proposal.margins.reach
    offsets = (points.failed - centre).clip(-reach, reach)
    nearest = np.argsort(np.abs(offsets / proposal.margins.scale).max(0))[:RETRACED]
    ladder = centre[..., None] + offsets[:, nearest, None] * _LADDER
    t = ladder.reshape(len(centre), -1)
    found = integrals_at(conditional, t, rng, lambda count: None)
    furthest = found.sound.reshape(len(nearest), -1).argmax(1) + len(_LADDER) * np.arange(
        len(nearest)
    )
    t = t[:, furthest]
    found = found.some(furthest)
    weights = np.exp(found.log_mass - proposal.log_density(t) - points.log_scale)
    weights = np.where(np.isnan(weights), 1, weights)  # where nothing works, a usual weight
    weights *= failures / (failures + points.t.shape[1]) / len(weights)
    first, second = (np.nan_to_num(np.abs(m)) @ weights for m in (found.first, found.second))
    return float(weights.sum()), first, second
