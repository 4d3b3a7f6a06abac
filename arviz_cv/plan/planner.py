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

from arviz_cv.conditional.choice import MOST_HUBS, Choice, Variable, rules
from arviz_cv.conditional.integrals import AllHubs, Joint, Quantities, Rule
from arviz_cv.conditional.survey import FEWEST_DRAWS, Survey, is_easy, survey
from arviz_cv.errors import first_line
from arviz_cv.importance import integration as measure
from arviz_cv.importance.integration import Draws, NotMeasuredError, Outcome
from arviz_cv.importance.scan import scan
from arviz_cv.mass.missed import Tail
from arviz_cv.mass.paths import Terrain
from arviz_cv.mass.search import SUSPICIOUS, Search, search
from arviz_cv.sample.budget import LARGEST_GAIN
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import PILOT_DRAWS
from arviz_cv.store.learned import Planned
from arviz_cv.store.plan import EASY, IMPORTANCE, Plan, Trial

RETRIED = 12
"""Tuned (benchmarks.broad). With so few hyperparameters, weights that collapse are bad luck in the
proposal, and it is tried once more."""
AMPLE = (100.0, 1.0)
"""Tuned (benchmarks.broad). With this gain no fit on the draws is tried as well: among few
coordinates, and among many, where such a fit outlasts the sampling."""
FEW_COORDINATES = 100
"""Tuned (benchmarks.broad). Up to this many, a fit on the draws takes less than the sampling."""
LONG_RUN = 3e6
"""Tuned (benchmarks.broad). In the sampler's gradients. So long a run's draws are worth a fit."""

RAO_BLACKWELL = "Rao-Blackwellised chain"
INTERPOLATED = "interpolated normal"
CURVATURE = "curvature"


class Run(NamedTuple):
    """The draws, and the density around them."""

    terrain: Terrain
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
    wild: Callable[[Array], bool]
    """Whether some importance weights have too heavy a tail."""


