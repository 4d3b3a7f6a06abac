"""The Plan: which methods are tried on a posterior, in which order, and why each is kept or left.

There are four, beside the control variates that the draws and their gradients alone allow. An
importance sample with the latent variables integrated out gains most, and covers what the sampler
missed. If its weights collapse, the same integrals Rao-Blackwellise the chain. Where the latent
variables are only nearly normal, interpolating that normal is far cheaper than solving it at each
point. Curvature serves where there are no hyperparameters. Every choice among them is made here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.approximations import (
    FEWEST_DRAWS,
    Approximations,
    approximations,
    is_easy,
)
from arviz_cv.conditional.choice import MOST_HYPERS, Choice, Variable, conditionals
from arviz_cv.conditional.integrals import AllCoordinates, Conditional, Joint, Quantities
from arviz_cv.errors import first_line
from arviz_cv.importance import integration
from arviz_cv.importance.integration import Draws, Outcome, UnsuitedError
from arviz_cv.importance.scan import scan
from arviz_cv.mass.missed import Tail
from arviz_cv.mass.paths import DensityAtDraws
from arviz_cv.mass.search import SUSPICIOUS, Search, search
from arviz_cv.sample.error_constants import LARGEST_GAIN
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import PILOT_DRAWS
from arviz_cv.store.learned import Planned
from arviz_cv.store.plan import EASY, IMPORTANCE, Plan, Trial

RETRIED = 12
"""With so few hyperparameters, weights that collapse are bad luck in the proposal, and it is tried
once more. With more, points gain so little that the chain may serve better."""
SUFFICIENT_GAIN = (100.0, 1.0)
"""With this gain no fit on the draws is tried as well: among few coordinates, and among many, where
such a fit outlasts the sampling."""
FEW_COORDINATES = 100
"""Up to this many, a fit on the draws takes less than the sampling."""
LONG_RUN = 3e6
"""In the sampler's gradients. So long a run's draws are worth a fit."""
WILD_WEIGHTS = 0.7
"""ArviZ's limit on Pareto's k, beyond which importance sampling fails."""

RAO_BLACKWELL = "Rao-Blackwellised chain"
INTERPOLATED = "interpolated normal"
CURVATURE = "curvature"


class Run(NamedTuple):
    """The draws, and the density around them."""

    at_draws: DensityAtDraws
    """All draws, or some of a lazy trace."""
    sample: Sample
    """The same, in their chains."""
    size: int
    """The number of all draws."""
    gradients: float
    """How many the sampler evaluated for those."""
    movable: Array
    bounded: Array
    """The coordinates of variables that were transformed to remove a bound."""
    obstacle: str = ""
    """Why the density is not smooth in all coordinates, if it is not."""
    diverged: bool = False


class Graph(NamedTuple):
    """What a model's graph adds to its gradient."""

    joint: Joint
    quantities: Quantities
    draws: Draws
    variables: Sequence[Variable]
    pareto_k: Callable[[Array], float]


class Wishes(NamedTuple):
    """The caller's."""

    seed: Sequence[int] = (0,)
    points: int | None = None
    """0 for no importance sample, or the number of its points."""
    always: bool = False
    """Whether one is wanted even where the means do not need it."""
    pilot: bool = False
    """Whether it only prepares a larger one, so that no fit on the draws will follow."""


def make_plan(
    run: Run, graph: Callable[[], Graph | str], wishes: Wishes, advance: Callable[[float], None]
) -> Planned:
    """``graph`` gives the reason if there is none. ``advance`` hears of each share that is done."""
    return _Planner(run, wishes, advance).planned(graph)


