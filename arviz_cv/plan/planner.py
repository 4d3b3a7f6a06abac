"""The Plan: which methods are tried on a posterior, in which order, and why each is kept or left.

There are four, beside the control variates that the draws and their gradients alone allow. An
importance sample with the latent variables integrated out gains most, and covers what the sampler
missed. If its weights collapse, the same integrals Rao-Blackwellise the chain. Where the latent
variables are only nearly normal, a pilot measures what the points would gain for their work, and
with too little that normal is interpolated, which is far cheaper. Curvature serves where there are
no hyperparameters. Every choice among them is made here.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from arviz_cv.checks.mixing import strays
from arviz_cv.conditional.approximations import (
    FEWEST_DRAWS,
    Approximations,
    curvature_at_draws,
    interpolation,
)
from arviz_cv.conditional.choice import (
    Choice,
    Known,
    Variable,
    conditionals,
    simplexes_among,
)
from arviz_cv.conditional.integrals import AllCoordinates, Conditional, Joint, Quantities
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.conditional.normal import Laplace
from arviz_cv.errors import first_line
from arviz_cv.importance import effort, integration
from arviz_cv.importance.effort import Draws
from arviz_cv.importance.integration import Groundwork, Outcome, UnsuitedError
from arviz_cv.importance.scan import Scan, scan
from arviz_cv.importance.strays import holds_no_mass
from arviz_cv.mass.missed import Tail
from arviz_cv.mass.paths import DensityAtDraws
from arviz_cv.mass.search import SUSPICIOUS, Search, search
from arviz_cv.sample.error_constants import LARGEST_GAIN
from arviz_cv.sample.own_scale import OwnScale
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import PILOT_DRAWS
from arviz_cv.stein.polynomial_trial import easy_fit
from arviz_cv.store.learned import Planned
from arviz_cv.store.plan import EASY, IMPORTANCE, Plan, Trial

RETRIED = 12
"""With so few hyperparameters, weights that collapse are bad luck in the proposal, and it is tried
once more."""
USELESS = 0.2
"""A forecast can be five times too low, where the noise varies with the hyperparameters. Below
this, the points would gain less than more draws."""
FAIR_GAIN = 60.0
"""With a smaller forecast, a normal that is not exact is interpolated if it can be. That is for
two hyperparameters, and halves with each further one, as the interpolation's gain does."""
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
_NOTHING_MISSED = "and the sampler has missed nothing"

T = TypeVar("T")


class Run(NamedTuple):
    """The draws, and the density around them."""

    at_draws: DensityAtDraws
    """All draws, or some of a lazy trace."""
    chains: int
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
    at_fault: bool = False
    """Whether the sampler is known to have failed, so that the model has to be integrated."""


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
    derived: Collection[Hashable] | None = None
    """The deterministics that are wanted, unless all are."""

    @property
    def asked(self) -> bool:
        """Whether the points are wanted for their own sake."""
        return bool(self.always or self.points)


class _OutdoneError(UnsuitedError):
    """No importance sample is needed, as the interpolated normal is the better buy."""


def make_plan(
    run: Run,
    graph: Callable[[Array], Graph | str],
    wishes: Wishes,
    advance: Callable[[float], None],
) -> Planned:
    """``graph`` is for the chains that are marked, and gives the reason if there is none.

    ``advance`` hears of each share that is done.
    """
    x = run.at_draws.x.reshape(run.chains, -1, run.at_draws.x.shape[1])
    stray = strays(x) & (not run.obstacle and wishes.points != 0)
    if stray.any():
        kept = np.repeat(~stray, x.shape[1])
        at_draws = run.at_draws._replace(x=run.at_draws.x[kept], score=run.at_draws.score[kept])
        sample = Sample({"position": at_draws.x[None], "gradient": at_draws.score[None]})
        others = run._replace(at_draws=at_draws, sample=sample, at_fault=True)
        planner = _Planner(others, wishes._replace(always=True, pilot=True), advance)
        planned = planner.planned(partial(graph, ~stray))
        if (outcome := planned.outcome) and outcome.measured.covers:
            given = outcome.conditional, at_draws.x.T
            if all(holds_no_mass(*given, own.T, wishes.seed[-1]) for own in x[stray]):
                name = f"{stray.sum()} of the {len(stray)} chains"
                planner.leave(name, "stuck or apart, where the model has no other mode with mass")
                return planned
    return _Planner(run, wishes, advance).planned(partial(graph, np.ones(run.chains, dtype=bool)))