class Wishes(NamedTuple):
    """The caller's."""

    seed: Sequence[int] = (0,)
    points: int | None = None
    """0 for no importance sample, or the number of its points."""
    always: bool = False
    """Whether one is wanted even where the means do not need it."""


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
    surveys: dict[bool, Survey] = field(default_factory=dict)
    searches: dict[bool, Search | None] = field(default_factory=dict)
    """Both by whether an interpolated normal was sought."""
    failure: str = ""
    work: float = 0.0

    def __post_init__(self) -> None:
        terrain = self.run.terrain
        self.rng = np.random.default_rng(self.wishes.seed)
        self.pilot = terrain.thinned(max(1, len(terrain.x) // PILOT_DRAWS))
        self.obstacle = self.run.obstacle or _fault_of(terrain)
        self.easy = not self.obstacle and is_easy(terrain.x, terrain.score)

    def planned(self, make_graph: Callable[[], Graph | str]) -> Planned:
        graph = self.obstacle or make_graph()
        outcome = None
        ample = None
        normal = True  # with no graph to tell, only a probe can show that there is none
        if isinstance(graph, str):
            self.leave(IMPORTANCE, graph)
        else:
            outcome, normal = self.integrated(graph)
        if isinstance(graph, str) or outcome is None:
            found = self.surveyed(normal)
            beyond = self.searched(normal)
        else:
            ample = self.ample(graph.draws, outcome)
            found = Survey() if ample.all() else self.surveyed(normal=False)
            complete = outcome.measured.covers and outcome.rule.complete
            beyond = search(self.pilot, None, *self.scales, outcome.marginals, complete)
        self.record(found, outcome is not None)
        work = self.work + len(self.run.terrain.x) + self.run.terrain.around(0).calls
        plan = Plan(self.trials, work, self.run.gradients, self.wishes.points)
        return Planned(plan, found, beyond, outcome, ample)

    def integrated(self, graph: Graph) -> tuple[Outcome | None, bool]:
        """By the first rule that serves; and if none does, whether a normal is worth seeking."""
        few = slice(None, None, -(-graph.draws.x.shape[1] // 500))
        x, score = graph.draws.x[:, few], graph.draws.score[:, few]
        choices = rules(graph.joint, graph.quantities, x, score, graph.variables)
        fresh = [choice.rule for choice in choices if choice.fresh]
        if self.wishes.points == 0:
            self.leave(IMPORTANCE, "importance_points is 0")
            fresh = []
        elif not fresh:
            self.leave(IMPORTANCE, _no_rule(choices, len(x)))
        easy = self.easy and not (self.wishes.always or self.wishes.points)
        for rule in fresh[:2]:
            if not (self.wishes.points or easy) and (reason := self.chain_will_do(rule, True)):
                self.leave(_named(IMPORTANCE, rule), reason)
                return None, True
            outcome = self.attempt(_named(IMPORTANCE, rule), graph, rule, self.by_points, easy)
            if outcome or self.trials[-1].remark == EASY:
                return outcome, False
        for rule in (choice.rule for choice in choices if choice.through and not easy):
            if len(x) <= MOST_HUBS and (reason := self.chain_will_do(rule, False)):
                self.leave(_named(RAO_BLACKWELL, rule), reason)
                return None, True
            if outcome := self.attempt(_named(RAO_BLACKWELL, rule), graph, rule, self.by_draws):
                return outcome, False
        few_hubs = any(choice.fresh and len(choice.rule.hubs) <= RETRIED for choice in choices)
        return None, few_hubs or True in self.surveys

    def chain_will_do(self, rule: Rule, fresh: bool) -> str:
        """Why a fit on the draws serves in the place of a dear or doubtful rule, if it does.

        A normal that is not exact costs several Hessians at each point, and points in many
        hyperparameters gain little. Neither is needed if the sampler has missed nothing.
        """
        crowded = fresh and isinstance(rule, AllHubs) and len(rule.hubs) > RETRIED
        if self.run.diverged or (rule.complete and not crowded):
            return ""
        if not crowded and self.surveyed(normal=True).conditional is None:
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
        self, name: str, graph: Graph, rule: Rule, method: Callable[..., Outcome], *more: bool
    ) -> Outcome | None:
        try:
            outcome = method(graph, rule, *more)
        except NotMeasuredError as reason:
            self.leave(name, str(reason))
            return None
        except ValueError as error:  # LAPACK has met a density that is too wild to follow
            self.leave(name, f"it failed ({first_line(error)})")
            return None
        self.work += outcome.evaluated * outcome.rule.cost / graph.joint.cost
        gains = _gains(graph.draws, outcome)
        remark = f"at {outcome.evaluated:,} values of the hyperparameters"
        self.trials.append(Trial(name, True, remark, float(gains.min(initial=LARGEST_GAIN))))
        return outcome

    def by_points(self, graph: Graph, rule: Rule, easy: bool) -> Outcome:
        draws = graph.draws
        budgets = draws.budgets(graph.joint)
        hubs = np.unique(draws.x[rule.hubs], axis=1)  # a chain that is stuck counts once
        if not self.wishes.points and rule.cost * measure.fewest_points(rule) > 2 * budgets[-1]:
            raise NotMeasuredError(measure.TOO_DEAR)
        if hubs.shape[1] < 10 * len(hubs) or not hubs.std(1).all():
            raise NotMeasuredError("too few of the draws differ to shape a proposal")
        rule = measure.refined(rule, hubs, self.rng)
        scanned = scan(rule, hubs, draws.variances, self.rng)
        least_error = (draws.x.shape[1] * LARGEST_GAIN) ** -0.5
        if easy and scanned.far < least_error and not scanned.unbounded.any():
            raise NotMeasuredError(EASY)
        given = graph.quantities, draws, hubs, scanned, budgets, self.rng, self.advance
        try:
            outcome = measure.by_points(rule, *given, self.wishes.points)
        except NotMeasuredError:
            if len(hubs) > RETRIED:
                raise
            outcome = measure.by_points(rule, *given, self.wishes.points)
        assert outcome.hyper is not None
        if graph.wild(outcome.hyper.hubs().weights):
            raise NotMeasuredError("its weights have too heavy a tail")
        return outcome

    def by_draws(self, graph: Graph, rule: Rule) -> Outcome:
        budget = graph.draws.budgets(graph.joint)[-1]
        return measure.by_draws(rule, graph.quantities, graph.draws, budget, self.rng, self.advance)

    def ample(self, draws: Draws, outcome: Outcome) -> Array:
        """Which targets have gained so much, or have no variance to gain on."""
        many = len(draws.x) > FEW_COORDINATES and draws.gradients < LONG_RUN
        gained = draws.plain > AMPLE[many] * outcome.measured.errors[0] ** 2
        return gained | (draws.variances == 0) | outcome.measured.unbounded[1]

    @property
    def scales(self) -> tuple[Array, Array]:
        """The coordinates that may move, and those that may be the log of a scale."""
        return self.run.movable, self.run.bounded | ~self.run.bounded.any()

    def surveyed(self, normal: bool) -> Survey:
        run = self.run
        if normal not in self.surveys:
            self.surveys[normal] = Survey()
            if not (self.obstacle or self.easy):
                given = run.terrain.around(0), run.sample, run.size, run.bounded, self.advance
                try:
                    self.surveys[normal] = survey(*given, normal)
                except ValueError as error:  # as in `attempt`
                    self.failure = f"it failed ({first_line(error)})"
        return self.surveys[normal]

    def searched(self, normal: bool) -> Search | None:
        if normal not in self.searches:
            conditional = self.surveyed(normal).conditional
            self.searches[normal] = search(self.pilot, conditional, *self.scales)
        return self.searches[normal]

    def leave(self, method: str, reason: str) -> None:
        self.trials.append(Trial(method, False, reason))

    def record(self, found: Survey, integrated: bool) -> None:
        """What the survey has kept of its two methods."""
        if self.obstacle:
            return
        common = self.failure or (EASY if self.easy else "")
        needless = "the integrals of the model serve" if integrated else ""
        if found.conditional is None:
            none = "no few hyperparameters leave the other coordinates nearly normal"
            self.leave(INTERPOLATED, needless or common or none)
        else:
            count = len(found.conditional.transport.hubs)
            self.trials.append(Trial(INTERPOLATED, True, f"given {_hyperparameters(count)}"))
        if found.curvature is None:
            sought = "it would explain too little of the score, or cost too much"
            self.leave(CURVATURE, common or (sought if self.surveys else needless))
        else:
            self.trials.append(Trial(CURVATURE, True, "at each draw"))


def _fault_of(terrain: Terrain) -> str:
    if len(terrain.x) < FEWEST_DRAWS / 2:
        return f"there are fewer than {FEWEST_DRAWS // 2} draws"
    if not np.isfinite(terrain.score).all():
        return "the gradient is not finite at some draws"
    return "" if (terrain.x.min(0) < terrain.x.max(0)).all() else "some coordinate never moves"


def _gains(draws: Draws, outcome: Outcome) -> Array:
    judged = (draws.variances > 0) & ~outcome.measured.unbounded[1]
    return np.nan_to_num(draws.plain[judged] / outcome.measured.errors[0, judged] ** 2)


def _hyperparameters(count: int) -> str:
    return f"{count} hyperparameter{'s' * (count != 1)}"


def _named(method: str, rule: Rule) -> str:
    if isinstance(rule, AllHubs):
        return f"{method} of all {len(rule.hubs)} coordinates"
    return f"{method} ({rule.name}, given {_hyperparameters(len(rule.hubs))})"


def _no_rule(choices: Sequence[Choice], dimension: int) -> str:
    if choices:
        return "the hyperparameters are too many, or the latent variables too far from normal"
    return (
        f"the {dimension} coordinates are too many, and no few of them leave the others "
        "independent or nearly normal"
    )
