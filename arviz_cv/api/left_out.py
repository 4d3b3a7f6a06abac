"""What `loo` leaves out: observations or groups, with their own effects integrated out or not."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from arviz_cv.api.fitted import Fitted
from arviz_cv.conditional.leaving_out import LatentBlocks, groups_of
from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.tails import tail_index

if TYPE_CHECKING:
    from arviz_cv.sources.likelihood import Likelihood

FINITE_VARIANCE = 0.5
"""Published. Importance ratios with a smaller Pareto k have a variance."""
ROUNDS = 3
"""So many observations of one block can have its effects integrated out."""
EVALUATIONS = 80_000
FEWEST_DRAWS = 1000
"""Of the model, on all lattices; and the draws that are used however large those are."""


class Units(NamedTuple):
    """The log densities (unit, draw) of some of what is left out, on one sample."""

    places: Array
    """Among all the units."""
    logs: Array
    sample: Sample
    copies: Array
    """How often the fit, and so ``logs``, counts each."""
    changes: Array
    """How far the integral of each moved on a finer lattice."""
    integrated: bool = False

    @classmethod
    def plain(cls, plain: "Likelihood", chosen: Array, places: Array, sample: Sample) -> "Units":
        """Some observations as they are."""
        return cls(places, plain.logs[chosen], sample, plain.copies[chosen], np.zeros(len(chosen)))


def _effects(fitted: Fitted, plain: "Likelihood") -> LatentBlocks | None:
    """None unless some observation belongs to an independent block."""
    if plain.joint is None or (plain.copies != 1).any() or not (split := groups_of(plain.joint)):
        return None
    few = slice(None, None, -(-len(fitted.at.points.x) // 500))
    x, score = (a[few, plain.coordinates].T for a in (fitted.at.points.x, fitted.at.score))
    effects = LatentBlocks(plain.joint, split, x, score)
    return effects if (effects.term_blocks[plain.terms] < len(split.members)).any() else None


def _integrated(
    fitted: Fitted,
    plain: "Likelihood",
    effects: LatentBlocks,
    rounds: list[Array],
    advance: Callable[[float], None],
) -> tuple[Sample, list[tuple[Array, Array]]]:
    """For each set of observations, the blocks' densities and their changes.

    Those depend on the hyperparameters alone, and so does the sample, which has the marginal score.
    """
    x = fitted.at.points.x.T[plain.coordinates]
    terms = np.arange(len(effects.term_blocks))
    sets = [plain.terms[:0], *(plain.terms[chosen] for chosen in rounds)]
    whole, *rest = integrals = [effects.integral(~np.isin(terms, left)) for left in sets]
    nodes = sum(integral.quadrature.nodes + 10 for integral in integrals)
    hypers = effects.blocks.border
    sample, places = fitted.sample(max(EVALUATIONS // nodes, FEWEST_DRAWS))

    def done(count: int) -> None:
        advance(count / len(places) / len(integrals))

    t = x[hypers][:, places if len(hypers) else places[:1]]  # with no pooling, one draw tells all
    scored = "gradient" in sample.fields and len(hypers) > 0
    logs, score = whole(t, scored, done)
    found = [(logs - each(t, False, done)[0], whole.changes + each.changes) for each in rest]
    if scored and np.isfinite(score).all():
        own = {"position": t, "gradient": score}
        sample = sample.having(**{k: v.T.reshape(*sample.shape, -1) for k, v in own.items()})
    return sample, [(np.broadcast_to(a, (len(a), len(places))), change) for a, change in found]


def observations(
    fitted: Fitted, plain: "Likelihood", sample: Sample, advance: Callable[[float], None]
) -> list[Units]:
    """Effects are integrated out where needed, for one observation of each block in a round.

    That costs more for each draw, and may use fewer. The other observations keep all of ``sample``.
    """
    left = np.arange(len(plain.logs))
    parts = []
    effects = _effects(fitted, plain)
    if effects is not None and (rounds := _rounds(plain, effects, sample)):
        blocks = effects.term_blocks[plain.terms]
        own, found = _integrated(fitted, plain, effects, rounds, advance)
        places = np.concatenate(rounds)
        pairs = [
            (logs[blocks[r]], change[blocks[r]])
            for r, (logs, change) in zip(rounds, found, strict=True)
        ]
        logs, changes = map(np.concatenate, zip(*pairs, strict=True))
        sound = np.isfinite(logs).all(1)
        parts.append(
            Units(places[sound], logs[sound], own, np.ones(sound.sum()), changes[sound], True)
        )
        left = np.setdiff1d(left, places[sound])
    parts.append(Units.plain(plain, left, left, sample))
    return [part for part in parts if len(part.places)]


def _rounds(plain: "Likelihood", effects: LatentBlocks, sample: Sample) -> list[Array]:
    """Sets of observations, of which no two have one block. The heaviest ratios come first."""
    blocks = effects.term_blocks[plain.terms]
    count = len(effects.blocks.members)
    ratios = np.exp(plain.logs.min(1, keepdims=True) - plain.logs)
    heaviness = tail_index(ratios.T.reshape(*sample.shape, -1))
    alone = np.bincount(blocks)[blocks] == 1
    needed = (blocks < count) & (heaviness > FINITE_VARIANCE)
    if not needed.any() and alone.mean() < 0.5:
        return []
    waiting = np.argsort(-heaviness, kind="stable")
    waiting = waiting[(needed | (alone & (blocks < count)))[waiting]]
    rounds = list[Array]()
    while len(waiting) and len(rounds) < ROUNDS:
        first = np.unique(blocks[waiting], return_index=True)[1]
        rounds.append(waiting[first])
        waiting = np.delete(waiting, first)
    return rounds


def groups(
    fitted: Fitted, plain: "Likelihood", sample: Sample, advance: Callable[[float], None]
) -> tuple[list[Units], Array, Array]:
    """With the first effect of each, and the observations that are in none and follow alone."""
    if (plain.copies != 1).any():
        raise ControlVariateError(
            "With total_size the fit counts each row several times, so a group has no predictive "
            'density. Use leave_out="observation", or fit all the data.'
        )
    effects = _effects(fitted, plain)
    if (
        effects is None
        or np.mean(effects.term_blocks[plain.terms] == len(effects.blocks.members)) > 0.5
    ):
        raise ControlVariateError(
            "The model has no groups to leave out: no effects, of up to three a group, that are "
            'continuous and independent given the other parameters. Use leave_out="observation".'
        )
    blocks = effects.term_blocks[plain.terms]
    count = len(effects.blocks.members)
    own = np.unique(blocks[blocks < count])
    others = np.flatnonzero(blocks == count)
    hypers, ((logs, changes),) = _integrated(fitted, plain, effects, [blocks < count], advance)
    firsts = plain.coordinates[effects.blocks.members[own, 0]]
    sound = np.isfinite(logs[own]).all(1)
    if not sound.all():
        raise ControlVariateError(
            f"The effects of the group of {fitted.at.labels[firsts[sound.argmin()]]} have no "
            "integral without its data. Give them a proper prior."
        )
    parts = [
        Units(np.arange(len(own)), logs[own], hypers, np.ones(len(own)), changes[own], True),
        Units.plain(plain, others, len(own) + np.arange(len(others)), sample),
    ]
    return [part for part in parts if len(part.places)], firsts, others
