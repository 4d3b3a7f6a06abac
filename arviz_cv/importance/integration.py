"""The moments of all targets by one conditional: on an importance sample, or else at the draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.integrals import Conditional, Quantities, of_hypers_alone
from arviz_cv.conditional.lattice import Lattice
from arviz_cv.importance import fields
from arviz_cv.importance.effort import (
    EFFORTS,
    FIRST_POINTS,
    Draws,
    fewest_points,
    most_points,
    point_cost,
)
from arviz_cv.importance.laws import Laws
from arviz_cv.importance.marginals import hyper_marginals
from arviz_cv.importance.moments import contradicted, regressed, sharpen
from arviz_cv.importance.points import (
    ROUNDS,
    Points,
    draw_points,
    effective_count,
    explore,
    log_masses,
    lost_moments,
)
from arviz_cv.importance.proposal import Margins, Proposal
from arviz_cv.importance.rao_blackwell import through_draws
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.importance.scan import Scan
from arviz_cv.mass.marginal import FAR, Marginal
from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.own_scale import OwnScale
from arviz_cv.sample.sample import Array
from arviz_cv.sample.sobol import SobolSets

GROWTH = 0.6
"""The points that a gain needs rise as about this power of it, as more fields come with them."""
LEAST_SHARE = 0.08
"""If fewer of the points count than this, their weights have collapsed."""
MOST_LOST = 2e-3
"""With more of the mass where the model fails, it has a wall, and flux crosses that."""
SURE = 0.15
"""A variance that does not exist is never measured to within this share."""
UNCOVERED = 30.0
"""A draw with this many times the mean weight lies where few points come."""
MOST_WHOLE_VALUES = 3 * 2**17
"""The whole points that are kept, times the targets: 3 MB."""
FEWEST_WHOLE = 512
"""Those points, however many the targets are: 32 in each set."""


TOO_DEAR = "it would take longer than the sampling did"


class UnsuitedError(Exception):
    """A conditional does not serve. The text says why."""


@dataclass(frozen=True)
class ModelMoments:
    """Arrays (mean or variance, target), and what is kept of the points."""

    name: str
    hypers: Array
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
    covers: bool
    """Whether the points cover the whole posterior, and not only what the draws do."""

    @property
    def label(self) -> str:
        """As the summary prints it."""
        method = "importance sample" if self.covers else "Rao-Blackwell"
        return f"{method} ({self.name})" if self.name else method


class Outcome(NamedTuple):
    """With any importance sample, and what follows from it."""

    measured: ModelMoments
    conditional: Conditional
    evaluated: int
    """At how many values of the hyperparameters the conditional was evaluated."""
    hyper: HyperPoints | None = None
    sample: ImportanceSample | None = None
    laws: Laws | None = None
    marginals: Sequence[Marginal] = ()


def by_draws(
    conditional: Conditional,
    quantities: Quantities,
    draws: Draws,
    budget: float,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Outcome:
    """Rao-Blackwellisation of the chain, if the work allows it for enough of the draws."""
    fewest = 150 + 40 * len(conditional.hypers)
    if fewest * conditional.cost > budget:
        raise UnsuitedError(TOO_DEAR)
    conditional = refined(conditional, draws.x[conditional.hypers], rng)
    stride = int(np.ceil(draws.x.shape[1] * conditional.cost / budget))
    x, score = (a.reshape(len(a), draws.chains, -1)[..., ::stride] for a in (draws.x, draws.score))
    if x[0].size < fewest / 2 or x.shape[2] < 25:
        raise UnsuitedError("the chains are too short for it")
    fitted = through_draws(
        conditional, quantities, x, score, rng, lambda count: advance(count / x[0].size)
    )
    if not fitted:
        raise UnsuitedError("it fails at too many of the draws")
    found, errors = fitted
    found[0] += quantities.centre
    none = np.zeros(errors.shape)
    measured = ModelMoments(
        conditional.name, conditional.hypers, found, errors, none, none > 0, none[0] > 0, 0, False
    )
    return Outcome(measured, conditional, x[0].size)


def refined(conditional: Conditional, t: Array, rng: np.random.Generator) -> Conditional:
    """With the grid that suits it, at some draws of the hyperparameters."""
    return conditional.refined(t, rng) if isinstance(conditional, Lattice) else conditional


class Groundwork(NamedTuple):
    """What is known of the hyperparameters before any point is weighed."""

    draws: Array
    """Those that differ."""
    scale: OwnScale
    scanned: Scan


def by_points(
    conditional: Conditional,
    quantities: Quantities,
    draws: Draws,
    known: Groundwork,
    budgets: Sequence[float],
    rng: np.random.Generator,
    advance: Callable[[float], None],
    wanted: int | None = None,
) -> Outcome:
    """On about ``wanted`` whole points, or else on as many as the ``budgets`` allow and repay."""
    hypers, scale, scanned = known
    cost = point_cost(conditional, draws)
    most = most_points(conditional, draws, budgets[-1])
    most = most if wanted is None else wanted // conditional.copies

    def done(count: int) -> None:
        advance(count / most / 1.3)

    pilots = int(np.clip(budgets[1] / conditional.cost / 8, 40 + 4 * len(hypers), 256))
    proposal, share = explore(conditional, hypers, scanned.defensive, scale, pilots, rng, done)
    if share < LEAST_SHARE / 2:
        raise UnsuitedError(f"only {share:.1%} of a pilot's points counted")
    linear = fields.POINTS_FOR_A_COLUMN * len(hypers) * (len(hypers) + 2)  # for all linear fields
    source = SobolSets(proposal.uniforms + conditional.uniforms, rng)
    first = np.clip(budgets[1] / cost, FIRST_POINTS / 2, FIRST_POINTS)
    first = (
        int(min(max(first, linear, fewest_points(conditional)), most)) if wanted is None else most
    )
    points = draw_points(conditional, proposal, first, source, done)
    if not _covers(conditional, proposal, points, draws.x, rng):
        raise UnsuitedError("its points do not cover the draws")
    unbounded = scanned.unbounded
    judged = (draws.variances > 0) & ~unbounded[1]
    margins = proposal.margins
    while True:
        seen = points.hypers(margins)
        given = points.integrals.first, points.integrals.second
        found, errors, fit = regressed(points.on_scale(proposal), *given, draws.plain > 0)
        count = len(points.weights) + points.failed.shape[1]
        gain = draws.least_gain(errors[0] ** 2, judged)
        wished = max(
            min(budget / cost, most, count * np.clip((e.gain / max(gain, 1)) ** GROWTH, 1.5, 4))
            for e, budget in zip(EFFORTS, budgets, strict=True)
            if gain < e.gain or e == EFFORTS[0]
        )
        if wished < 1.4 * count or gain >= EFFORTS[0].gain:
            break
        more = draw_points(conditional, proposal, int(wished) - count, source, done)
        points = Points.joined(points, more)
    if (2 * len(hypers) + 1) * quantities.cost < cost / 2:
        at = draws.x[:, :1], conditional.hypers, quantities
        sharpen(found, errors, fit, seen, margins, *at, draws.plain * judged)

    lost, *lacking = lost_moments(conditional, proposal, points, rng)
    lost += scanned.mass
    if lost > MOST_LOST:
        raise UnsuitedError(f"the model fails on about {lost:.2%} of the mass")
    if (share := effective_count(points.log_weights) / count) < LEAST_SHARE:
        raise UnsuitedError(f"only {share:.1%} of its points counted")
    units = np.stack([draws.variances**0.5, draws.variances])
    errors = ErrorBudget(
        errors, missed_mass=scanned.remainders * units, failed_mass=lacking + lost * units
    ).total
    errors[:, contradicted(points, quantities, units[0])] = np.inf
    # The scan follows t. It would see neither a pole nor a heavy tail along a lattice.
    scannable = np.arange(len(judged)) < quantities.free
    if isinstance(conditional, Lattice):
        scannable &= of_hypers_alone(quantities, conditional.hypers)
    found[0] += quantities.centre
    marginals = hyper_marginals(seen, points.t, hypers, conditional.hypers)
    measured = ModelMoments(
        conditional.name,
        conditional.hypers,
        found,
        errors,
        _beyond(points, hypers, margins),
        unbounded,
        ~unbounded[1] & (scannable | (errors[1] < SURE * found[1])),
        lost,
        covers=True,
    )
    kept = wanted or max(MOST_WHOLE_VALUES // len(judged), FEWEST_WHOLE)
    some = points.first(kept // conditional.copies)
    sample = ImportanceSample.of(some.on_scale(proposal), some.integrals.whole, some.sets)
    own = HyperPoints.of(points, proposal), sample, Laws.of(points, margins, quantities)
    return Outcome(measured, conditional, count + ROUNDS[0] * pilots, *own, marginals)


def _covers(
    conditional: Conditional, proposal: Proposal, points: Points, x: Array, rng: np.random.Generator
) -> bool:
    """Whether the points could have been the draws. In a mode that they miss, those weigh much."""
    if effective_count(points.log_weights) < LEAST_SHARE / 2 * len(points.log_weights) + 5:
        return False
    some = x[:, np.linspace(0, x.shape[1] - 1, 40).astype(int)]
    t = some[conditional.hypers]
    logs = log_masses(conditional, t, rng, some) - proposal.log_density(t) - points.log_scale
    return bool(
        np.mean(logs < np.log(UNCOVERED)) > 0.94 and np.nanmax(logs) < 2 * np.log(UNCOVERED)
    )


def _beyond(points: Points, hypers: Array, margins: Margins) -> Array:
    low = hypers.min(1)[:, None] - FAR * margins.scale
    high = hypers.max(1)[:, None] + FAR * margins.scale
    far = ((points.t < low) | (points.t > high)).any(0) & (points.weights > 0)
    shares = points.weights[far] / len(far)
    found = points.integrals
    return np.array([np.abs(moment[:, far]) @ shares for moment in (found.first, found.second)])
