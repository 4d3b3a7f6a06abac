"""Which coordinates are the hyperparameters, and which conditional integrates the others out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.integrals import AllCoordinates, Conditional, Joint, Quantities
from arviz_cv.conditional.lattice import Lattice, independent_blocks
from arviz_cv.conditional.normal import Laplace
from arviz_cv.conditional.probe import STEP, Probe
from arviz_cv.sample.sample import Array

MOST_HYPERS = 32
"""With more, too few importance points have any weight."""
FEW_HYPERS = 8
"""Up to this many, fields in the hyperparameters can follow a funnel."""
EXACT = 1e-12
"""A departure below this is rounding."""
MOST_DEPARTURE = (3.0, 100.0)
"""Beyond the first, importance points' weights collapse. Beyond the second, the chain is not
Rao-Blackwellised either. At 30 that still gains about 5, and the probe is off by a factor of 2."""
NEARLY = 0.5
"""With a smaller departure, 60% of the points count, and each costs far less than a lattice."""
SMALL = 6
"""A bounded variable with no more entries than this is a hyperparameter from the start."""
WORTH = 4.0
"""Any other variable becomes a hyperparameter if that cuts the departure by this factor."""


class Variable(NamedTuple):
    """A free variable of the model."""

    coordinates: Array
    bounded: bool
    logged: bool = False
    """Whether its coordinates are its logs."""


class Choice(NamedTuple):
    """A conditional, and whether it may serve an importance sample, or else the chain."""

    conditional: Conditional
    on_points: bool
    on_draws: bool


def conditionals(
    joint: Joint, quantities: Quantities, x: Array, score: Array, variables: Sequence[Variable]
) -> list[Choice]:
    """Those that may serve, the most promising first, from draws and scores (coordinate, draw)."""
    ranked: list[tuple[float, Choice]] = []
    blocks = independent_blocks(joint)
    if blocks is not None:
        conditional: Conditional = Lattice.of(joint, quantities, x, score, blocks)
        count = len(conditional.hypers)
        most = 2 * len(conditional.hypers) <= len(x)
        # Larger blocks cost far more nodes, and so leave fewer points.
        left = _left(count, structured=most) * 1.01 * blocks.members.shape[1] ** 3
        ranked.append((left, Choice(conditional, count <= MOST_HYPERS, most)))
    probe = Probe(lambda points: joint.gradient(points.T).T, x.T)
    splits = _normal_splits(partial(departure, probe), variables)
    for hypers, left in sorted(splits, key=lambda split: _left(len(split[0]), split[1]))[:2]:
        conditional = Laplace.of(joint, quantities, x, score, hypers, left < EXACT)
        choice = Choice(conditional, left < MOST_DEPARTURE[0], len(hypers) <= FEW_HYPERS)
        ranked.append((_left(len(hypers), left), choice))
    if len(x) <= MOST_HYPERS:
        choice = Choice(AllCoordinates(joint, quantities, np.arange(len(x))), True, False)
        ranked.append((_left(len(x), structured=False), choice))
    return [choice for _, choice in sorted(ranked, key=lambda pair: pair[0])]


def nearly_normal(
    joint: Joint,
    quantities: Quantities,
    x: Array,
    score: Array,
    variables: Sequence[Variable],
    hypers: Array,
) -> Laplace | None:
    """A normal that needs only some of the ``hypers``, if most of its points would count."""
    probe = Probe(lambda points: joint.gradient(points.T).T, x.T)
    for own, left in _normal_splits(partial(departure, probe), variables):
        if left < NEARLY and np.isin(own, hypers).all():
            return Laplace.of(joint, quantities, x, score, own, left < EXACT)
    return None


def named(
    name: str, hypers: Array, joint: Joint, quantities: Quantities, x: Array, score: Array
) -> Conditional | None:
    """The conditional with this name and these hyperparameters, if the model has it."""
    if name == Laplace.name:
        probe = Probe(lambda points: joint.gradient(points.T).T, x.T)
        return Laplace.of(joint, quantities, x, score, hypers, departure(probe, hypers) < EXACT)
    if name == AllCoordinates.name:
        return AllCoordinates(joint, quantities, hypers)
    blocks = independent_blocks(joint)
    if blocks is None or not np.array_equal(blocks.border, hypers):
        return None
    return Lattice.of(joint, quantities, x, score, blocks)


def _left(hypers: int, departure: float = 0.0, structured: bool = True) -> float:
    """Roughly the share of the variance that a conditional leaves, by which it is ranked.

    It doubles with each hyperparameter, and triples if z is only nearly normal, as its noise then
    enters every control variate. Many hyperparameters that still hold the latent variables hold
    their funnels too.
    """
    funnels = 0.2 if hypers > FEW_HYPERS and not structured else 0
    return (2.0 if departure < EXACT else 3.0) ** hypers / 3e6 + departure / 30 + funnels


def _normal_splits(
    departure: Callable[[Array], float], variables: Sequence[Variable]
) -> list[tuple[Array, float]]:
    """The small bounded variables, as scales are, and then whichever others help most."""
    hypers = np.empty(0, dtype=int)
    rest = []
    for variable in sorted(variables, key=lambda variable: len(variable.coordinates)):
        small = len(variable.coordinates) <= SMALL
        if variable.bounded and small and len(hypers) + len(variable.coordinates) <= MOST_HYPERS:
            hypers = np.union1d(hypers, variable.coordinates)
        else:
            rest.append(variable.coordinates)
    splits = [(hypers, departure(hypers))] if rest else []
    while len(rest) > 1 and splits[-1][1] >= EXACT:
        hypers, before = splits[-1]
        trials = {i: np.union1d(hypers, more) for i, more in enumerate(rest)}
        found = {i: departure(trial) for i, trial in trials.items() if len(trial) <= MOST_HYPERS}
        helpful = [i for i in found if found[i] < before / WORTH]
        if not helpful:
            break
        best = max(helpful, key=lambda i: np.log(before / found[i]) / len(rest[i]))
        splits.append((trials[best], found[best]))
        del rest[best]
    return [split for split in splits if len(split[0]) and split[1] < MOST_DEPARTURE[1]]


def departure(probe: Probe, hypers: Array) -> float:
    """About the variance of the log weights."""
    squares = probe.squares(hypers) / STEP**4 / 8
    # The median is not swayed by a draw in a neck, but only all can show a normal.
    return float(max(np.median(squares), min(squares.max(), 2 * EXACT), EXACT / 2))
