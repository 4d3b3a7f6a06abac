"""What the points may cost beside the sampler, and what a pilot says that they will gain.

Work is counted in additions, of which a second has about a billion. No clock is read, so the same
input gives the same result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.choice import FEW_HYPERS, Choice
from arviz_cv.conditional.integrals import AllCoordinates, Conditional, Joint
from arviz_cv.conditional.normal import Laplace
from arviz_cv.importance.fields import POINTS_FOR_A_COLUMN
from arviz_cv.importance.points import integrals_at, log_masses
from arviz_cv.sample.sample import Array

FIRST_POINTS = 512
"""Values of the hyperparameters, before the gain is first looked at."""
MOST_POINTS = 8192
"""Likewise at the end, unless the user asks for more."""
MOST_VALUES = 2**22
"""The points times the targets."""
FIT_COST = (80_000, 150)
"""Measured. Of fitting the fields, for a point and for each target there."""
LEAPFROG = 2000
"""Measured: what a sampler's step costs beyond its gradient."""
PILOT_DRAWS = 12
"""A pilot integrates twice at the hyperparameters of so many draws."""
PAIRS = (0.25, 2.0)
"""The least and the most that the pairs of z cost, beside what is done once at each t."""
FOR_AN_ENTRY = 150
"""Measured. Of an interpolated normal's root, at each draw of the fit that uses it."""
MANY = 12
"""With more hyperparameters, the most fields that are ever fitted are of a low degree."""
UNEVEN = 0.08
"""For each of them, the variance of their log density less a normal's, up to which those do."""
COUNTING = 0.6
"""The share of the points that count if a proposal fits, as the rest defend it."""


class Effort(NamedTuple):
    """While the least gain is below ``gain``, more points are drawn as long as the work allows."""

    gain: float
    share: float
    """Of the sampler's work."""
    least: float


EFFORTS = (Effort(1e6, 0.05, 5e7), Effort(1e4, 0.15, 1.2e8), Effort(400, 0.75, 4e8))
"""For a call that takes about as long as nutpie did."""


class Draws(NamedTuple):
    """Some of a run's draws, as (coordinate, draw)."""

    x: Array
    score: Array
    chains: int
    gradients: float
    """How many the sampler evaluated."""
    variances: Array
    """Of the targets. It is 0 for any that need not be measured."""
    plain: Array
    """Roughly, the squared errors of their plain means over the whole run."""
    owners: Array
    """The number of each target's variable."""

    def budgets(self, joint: Joint) -> list[float]:
        """For each of the `EFFORTS`."""
        return [max(e.share * self.gradients * (joint.cost + LEAPFROG), e.least) for e in EFFORTS]

    def least_gain(self, squared_errors: Array, judged: Array | bool = True) -> float:
        """That of the worst variable, in the median over its entries."""
        judged = judged & (self.variances > 0)
        gains = np.nan_to_num(self.plain / squared_errors, posinf=np.inf)
        each = (gains[judged & (self.owners == own)] for own in np.unique(self.owners[judged]))
        return float(min((np.quantile(own, 0.5, method="lower") for own in each), default=np.inf))


def fewest_points(conditional: Conditional) -> int:
    """The points that can tell anything."""
    return 128 + 40 * len(conditional.hypers)


def is_dear(conditional: Conditional, budget: float) -> bool:
    """Whether even those would take far more than so much work."""
    return conditional.cost * fewest_points(conditional) > 3 * budget


def point_cost(conditional: Conditional, draws: Draws) -> float:
    """With its part in the fit."""
    return conditional.cost + FIT_COST[0] + FIT_COST[1] * len(draws.variances)


def most_points(conditional: Conditional, draws: Draws, budget: float) -> int:
    """For so much work, and within the memory."""
    most = np.clip(budget / point_cost(conditional, draws), fewest_points(conditional), MOST_POINTS)
    return int(min(most, max(MOST_VALUES / len(draws.variances), FIRST_POINTS)))


class Forecast(NamedTuple):
    """For a normal that is not exact."""

    conditional: Laplace
    """With as many pairs as suit it."""
    gain: float
    share: float
    """Of the points, that the noise of z lets count."""


def forecast(
    normal: Laplace, draws: Draws, budgets: list[float], rng: np.random.Generator
) -> Forecast:
    """From the gap between two integrals at each of a few t, which is the noise that z leaves.

    No field in t cancels that. It is in each conditional mean, and by way of the marginal score in
    every control variate. Pairs of z cost less than whole points, so they take what is to spare.
    """
    t = draws.x[normal.hypers]
    some = t[:, np.linspace(0, t.shape[1] - 1, PILOT_DRAWS).astype(int)]
    found = integrals_at(normal, np.c_[some, some], rng, lambda count: None)
    sound = found.sound.reshape(2, -1).all(0)
    if sound.mean() < 0.75:
        return Forecast(normal, 0.0, 0.0)

    def noise(values: Array) -> Array:
        """The variance with one pair, by the mean size of the gaps, which one t sways less."""
        one, other = np.split(values, 2, axis=-1)
        return np.abs(one - other)[..., sound].mean(-1) ** 2 * np.pi / 4 * normal.pairs

    of_score = (noise(found.score) * t.var(1)).max()
    left = noise(found.first) + of_score * draws.variances

    gaps = np.subtract(*np.split(found.log_mass, 2))[sound]
    of_weights = np.mean(2 * np.tanh(gaps / 2) ** 2) * normal.pairs

    fit = point_cost(normal, draws) - normal.cost
    once = normal.costing(0).cost
    spare = budgets[-1] / (1.3 * max(fewest_points(normal), 50 * len(t) ** 2)) - fit - once
    own = normal.costing(once + np.clip(spare, PAIRS[0] * once, PAIRS[1] * (once + fit)))
    share = float(1 / (1 + of_weights / own.pairs))
    count = most_points(own, draws, budgets[-1]) * COUNTING * share
    return Forecast(own, draws.least_gain(left / own.pairs / count), share)


def lacks_fields(
    conditional: Conditional, draws: Draws, budget: float, rng: np.random.Generator
) -> bool:
    """Whether the points allow little more than linear fields, and those would gain little.

    The chain has such fields too, at no cost. They suit hyperparameters that are nearly normal
    once the latent variables are integrated out.
    """
    count = len(conditional.hypers)
    if count > MANY and isinstance(conditional, AllCoordinates):
        return True
    columns = most_points(conditional, draws, budget) / POINTS_FOR_A_COLUMN
    if count <= FEW_HYPERS or (count <= MANY and columns > 2 * count * (count + 2)):
        return False
    t = draws.x[conditional.hypers]
    some = t[:, np.linspace(0, t.shape[1] - 1, 3 * PILOT_DRAWS).astype(int)]
    offsets = some - t.mean(1, keepdims=True)
    squares = (offsets * np.linalg.solve(np.cov(t), offsets)).sum(0)
    return not np.nanvar(log_masses(conditional, some, rng) + squares / 2) < UNEVEN * count


def can_interpolate(choices: Sequence[Choice], draws: Draws, joint: Joint) -> bool:
    """Whether few hyperparameters will do, and their normal's root is sparse enough to repay it."""
    few = [each.conditional for each in choices if len(each.conditional.hypers) <= MANY]
    entries = [each.newton.order.depth.sum() for each in few if isinstance(each, Laplace)]
    work = min(entries, default=0) * draws.x.shape[1] * FOR_AN_ENTRY
    return bool(few) and work < 2 * draws.budgets(joint)[-1]
