"""From a model and its draws to the measured moments of all its targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.integration import fields
from arviz_cv.core.integration.choice import MOST_HUBS, Variable, rules
from arviz_cv.core.integration.lattice import Lattice
from arviz_cv.core.integration.laws import Laws
from arviz_cv.core.integration.marginals import hub_marginals
from arviz_cv.core.integration.model import AllHubs, Joint, Quantities, Rule, of_hubs_alone
from arviz_cv.core.integration.moments import contradicted, moments, sharpen
from arviz_cv.core.integration.points import (
    Points,
    draw_points,
    effective_count,
    explore,
    log_masses,
    lost_moments,
)
from arviz_cv.core.integration.proposal import Margins, Proposal
from arviz_cv.core.integration.scan import Scan, scan
from arviz_cv.core.integration.spares import Spares, spare_points
from arviz_cv.core.integration.through import through_draws
from arviz_cv.core.mass.marginal import FAR, Marginal
from arviz_cv.core.variance.budget import LARGEST_GAIN, ErrorBudget

FIRST_POINTS = 512
"""Tuned (benchmarks.broad)."""
MOST_POINTS = 8192
"""Tuned (benchmarks.broad)."""
MOST_VALUES = 2**22
"""Tuned (benchmarks.broad). The points times the targets."""
FIT_COST = (80_000, 150)
"""Measured. Of fitting the fields, for a point and for each target there, in additions."""
LEAST_SHARE = 0.08
"""Tuned (benchmarks.broad). If fewer of the points count than this, their weights have
collapsed."""
RETRIED = 12
"""Tuned (benchmarks.broad). With so few hubs that is bad luck in the proposal, and it is tried once
more."""
MOST_LOST = 2e-3
"""Tuned (benchmarks.broad). With more of the mass where the model fails, it has a wall, and flux
crosses that."""
SURE = 0.15
"""Tuned (benchmarks.broad). A variance that does not exist is never measured to within this
share."""
UNCOVERED = 30.0
"""Tuned (benchmarks.broad). A draw with this many times the mean weight lies where few points
come."""
AMPLE = (100.0, 1.0)
"""Tuned (benchmarks.broad)."""
FEW_COORDINATES = 100
"""Tuned (benchmarks.broad). With this gain no fit on the draws is tried as well: among few
coordinates, and among many, where such a fit outlasts the sampling. A long run's own draws are
always worth the first."""
LONG_RUN = 3e6
"""Tuned (benchmarks.broad). In the sampler's gradients."""


class Effort(NamedTuple):
    """While the worst gain is below ``gain``, the points double as long as the work allows."""

    gain: float
    share: float
    """Of the work of the sampler's gradients."""
    least: float
    """In additions, of which a second has about a billion."""


EFFORTS = (Effort(1e6, 0.05, 1e8), Effort(1e4, 0.2, 3e8), Effort(500, 0.6, 2e9))
"""Tuned (benchmarks.broad). For a call that takes about as long as nutpie did."""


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
    easy: bool
    """Whether polynomials on the draws leave next to nothing, unless some mass lies far out."""


@dataclass(frozen=True)
class Measured:
    """Arrays (mean or variance, target), and what is kept of the points."""

    name: str
    hubs: Array
    moments: Array
    errors: Array
    """They include the mass at which the model failed, and any beyond the end of the scan."""
    beyond: Array
    """The part of each moment that lies far from all draws."""
    unbounded: Array
    """Whether each moment was still growing where the scan had to end."""
    settled: Array
    """Whether each target was shown to have a variance, however heavy its tail looks."""
    lost: float
    """A bound on the share of the posterior where the model failed."""
    ample: Array
    """Which targets gained `AMPLE`, or have no variance to gain on."""
    covers: bool
    """Whether the points cover the whole posterior, and not only what the draws do."""
    laws: Laws | None = None
    spares: Spares | None = None


class Outcome(NamedTuple):
    """With any fresh points, and the hubs' marginal laws from those."""

    measured: Measured
    rule: Rule
    points: Points | None = None
    proposal: Proposal | None = None
    marginals: Sequence[Marginal] = ()


