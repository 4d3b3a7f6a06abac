"""Which coordinates are the hubs, and which rule integrates the others out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.integrals import AllHubs, Joint, Quantities, Rule
from arviz_cv.conditional.lattice import Lattice, independent_blocks
from arviz_cv.conditional.normal import ConditionalNormal
from arviz_cv.conditional.probe import STEP, Probe
from arviz_cv.sample.sample import Array

MOST_HUBS = 32
"""Tuned (benchmarks.broad). With more, too few fresh points have any weight."""
FEW_HUBS = 8
"""Tuned (benchmarks.broad). Up to this many, fields in the hubs can follow a funnel."""
EXACT = 1e-12
"""Derived. A departure below this is rounding."""
MOST_DEPARTURE = (3.0, 30.0)
"""Tuned (benchmarks.broad). Beyond the first, fresh points' weights collapse. Beyond the second,
nothing is gained."""
SMALL = 6
"""Tuned (benchmarks.broad). A bounded variable with no more entries than this is a hub from the
start."""
WORTH = 4.0
"""Tuned (benchmarks.broad). Any other variable becomes a hub if that cuts the departure by this
factor."""


class Variable(NamedTuple):
    """A free variable of the model."""

    coordinates: Array
    bounded: bool


class Choice(NamedTuple):
    """A rule, and whether it may serve on ``fresh`` points, and not only ``through`` the draws."""

    rule: Rule
    fresh: bool
    through: bool


def rules(
    joint: Joint, quantities: Quantities, x: Array, score: Array, variables: Sequence[Variable]
) -> list[Choice]:
    """Those that may serve, the most promising first, from draws and scores (coordinate, draw)."""
    ranked: list[tuple[float, Choice]] = []
    blocks = independent_blocks(joint)
    if blocks is not None:
        rule: Rule = Lattice.of(joint, quantities, x, score, blocks)
        count = len(rule.hubs)
        most = 2 * len(rule.hubs) <= len(x)
        # Larger blocks cost far more nodes, and so leave fewer points.
        left = _left(count, structured=most) * 1.01 * blocks.members.shape[1] ** 3
        ranked.append((left, Choice(rule, count <= MOST_HUBS, most)))
    probe = Probe(lambda points: joint.gradient(points.T).T, x.T)
    splits = _normal_splits(partial(_departure, probe), variables)
    for hubs, departure in sorted(splits, key=lambda split: _left(len(split[0]), split[1]))[:2]:
        rule = ConditionalNormal.of(joint, quantities, x, score, hubs, departure < EXACT)
        choice = Choice(rule, departure < MOST_DEPARTURE[0], len(hubs) <= FEW_HUBS)
        ranked.append((_left(len(hubs), departure), choice))
    if len(x) <= MOST_HUBS:
        choice = Choice(AllHubs(joint, quantities, np.arange(len(x))), True, False)
        ranked.append((_left(len(x), structured=False), choice))
    return [choice for _, choice in sorted(ranked, key=lambda pair: pair[0])]


def _left(hubs: int, departure: float = 0.0, structured: bool = True) -> float:
    """Tuned. Roughly the share of the variance that a rule leaves, by which rules are ranked.

    It doubles with each hub, and triples if z is only nearly normal, as its noise then enters
    every column. Many hubs that still hold the effects hold their funnels too.
    """
    funnels = 0.2 if hubs > FEW_HUBS and not structured else 0
    return (2.0 if departure < EXACT else 3.0) ** hubs / 3e6 + departure / 30 + funnels


def _normal_splits(
    departure: Callable[[Array], float], variables: Sequence[Variable]
) -> list[tuple[Array, float]]:
    """The small bounded variables, as scales are, and then whichever others help most."""
    hubs = np.empty(0, dtype=int)
    rest = []
    for variable in sorted(variables, key=lambda variable: len(variable.coordinates)):
        small = len(variable.coordinates) <= SMALL
        if variable.bounded and small and len(hubs) + len(variable.coordinates) <= MOST_HUBS:
            hubs = np.union1d(hubs, variable.coordinates)
        else:
            rest.append(variable.coordinates)
    splits = [(hubs, departure(hubs))] if rest else []
    while len(rest) > 1 and splits[-1][1] >= EXACT:
        hubs, before = splits[-1]
        trials = {i: np.union1d(hubs, more) for i, more in enumerate(rest)}
        found = {i: departure(trial) for i, trial in trials.items() if len(trial) <= MOST_HUBS}
        helpful = [i for i in found if found[i] < before / WORTH]
        if not helpful:
            break
        best = max(helpful, key=lambda i: np.log(before / found[i]) / len(rest[i]))
        splits.append((trials[best], found[best]))
        del rest[best]
    return [split for split in splits if len(split[0]) and split[1] < MOST_DEPARTURE[1]]


def _departure(probe: Probe, hubs: Array) -> float:
    """About the variance of the log weights."""
    squares = probe.squares(hubs) / STEP**4 / 8
    # The median is not swayed by a draw in a neck, but only all can show a normal.
    return float(max(np.median(squares), min(squares.max(), 2 * EXACT), EXACT / 2))
