"""A larger importance sample, for a question that is known, from one that is stored.

The stored points and the draws shape its proposal. What a conditional does once for each t is dear,
so each t gets several z. Those form a Latin hypercube (McKay, Beckman and Conover, 1979) in
antithetic pairs, which leaves little of any sum of functions of single latent variables.
"""

from collections.abc import Callable

import numpy as np

from arviz_cv.conditional.integrals import Conditional, Quantities, Whole, linked
from arviz_cv.importance.fields import WeightedHypers
from arviz_cv.importance.points import chunks, within_reach
from arviz_cv.importance.proposal import Proposal, refitted
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.sample.own_scale import OwnScale
from arviz_cv.sample.sample import Array
from arviz_cv.sample.sobol import SobolSets

MOST_PAIRS = 8
"""Of z at one t. With more, the noise from t is all that is left."""
FOR_EACH_T = 40_000
"""Measured, in additions: the proposal, the fields, and a call of the compiled density."""


def pairs_for(conditional: Conditional, each: float) -> int:
    """So that the z cost about as much as their t, if a whole point costs ``each``.

    But where z has few coordinates beside t, it is t that most functions depend on.
    """
    latent = conditional.uniforms / len(conditional.hypers)
    most = min((conditional.drawing_cost + FOR_EACH_T) / each / 2, 2 * latent, MOST_PAIRS)
    return int(2 ** np.round(np.log2(max(most, 1))))


def shaped_by(
    stored: HyperPoints, kept: Array, draws: Array, scale: OwnScale, rng: np.random.Generator
) -> Proposal:
    """For the stored hyperparameters that are ``kept``, with their draws."""
    own = stored.t[kept], stored.log_density, stored.log_proposal, stored.defensive[kept]
    return refitted(draws, *own, rng, scale).in_the_bulk()


def more_points(
    conditional: Conditional,
    quantities: Quantities,
    proposal: Proposal,
    count: int,
    pairs: int,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> ImportanceSample:
    """At ``count`` values of t, less any at which the model fails."""
    uniforms, sets = SobolSets(proposal.uniforms + conditional.uniforms, rng).take(count)
    t = proposal.at(uniforms[: proposal.uniforms])
    kept = np.flatnonzero(within_reach(proposal, t))
    width = 2 * pairs * max(len(quantities.centre), quantities.pattern.shape[1])
    found = []
    for some in (kept[part] for part in chunks(conditional, len(kept), width)):
        latent = _hypercube(uniforms[proposal.uniforms :, some], pairs, rng)
        x, logs, score, w, u = conditional.drawn(t[:, some], latent, rng)
        log_mass = np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))
        shares = np.exp(logs - log_mass)
        marginal = (np.where(shares > 0, score[conditional.hypers], 0) * shares).mean(1)
        sound = np.isfinite(log_mass) & np.isfinite(marginal).all(0)
        whole = Whole.of(linked(quantities, quantities(x)), shares, w, u)
        found.append([a[..., sound] for a in (some, log_mass, marginal, *whole)])
        advance(len(some) / len(kept))
    places, log_mass, score, *rest = (np.concatenate(a, axis=-1) for a in zip(*found, strict=True))
    t = t[:, places]
    log_proposal = proposal.log_density(t)
    logs = log_mass - log_proposal
    logs -= np.logaddexp.reduce(logs) - np.log(count)
    hypers = WeightedHypers.on_scale(proposal, t, score, logs, log_proposal)
    return ImportanceSample.of(hypers, Whole(*rest), sets[places])


def _hypercube(uniforms: Array, pairs: int, rng: np.random.Generator) -> Array:
    """(number, pair, point). With 1 less each, they have one in each of 2 × pairs even strata."""
    shape = len(uniforms), pairs, uniforms.shape[1]
    strata = rng.permuted(np.broadcast_to(np.arange(pairs, dtype="i1")[:, None], shape), axis=1)
    lower = (strata + uniforms[:, None]) / (2 * pairs)
    return np.where(rng.integers(2, size=shape, dtype=bool), lower, 1 - lower)