def measure(
    joint: Joint,
    quantities: Quantities,
    draws: Draws,
    variables: Sequence[Variable],
    rng: np.random.Generator,
    advance: Callable[[float], None],
    served: Callable[[bool], bool] = lambda normal: False,
) -> Outcome | None:
    """By the first rule that can, on fresh points or else at the draws.

    ``advance`` hears of each share that is done. ``served`` is asked whether a fit on the draws
    will do. It needs an interpolated normal to replace a z that is only nearly normal, which costs
    several Hessians at each point. It needs none to replace points in many hubs.
    """
    budgets = [max(e.share * draws.gradients * joint.cost, e.least) for e in EFFORTS]
    few = slice(None, None, -(-draws.x.shape[1] // 500))
    choices = rules(joint, quantities, draws.x[:, few], draws.score[:, few], variables)
    for rule in [choice.rule for choice in choices if choice.fresh][:2]:
        if not (rule.complete or draws.easy) and served(True):
            return None
        if isinstance(rule, AllHubs) and len(rule.hubs) > RETRIED and served(False):
            return None
        hubs = np.unique(draws.x[rule.hubs], axis=1)  # a chain that is stuck counts once
        affordable = rule.cost * _fewest(rule) <= 2 * budgets[-1]
        if not affordable or hubs.shape[1] < 10 * len(hubs) or not hubs.std(1).all():
            continue
        rule = _refined(rule, hubs, rng)
        scanned = scan(rule, hubs, draws.variances, rng)
        least_error = (draws.x.shape[1] * LARGEST_GAIN) ** -0.5
        if draws.easy and scanned.far < least_error and not scanned.unbounded.any():
            return None
        for _ in range(2 if len(hubs) <= RETRIED else 1):
            if outcome := _by_points(rule, quantities, draws, hubs, scanned, budgets, rng, advance):
                return outcome
    for rule in (choice.rule for choice in choices if choice.through and not draws.easy):
        if not rule.complete and len(draws.x) <= MOST_HUBS and served(True):
            return None
        if outcome := _by_draws(rule, quantities, draws, budgets[-1], rng, advance):
            return outcome
    if any(choice.fresh and len(choice.rule.hubs) <= RETRIED for choice in choices):
        served(True)  # better than nothing, though the sampler may have missed some mass
    return None


def _by_draws(
    rule: Rule,
    quantities: Quantities,
    draws: Draws,
    budget: float,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Outcome | None:
    """If the work allows it for enough of the draws."""
    fewest = 150 + 40 * len(rule.hubs)
    if fewest * rule.cost > budget:
        return None
    rule = _refined(rule, draws.x[rule.hubs], rng)
    stride = int(np.ceil(draws.x.shape[1] * rule.cost / budget))
    x, score = (a.reshape(len(a), draws.chains, -1)[..., ::stride] for a in (draws.x, draws.score))
    if x[0].size < fewest / 2 or x.shape[2] < 25:
        return None
    fitted = through_draws(
        rule, quantities, x, score, rng, lambda count: advance(count / x[0].size)
    )
    if not fitted:
        return None
    found, errors = fitted
    found[0] += quantities.centre
    none = np.zeros(errors.shape)
    ample = _ample(draws, errors)
    name = f"{rule.name} at the draws"
    return Outcome(
        Measured(name, rule.hubs, found, errors, none, none > 0, none[0] > 0, 0, ample, False), rule
    )


def _refined(rule: Rule, t: Array, rng: np.random.Generator) -> Rule:
    return rule.refined(t, rng) if isinstance(rule, Lattice) else rule


def _ample(draws: Draws, errors: Array) -> Array:
    many = len(draws.x) > FEW_COORDINATES and draws.gradients < LONG_RUN
    return draws.plain > (AMPLE[1] if many else AMPLE[0]) * errors[0] ** 2


def _fewest(rule: Rule) -> int:
    """The points that can tell anything, with those that only shape the proposal."""
    return 400 + 40 * len(rule.hubs)


def _by_points(
    rule: Rule,
    quantities: Quantities,
    draws: Draws,
    hubs: Array,
    scanned: Scan,
    budgets: Sequence[float],
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Outcome | None:
    cost = rule.cost + FIT_COST[0] + FIT_COST[1] * len(draws.variances)
    most = np.clip(budgets[-1] / cost, _fewest(rule) / 1.5, MOST_POINTS)
    most = int(min(most, max(MOST_VALUES / len(draws.variances), FIRST_POINTS)))

    def done(count: int) -> None:
        advance(count / most / 1.3)

    pilots = int(np.clip(budgets[1] / rule.cost / 8, 40 + 4 * len(hubs), 256))
    proposal, share = explore(rule, hubs, scanned.outposts, pilots, rng, done)
    if share < LEAST_SHARE / 2:
        return None
    linear = (
        fields.POINTS_FOR_A_COLUMN * len(hubs) * (len(hubs) + 2)
    )  # points for all linear fields
    points = draw_points(rule, proposal, min(max(FIRST_POINTS, linear), most), rng, done)
    if not _covers(rule, proposal, points, draws.x, rng):
        return None
    unbounded = scanned.unbounded
    judged = (draws.variances > 0) & ~unbounded[1]
    margins = proposal.margins
    while True:
        found, errors, fit = moments(points, margins, draws.plain)
        at = draws.x[:, :1], rule.hubs, quantities
        sharpen(found, errors, fit, points.hubs(margins), margins, *at, draws.plain * judged)
        gain = np.nanmin(draws.plain[judged] / errors[0, judged] ** 2, initial=np.inf)
        allowed = max(budget * (gain < e.gain) for e, budget in zip(EFFORTS, budgets, strict=True))
        count = len(points.weights) + points.failed.shape[1]
        more = int(min(allowed / cost, most, 2 * count) - count)
        if more < count / 3:
            break
        points = Points.joined(points, draw_points(rule, proposal, more, rng, done))

    lost, *lacking = lost_moments(rule, proposal, points, rng)
    lost += scanned.mass
    if lost > MOST_LOST or effective_count(points.log_weights) < LEAST_SHARE * count:
        return None
    units = np.stack([draws.variances**0.5, draws.variances])
    errors = ErrorBudget(
        errors, missed_mass=scanned.remainders * units, failed_mass=lacking + lost * units
    ).total
    errors[:, contradicted(points, quantities, units[0])] = np.inf
    # The scan follows the hubs. It would see neither a pole nor a heavy tail along a lattice.
    scannable = np.arange(len(judged)) < quantities.free
    if isinstance(rule, Lattice):
        scannable &= of_hubs_alone(quantities, rule.hubs)
    found[0] += quantities.centre
    marginals = hub_marginals(points.hubs(margins), points.t, hubs, rule.hubs)
    position = draws.x.T.reshape(draws.chains, -1, len(draws.x))
    measured = Measured(
        rule.name,
        rule.hubs,
        found,
        errors,
        _beyond(points, hubs, margins),
        unbounded,
        ~unbounded[1] & (scannable | (errors[1] < SURE * found[1])),
        lost,
        ample=~judged | _ample(draws, errors),
        covers=True,
        laws=Laws.of(points, margins, quantities),
        spares=spare_points(points, marginals, position, quantities),
    )
    return Outcome(measured, rule, points, proposal, marginals)


def _covers(
    rule: Rule, proposal: Proposal, points: Points, x: Array, rng: np.random.Generator
) -> bool:
    """Whether the points could have been the draws. In a mode that they miss, those weigh much."""
    if effective_count(points.log_weights) < LEAST_SHARE / 2 * len(points.log_weights) + 5:
        return False
    some = x[:, np.linspace(0, x.shape[1] - 1, 40).astype(int)]
    t = some[rule.hubs]
    logs = log_masses(rule, t, rng, some) - proposal.log_density(t) - points.log_scale
    return bool(
        np.mean(logs < np.log(UNCOVERED)) > 0.94 and np.nanmax(logs) < 2 * np.log(UNCOVERED)
    )


def _beyond(points: Points, hubs: Array, margins: Margins) -> Array:
    low = hubs.min(1)[:, None] - FAR * margins.scale
    high = hubs.max(1)[:, None] + FAR * margins.scale
    far = ((points.t < low) | (points.t > high)).any(0) & (points.weights > 0)
    shares = points.weights[far] / len(far)
    found = points.integrals
    return np.array([np.abs(moment[:, far]) @ shares for moment in (found.first, found.second)])