@dataclass
class _Planner:
    run: Run
    wishes: Wishes
    advance: Callable[[float], None]
    trials: list[Trial] = field(default_factory=list)
    attempts: dict[bool, Approximations] = field(default_factory=dict)
    searches: dict[bool, Search | None] = field(default_factory=dict)
    """Both by whether an interpolated normal was sought."""
    failure: str = ""
    weighed: str = ""
    work: float = 0.0

    def __post_init__(self) -> None:
        at_draws = self.run.at_draws
        self.rng = np.random.default_rng(self.wishes.seed)
        self.pilot = at_draws.thinned(max(1, len(at_draws.x) // PILOT_DRAWS))
        self.obstacle = self.run.obstacle or _fault_of(at_draws)
        self.easy = not self.obstacle and is_easy(at_draws.x, at_draws.score)

    def planned(self, make_graph: Callable[[], Graph | str]) -> Planned:
        graph = self.obstacle or make_graph()
        outcome = None
        sufficient = None
        normal = True  # with no graph to tell, only a probe can show that there is none
        if isinstance(graph, str):
            self.leave(IMPORTANCE, graph)
        else:
            outcome, normal = self.integrated(graph)
        if isinstance(graph, str) or outcome is None:
            found = self.approximated(normal)
            beyond = self.searched(normal)
        else:
            sufficient = self.sufficient(graph.draws, outcome)
            needless = sufficient.all() or (self.wishes.pilot and outcome.measured.covers)
            found = Approximations() if needless else self.approximated(normal=False)
            complete = outcome.measured.covers and outcome.conditional.complete
            beyond = search(self.pilot, None, *self.scales, outcome.marginals, complete)
        self.record(found, outcome is not None)
        work = self.work + len(self.run.at_draws.x) + self.run.at_draws.around(0).calls
        plan = Plan(self.trials, work, self.run.gradients, self.wishes.points)
        return Planned(plan, found, beyond, outcome, sufficient)

    def integrated(self, graph: Graph) -> tuple[Outcome | None, bool]:
        """By the first conditional that serves; or else, whether a normal is worth seeking."""
        few = slice(None, None, -(-graph.draws.x.shape[1] // 500))
        x, score = graph.draws.x[:, few], graph.draws.score[:, few]
        choices = conditionals(graph.joint, graph.quantities, x, score, graph.variables)
        on_points = [choice.conditional for choice in choices if choice.on_points]
        if self.wishes.points == 0:
            self.leave(IMPORTANCE, "importance_points is 0")
            on_points = []
        elif not on_points:
            self.leave(IMPORTANCE, _no_conditional(choices, len(x)))
        easy = self.easy and not (self.wishes.always or self.wishes.points)
        for conditional in on_points[:2]:
            if not (self.wishes.points or easy) and (
                reason := self.chain_will_do(conditional, True)
            ):
                self.leave(_named(IMPORTANCE, conditional), reason)
                return None, True
            outcome = self.attempt(
                _named(IMPORTANCE, conditional), graph, conditional, self.by_points, easy
            )
            if outcome or self.trials[-1].remark == EASY:
                return outcome, False
        for conditional in (
            choice.conditional for choice in choices if choice.on_draws and not easy
        ):
            if len(x) <= MOST_HYPERS and (reason := self.chain_will_do(conditional, False)):
                self.leave(_named(RAO_BLACKWELL, conditional), reason)
                return None, True
            if outcome := self.attempt(
                _named(RAO_BLACKWELL, conditional), graph, conditional, self.by_draws
            ):
                return outcome, False
        few_hypers = any(
            choice.on_points and len(choice.conditional.hypers) <= RETRIED for choice in choices
        )
        return None, few_hypers or True in self.attempts

    def chain_will_do(self, conditional: Conditional, on_points: bool) -> str:
        """Why a fit on the draws serves in the place of a dear or doubtful conditional, if it does.

        A normal that is not exact costs several Hessians at each point, and points in many
        hyperparameters gain little. Neither is needed if the sampler has missed nothing.
        """
        many = on_points and len(conditional.hypers) > RETRIED
        crowded = many and isinstance(conditional, AllCoordinates)
        if self.run.diverged or (conditional.complete and not many):
            return ""
        if not crowded and self.approximated(normal=True).interpolated is None:
            return ""
        beyond = self.searched(normal=True)
        if beyond is None or not beyond.finished:
            return ""
        tails = (t for each in beyond.marginals for t in Tail.both(each, self.pilot.x[None]))
        if any(tail.draws > SUSPICIOUS for tail in tails):
            return ""
        why = "it would gain little in so many" if crowded else "interpolating it is cheaper"
        return f"{why}, and the sampler has missed nothing"

    def attempt(
        self,
        name: str,
        graph: Graph,
        conditional: Conditional,
        method: Callable[..., Outcome],
        *more: bool,
    ) -> Outcome | None:
        try:
            outcome = method(graph, conditional, *more)
        except UnsuitedError as reason:
            self.leave(name, str(reason))
            return None
        except ValueError as error:  # LAPACK has met a density that is too wild to follow
            self.leave(name, f"it failed ({first_line(error)})")
            return None
        self.work += outcome.evaluated * outcome.conditional.cost / graph.joint.cost
        gains = _gains(graph.draws, outcome)
        remark = f"at {outcome.evaluated:,} values of the hyperparameters{self.weighed}"
        self.trials.append(Trial(name, True, remark, float(gains.min(initial=LARGEST_GAIN))))
        return outcome

    def by_points(self, graph: Graph, conditional: Conditional, easy: bool) -> Outcome:
        draws = graph.draws
        budgets = draws.budgets(graph.joint)
        hypers = np.unique(draws.x[conditional.hypers], axis=1)  # a chain that is stuck counts once
        if (
            not self.wishes.points
            and conditional.cost * integration.fewest_points(conditional) > 2 * budgets[-1]
        ):
            raise UnsuitedError(integration.TOO_DEAR)
        if hypers.shape[1] < 10 * len(hypers) or not hypers.std(1).all():
            raise UnsuitedError("too few of the draws differ to shape a proposal")
        conditional = integration.refined(conditional, hypers, self.rng)
        scanned = scan(conditional, hypers, draws.variances, self.rng)
        least_error = (draws.x.shape[1] * LARGEST_GAIN) ** -0.5
        if easy and scanned.far < least_error and not scanned.unbounded.any():
            raise UnsuitedError(EASY)
        given = graph.quantities, draws, hypers, scanned, budgets, self.rng, self.advance
        try:
            outcome = integration.by_points(conditional, *given, self.wishes.points)
        except UnsuitedError:
            if len(hypers) > RETRIED:
                raise
            outcome = integration.by_points(conditional, *given, self.wishes.points)
        assert outcome.hyper is not None
        weights = outcome.hyper.hypers().weights
        k = graph.pareto_k(weights[None])
        # A tail that is fitted to bounded weights can look heavy, so one of them has to be large.
        if k > WILD_WEIGHTS and weights.max() > len(weights) / 25:
            raise UnsuitedError(f"its weights have too heavy a tail (Pareto k {k:.2f})")
        share = weights.sum() ** 2 / (weights @ weights) / len(outcome.hyper.log_density)
        self.weighed = f", of which {share:.0%} count (Pareto k {k:.2f})"
        return outcome

    def by_draws(self, graph: Graph, conditional: Conditional) -> Outcome:
        budget = graph.draws.budgets(graph.joint)[-1]
        return integration.by_draws(
            conditional, graph.quantities, graph.draws, budget, self.rng, self.advance
        )

    def sufficient(self, draws: Draws, outcome: Outcome) -> Array:
        """Which targets have gained so much, or have no variance to gain on."""
        many = len(draws.x) > FEW_COORDINATES and draws.gradients < LONG_RUN
        gained = draws.plain > SUFFICIENT_GAIN[many] * outcome.measured.errors[0] ** 2
        return gained | (draws.variances == 0) | outcome.measured.unbounded[1]

    @property
    def scales(self) -> tuple[Array, Array]:
        """The coordinates that may move, and those that may be the log of a scale."""
        return self.run.movable, self.run.bounded | ~self.run.bounded.any()

    def approximated(self, normal: bool) -> Approximations:
        run = self.run
        if (earlier := self.attempts.get(True)) is not None and earlier.interpolated is None:
            return earlier
        if normal not in self.attempts:
            self.attempts[normal] = Approximations()
            if not (self.obstacle or self.easy):
                given = run.at_draws.around(0), run.sample, run.size, run.bounded, self.advance
                try:
                    self.attempts[normal] = approximations(*given, normal)
                except ValueError as error:  # as in `attempt`
                    self.failure = f"it failed ({first_line(error)})"
        return self.attempts[normal]

    def searched(self, normal: bool) -> Search | None:
        if normal not in self.searches:
            interpolated = self.approximated(normal).interpolated
            self.searches[normal] = search(self.pilot, interpolated, *self.scales)
        return self.searches[normal]

    def leave(self, method: str, reason: str) -> None:
        self.trials.append(Trial(method, False, reason))

    def record(self, found: Approximations, integrated: bool) -> None:
        """What became of the interpolated normal, and of the curvature."""
        if self.obstacle:
            return
        common = self.failure or (EASY if self.easy else "")
        needless = "the integrals of the model serve" if integrated else ""
        if found.interpolated is None:
            none = "no few hyperparameters leave the other coordinates nearly normal"
            self.leave(INTERPOLATED, needless or common or none)
        else:
            count = len(found.interpolated.transport.hypers)
            self.trials.append(Trial(INTERPOLATED, True, f"given {_hyperparameters(count)}"))
        if found.curvature is None:
            sought = "it would explain too little of the score, or cost too much"
            self.leave(CURVATURE, common or (sought if self.attempts else needless))
        else:
            self.trials.append(Trial(CURVATURE, True, "at each draw"))


def _fault_of(at_draws: DensityAtDraws) -> str:
    if len(at_draws.x) < FEWEST_DRAWS / 2:
        return f"there are fewer than {FEWEST_DRAWS // 2} draws"
    if not np.isfinite(at_draws.score).all():
        return "the gradient is not finite at some draws"
    return "" if (at_draws.x.min(0) < at_draws.x.max(0)).all() else "some coordinate never moves"


def _gains(draws: Draws, outcome: Outcome) -> Array:
    judged = (draws.variances > 0) & ~outcome.measured.unbounded[1]
    return np.nan_to_num(draws.plain[judged] / outcome.measured.errors[0, judged] ** 2)


def _hyperparameters(count: int) -> str:
    return f"{count} hyperparameter{'s' * (count != 1)}"


def _named(method: str, conditional: Conditional) -> str:
    if isinstance(conditional, AllCoordinates):
        return f"{method} of all {len(conditional.hypers)} coordinates"
    return f"{method} ({conditional.name}, given {_hyperparameters(len(conditional.hypers))})"


def _no_conditional(choices: Sequence[Choice], dimension: int) -> str:
    if choices:
        return "the hyperparameters are too many, or the latent variables too far from normal"
    return (
        f"the {dimension} coordinates are too many, and no few of them leave the others "
        "independent or nearly normal"
    )