@dataclass
class _Planner:
    run: Run
    wishes: Wishes
    advance: Callable[[float], None]
    trials: list[Trial] = field(default_factory=list)
    interpolable: bool = True
    """With no graph to tell, only a probe can show that there is no conditional normal."""
    sought: bool = False
    """Whether the curvature was."""
    failure: str = ""
    weighed: str = ""
    work: float = 0.0

    def __post_init__(self) -> None:
        at_draws = self.run.at_draws
        self.rng = np.random.default_rng(self.wishes.seed)
        self.pilot = at_draws.thinned(max(1, len(at_draws.x) // PILOT_DRAWS))
        self.obstacle = self.run.obstacle or _fault_of(at_draws)
        self.polynomials = None if self.obstacle else easy_fit(at_draws.x, at_draws.score)

    @property
    def easy(self) -> bool:
        """Whether polynomials leave little to gain on the draws."""
        return self.polynomials is not None

    def planned(self, make_graph: Callable[[], Graph | str]) -> Planned:
        graph = self.obstacle or make_graph()
        outcome = None
        sufficient = None
        if isinstance(graph, str):
            self.leave(IMPORTANCE, graph)
        else:
            outcome = self.integrated(graph)
        if isinstance(graph, str) or outcome is None:
            found = self.approximated()
            beyond = self.searched
        else:
            sufficient = self.sufficient(graph.draws, outcome)
            gained = _gain(graph.draws, outcome) > _sufficient_gain(graph.draws)
            needless = gained or (self.wishes.pilot and outcome.measured.covers)
            self.interpolable &= outcome.measured.covers
            found = Approximations() if needless else self.approximated()
            complete = outcome.measured.covers and outcome.conditional.complete
            beyond = search(self.pilot, None, *self.scales, outcome.marginals, complete)
        self.record(found, outcome is not None)
        work = self.work + len(self.run.at_draws.x) + self.run.at_draws.around(0).calls
        plan = Plan(self.trials, work, self.run.gradients, self.wishes.points)
        return Planned(plan, found, beyond, outcome, sufficient)

    def integrated(self, graph: Graph) -> Outcome | None:
        """By the first conditional that serves."""
        few = slice(None, None, -(-graph.draws.x.shape[1] // 500))
        x, score = graph.draws.x[:, few], graph.draws.score[:, few]
        choices = conditionals(Known(graph.joint, graph.quantities, x, score), graph.variables)
        self.interpolable = effort.can_interpolate(choices, graph.draws, graph.joint)
        on_points = [choice.conditional for choice in choices if choice.on_points]
        if self.wishes.points == 0:
            self.leave(IMPORTANCE, "importance_points is 0")
            on_points = []
        elif not on_points:
            self.leave(IMPORTANCE, _no_conditional(choices, len(x)))
        easy = self.easy and not self.wishes.asked
        tries = 0
        for conditional in on_points:
            name = _named(IMPORTANCE, conditional)
            try:
                suited = self.on_a_pilot(graph, conditional, easy)
            except _OutdoneError as reason:
                self.leave(name, str(reason))
                return None
            except (UnsuitedError, ValueError) as reason:
                self.leave(name, _words_for(reason))
                continue
            outcome = self.attempt(name, graph, suited, self.by_points, easy)
            if outcome or self.trials[-1].remark == EASY:
                return outcome
            if (tries := tries + 1) == 2:
                break
        for conditional in (c.conditional for c in choices if c.on_draws and not easy):
            if self.interpolation_will_do:
                break
            name = _named(RAO_BLACKWELL, conditional)
            if outcome := self.attempt(name, graph, conditional, self.by_draws):
                return outcome
        return None

    def on_a_pilot(self, graph: Graph, conditional: Conditional, easy: bool) -> Conditional:
        """As the points are to have it. It raises if they would not repay their work."""
        draws = graph.draws
        budgets = draws.budgets(graph.joint)
        if not self.wishes.points and effort.is_dear(conditional, budgets[-1]):
            raise UnsuitedError(integration.TOO_DEAR)
        if easy:
            return conditional
        self.work += 2 * effort.PILOT_DRAWS * conditional.cost / graph.joint.cost
        free = not self.wishes.asked
        if (
            free
            and effort.lacks_fields(conditional, draws, budgets[-1], self.rng)
            and self.chain_will_do
        ):
            raise UnsuitedError(f"it would gain little in so many, {_NOTHING_MISSED}")
        if conditional.complete or not isinstance(conditional, Laplace):
            return conditional
        conditional, gain, share = effort.forecast(conditional, draws, budgets, self.rng)
        reason = f"a pilot puts its gain at about {gain:.2g}"
        if free and gain < FAIR_GAIN and self.interpolation_will_do:
            assert self.interpolated is not None
            if gain < FAIR_GAIN / 2 ** (len(self.interpolated.transport.hypers) - 2):
                raise _OutdoneError(f"{reason}, {_NOTHING_MISSED}")
        if share < 2 * integration.LEAST_SHARE:
            raise UnsuitedError("the latent variables are too far from normal on a pilot")
        if free and gain < USELESS and self.chain_will_do:
            raise UnsuitedError(f"{reason}, so more draws are the better buy")
        return conditional

    @property
    def interpolation_will_do(self) -> bool:
        """Whether there is an interpolated normal, and the sampler has missed nothing."""
        sought = self.interpolable and not self.run.at_fault
        return sought and self.interpolated is not None and self.chain_will_do

    @property
    def chain_will_do(self) -> bool:
        """Whether the sampler has missed nothing."""
        if self.run.at_fault or (beyond := self.searched) is None or not beyond.finished:
            return False
        tails = (t for each in beyond.marginals for t in Tail.both(each, self.pilot.x[None]))
        return not any(tail.draws > SUSPICIOUS for tail in tails)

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
        except (UnsuitedError, ValueError) as reason:
            self.leave(name, _words_for(reason))
            return None
        self.work += outcome.evaluated * outcome.conditional.cost / graph.joint.cost
        remark = f"at {outcome.evaluated:,} values of the hyperparameters{self.weighed}"
        self.trials.append(
            Trial(name, True, remark, min(_gain(graph.draws, outcome), LARGEST_GAIN))
        )
        return outcome

    def by_points(self, graph: Graph, conditional: Conditional, easy: bool) -> Outcome:
        draws = graph.draws
        budgets = draws.budgets(graph.joint)
        hypers = np.unique(draws.x[conditional.hypers], axis=1)  # a chain that is stuck counts once
        if hypers.shape[1] < 10 * len(hypers) or not hypers.std(1).all():
            raise UnsuitedError("too few of the draws differ to shape a proposal")
        conditional = integration.refined(conditional, hypers, self.rng)
        scanned = scan(conditional, hypers, draws.variances, self.rng)
        if easy and self.polynomials_hold(graph, conditional, scanned):
            raise UnsuitedError(EASY)
        scale = OwnScale.of_simplexes(hypers, simplexes_among(conditional.hypers, graph.variables))
        known = Groundwork(hypers, scale, scanned)
        given = graph.quantities, draws, known, budgets, self.rng, self.advance

        def drawn() -> Outcome:
            outcome = integration.by_points(conditional, *given, self.wishes.points)
            self.weighed = f", of which {_counting_share(outcome, graph):.0%} count"
            return outcome

        try:
            return drawn()
        except UnsuitedError:
            if len(hypers) > RETRIED:
                raise
            return drawn()

    def polynomials_hold(self, graph: Graph, conditional: Conditional, scanned: Scan) -> bool:
        """Whether they leave less beyond the draws than their error on them.

        A polynomial that is nearly exact on the draws can be many sd off just past the last one.
        """
        count = graph.draws.x.shape[1]
        if not scanned.far < (count * LARGEST_GAIN) ** -0.5 or scanned.unbounded.any():
            return False
        fit = self.polynomials
        assert fit is not None
        left = scanned.unseen(
            lambda x: fit.residuals(x, graph.joint.gradient(x)), conditional, self.rng
        )
        errors = np.sqrt(np.maximum(fit.leaves, 1 / LARGEST_GAIN) / count)
        return bool((left < errors).all())

    def by_draws(self, graph: Graph, conditional: Conditional) -> Outcome:
        budget = graph.draws.budgets(graph.joint)[-1]
        return integration.by_draws(
            conditional, graph.quantities, graph.draws, budget, self.rng, self.advance
        )

    def sufficient(self, draws: Draws, outcome: Outcome) -> Array:
        """Which targets have gained so much, or have no variance to gain on."""
        gained = draws.plain > _sufficient_gain(draws) * outcome.measured.errors[0] ** 2
        return gained | (draws.variances == 0) | outcome.measured.unbounded[1]

    @property
    def scales(self) -> tuple[Array, Array]:
        """The coordinates that may move, and those that may be the log of a scale."""
        return self.run.movable, self.run.bounded | ~self.run.bounded.any()

    @cached_property
    def interpolated(self) -> InterpolatedNormal | None:
        run = self.run
        if self.obstacle or self.easy or not self.interpolable:
            return None
        given = run.at_draws.around(0), run.sample, run.size, run.bounded
        return self.unless_it_fails(partial(interpolation, *given))

    def approximated(self) -> Approximations:
        run = self.run
        self.sought = not (self.obstacle or self.easy)
        if not self.sought:
            return Approximations()
        given = run.at_draws.around(0), run.sample, run.size, self.interpolated, self.advance
        self.advance(0.5)
        curvature = self.unless_it_fails(partial(curvature_at_draws, *given))
        return Approximations(self.interpolated, curvature)

    def unless_it_fails(self, make: Callable[[], T]) -> T | None:
        try:
            return make()
        except ValueError as error:
            self.failure = _words_for(error)
            return None

    @cached_property
    def searched(self) -> Search | None:
        return search(self.pilot, self.interpolated, *self.scales)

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
            none = none if self.interpolable else f"{none}, with a factor that is sparse enough"
            self.leave(INTERPOLATED, needless or common or none)
        else:
            count = len(found.interpolated.transport.hypers)
            self.trials.append(Trial(INTERPOLATED, True, f"given {_hyperparameters(count)}"))
        if found.curvature is None:
            sought = "it would explain too little of the score, or cost too much"
            self.leave(CURVATURE, common or (sought if self.sought else needless))
        else:
            self.trials.append(Trial(CURVATURE, True, "at each draw"))


def _fault_of(at_draws: DensityAtDraws) -> str:
    if len(at_draws.x) < FEWEST_DRAWS / 2:
        return f"there are fewer than {FEWEST_DRAWS // 2} draws"
    if not np.isfinite(at_draws.score).all():
        return "the gradient is not finite at some draws"
    return "" if (at_draws.x.min(0) < at_draws.x.max(0)).all() else "some coordinate never moves"


def _counting_share(outcome: Outcome, graph: Graph) -> float:
    """Kish's, of an importance sample. It raises if the weights have too heavy a tail."""
    assert outcome.hyper is not None
    weights = outcome.hyper.hypers().weights
    # A tail that is fitted to bounded weights can look heavy, so one of them has to be large.
    if weights.max() > len(weights) / 25 and (k := graph.pareto_k(weights[None])) > WILD_WEIGHTS:
        raise UnsuitedError(f"its weights have too heavy a tail (Pareto k {k:.2f})")
    return float(weights.sum() ** 2 / (weights @ weights) / len(outcome.hyper.log_density))


def _sufficient_gain(draws: Draws) -> float:
    return SUFFICIENT_GAIN[len(draws.x) > FEW_COORDINATES and draws.gradients < LONG_RUN]


def _words_for(reason: Exception) -> str:
    """A ValueError is from LAPACK, which has met a density that is too wild to follow."""
    return str(reason) if isinstance(reason, UnsuitedError) else f"it failed ({first_line(reason)})"


def _gain(draws: Draws, outcome: Outcome) -> float:
    measured = outcome.measured
    return draws.least_gain(measured.errors[0] ** 2, ~measured.unbounded[1])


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
