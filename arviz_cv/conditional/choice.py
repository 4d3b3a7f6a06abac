"""Which coordinates are the hyperparameters, and which conditional integrates the others out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.integrals import AllCoordinates, Conditional, Joint, Quantities
from arviz_cv.conditional.lattice import Lattice, independent_blocks
from arviz_cv.conditional.normal import Laplace
from arviz_cv.conditional.probe import STEP, Probe
from arviz_cv.conditional.rescaled import RescaledJoint, own_scale
from arviz_cv.sample.own_scale import SAMPLERS, OwnScale
from arviz_cv.sample.sample import Array

MOST_HYPERS = 32
"""With more, too few importance points have any weight."""
FEW_HYPERS = 8
"""Up to this many, fields in the hyperparameters can follow a funnel."""
EXACT = 1e-12
"""A departure below this is rounding."""
MOST_DEPARTURE = 100.0
"""Beyond this a normal is not tried. The probe overstates it where z's spread follows t."""
NEARLY = 0.5
"""With a smaller departure, 60% of the points count, and each costs far less than a lattice."""
SMALL = 6
"""A bounded variable with no more entries than this is a hyperparameter from the start."""
LINEAR = (0.1, 5.0)
"""A model is linear in a positive variable if its departure on that scale is below the first, and
that on the log scale is larger by the second factor."""
WORTH = 4.0
"""Any other variable becomes a hyperparameter if that cuts the departure by this factor."""


class Variable(NamedTuple):
    """A free variable of the model."""

    coordinates: Array
    bounded: bool
    logged: bool = False
    """Whether its coordinates are its logs."""
    simplex: int = 0
    """If it is one or more simplexes, the coordinates of each."""


class Known(NamedTuple):
    """What a conditional is made from: a model, and some draws and scores (coordinate, draw)."""

    joint: Joint
    quantities: Quantities
    x: Array
    score: Array


class Choice(NamedTuple):
    """A conditional, and whether it may serve an importance sample, or else the chain."""

    conditional: Conditional
    on_points: bool
    on_draws: bool


def conditionals(given: Known, variables: Sequence[Variable]) -> list[Choice]:
    """Those that may serve, the most promising first."""
    joint, quantities, x, _ = given
    ranked: list[tuple[float, Choice]] = []
    blocks = independent_blocks(joint)
    if blocks is not None:
        conditional: Conditional = Lattice.of(*given, blocks)
        count = len(conditional.hypers)
        most = 2 * len(conditional.hypers) <= len(x)
        # Larger blocks cost far more nodes, and so leave fewer points.
        left = _left(count, structured=most) * 1.01 * blocks.members.shape[1] ** 3
        ranked.append((left, Choice(conditional, count <= MOST_HYPERS, most)))
    splits = _normal_splits(partial(departure, _probe(joint, x)), variables)
    for hypers, left in sorted(splits, key=lambda split: _left(len(split[0]), split[1]))[:2]:
        rank = _left(len(hypers), left)
        own = _on_own_scale(given, variables, hypers)
        if own and (len(hypers) > FEW_HYPERS or len(own.hypers) == len(hypers)):
            fewer = min(rank, _left(len(own.hypers), max(left, EXACT)))
            ranked.append((fewer, Choice(own, True, len(own.hypers) <= FEW_HYPERS)))
        conditional = Laplace.of(*given, hypers, left < EXACT)
        ranked.append((rank, Choice(conditional, True, len(hypers) <= FEW_HYPERS)))
    if len(x) <= MOST_HYPERS:
        choice = Choice(AllCoordinates(joint, quantities, np.arange(len(x))), True, False)
        ranked.append((_left(len(x), structured=False), choice))
    return [choice for _, choice in sorted(ranked, key=lambda pair: pair[0])]


def for_drawing(stored: Conditional, given: Known, variables: Sequence[Variable]) -> Conditional:
    """A normal that needs only some of its hyperparameters, if most of the points would count."""
    joint, _, x, _ = given
    hypers = stored.hypers
    if len(hypers) == len(x):
        hypers = np.concatenate([hypers[:0], *(v.coordinates for v in variables if v.bounded)])
    if len(hypers) and (found := _on_own_scale(given, variables, hypers)):
        return found
    if isinstance(stored, Lattice):
        for own, left in _normal_splits(partial(departure, _probe(joint, x)), variables):
            if left < NEARLY and np.isin(own, hypers).all():
                return Laplace.of(*given, own, left < EXACT)
    return stored


def _probe(joint: Joint, x: Array, scale: OwnScale = SAMPLERS) -> Probe:
    own = RescaledJoint(joint, scale)
    return Probe(lambda points: own.gradient(points.T).T, scale.inward(x).T)


def _on_own_scale(given: Known, variables: Sequence[Variable], hypers: Array) -> Laplace | None:
    """If the model is linear in some positive variables, which are then latent."""
    joint, _, x, _ = given

    def left(held: Array, positive: Array) -> float:
        straight = OwnScale(positive, 1e-3 * np.exp(x[positive].min(1)))
        return departure(_probe(joint, x, straight), held)

    positive = hypers[:0]
    # The largest go first, as scales are few and coefficients many.
    for own in sorted((v.coordinates for v in variables if v.logged), key=len, reverse=True):
        fewer = np.setdiff1d(hypers, own)
        more = np.r_[positive, own]
        if len(fewer) and left(fewer, more) < min(LINEAR[0], left(fewer, positive) / LINEAR[1]):
            hypers, positive = fewer, more
    if not len(positive):
        return None
    return Laplace.of(*given, hypers, False, own_scale(x, hypers, positive))


def named(
    name: str, hypers: Array, given: Known, variables: Sequence[Variable]
) -> Conditional | None:
    """The conditional with this name and these hyperparameters, if the model has it."""
    joint, quantities, x, _ = given
    if name == Laplace.name:
        latent = [v for v in variables if not np.isin(v.coordinates, hypers).any()]
        exactly = departure(_probe(joint, x), hypers) < EXACT
        own = None if exactly else _on_own_scale(given, latent, hypers)
        return own or Laplace.of(*given, hypers, exactly)
    if name == AllCoordinates.name:
        return AllCoordinates(joint, quantities, hypers)
    blocks = independent_blocks(joint)
    if blocks is None or not np.array_equal(blocks.border, hypers):
        return None
    return Lattice.of(*given, blocks)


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
    return [split for split in splits if len(split[0]) and split[1] < MOST_DEPARTURE]


def departure(probe: Probe, hypers: Array) -> float:
    """About the variance of the log weights."""
    squares = probe.squares(hypers) / STEP**4 / 8
    # The median is not swayed by a draw in a neck, but only all can show a normal.
    return float(max(np.median(squares), min(squares.max(), 2 * EXACT), EXACT / 2))


def simplexes_among(hypers: Array, variables: Sequence[Variable]) -> list[Array]:
    """The places among them of each simplex that they hold whole."""
    rows = (row for v in variables if v.simplex for row in v.coordinates.reshape(-1, v.simplex))
    places = {coordinate: i for i, coordinate in enumerate(hypers.tolist())}
    return [np.array([places[c] for c in row]) for row in rows if np.isin(row, hypers).all()]
