"""The marginal densities of a posterior's entries, each by the best route that it has."""

from collections.abc import Callable
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arviz_cv.api.fitted import Fitted
from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.conditional.integrals import Conditional
from arviz_cv.conditional.lattice import Lattice
from arviz_cv.errors import ControlVariateError
from arviz_cv.importance.points import Points, integrals_at
from arviz_cv.importance.proposal import Margins
from arviz_cv.plan.combined import draws_at_fault
from arviz_cv.sample.budget import ErrorBudget, floored
from arviz_cv.sample.error_constants import DENSITY_PRECISION, KERNEL_VARIANCE
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sliding.at_draws import over_draws
from arviz_cv.sliding.at_points import AtPoints
from arviz_cv.sliding.curves import Curve
from arviz_cv.sliding.lines import FIRST_NODES, Conditionals
from arviz_cv.sliding.scales import Places, Scales
from arviz_cv.sliding.smoothing import seen_bounds, smoothed
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute

EVALUATIONS = (55_000, 250_000)
"""Of the model, for one entry and for many. See ``benchmarks/model_checks.py``."""
LINES = (180, 4000)
"""The fewest and the most draws that are slid for one entry."""
POINTS = (96, 800)
"""Likewise of the importance sample. Half as many can lack the few that tell a mean's error."""
FIRST_EFFORT = 0.15
BY_DRAWS = 0.005
"""A few hundred slid draws seldom find a density more precisely, so they are not tried for that."""
LEAST_WORK = 3e8
"""In additions. A hyperparameter gets as much work as the points took, or this."""
AT_ONCE = 25
"""The entries whose lines are held together."""


class DensityMethod(StrEnum):
    """How a density was found."""

    POINTS = "importance sample"
    DRAWS = "slid draws"
    SMOOTH = "smoothed draws"


class Estimates(NamedTuple):
    """Arrays (entry, place), on the entries' own scales."""

    logs: Array
    errors: Array
    """Relative to the density."""
    thin: Array
    routes: Array
    """(entry,)"""


class Densities:
    """For the entries of a layout."""

    def __init__(self, fitted: Fitted, layout: Layout) -> None:
        from arviz_cv.sources.batched import targets_of
        from arviz_cv.sources.space import angles_of, draws_space

        self.fitted = fitted
        self.layout = layout
        at = fitted.at
        posterior = fitted.inputs.posterior
        values = layout.flat()
        self.draws = np.asarray(compute(values[at.seen])[0], float).reshape(len(at.points.x), -1)
        """(draw, entry), at the model's points."""
        self.varies = np.isfinite(self.draws).all(0) & (np.ptp(self.draws, axis=0) > 0)
        self.targets = np.full(len(layout.labels), -1)
        """The model's target that each entry is, or -1 if it cannot be slid."""
        self.matched = self.targets
        """Likewise, whether or not it can be slid."""
        self.angles = angles_of(at)
        self.known = targets_of(at, posterior, layout.data)
        if self.known is None:
            return
        quantities = self.known.quantities
        few = slice(None, None, -(-len(at.points.x) // LINES[1]))
        x = at.points.x[few].T
        self.scales = Scales.of(quantities, x[:, :: -(-x.shape[1] // 500)], self.angles)
        targets = self.known.columns(layout)
        self.matched = targets
        self.targets = np.where(self.varies & (self.scales.direction[targets] != 0), targets, -1)
        self.space = draws_space(at, self.scales, few)

    @cached_property
    def bounds(self) -> Array:
        """(entry, lower or upper). Where the model does not tell one, the draws may."""
        bounds = np.tile([-np.inf, np.inf], (len(self.targets), 1))
        known = self.matched >= 0
        if known.any():
            bounds[known] = self.scales.bounds[self.matched[known]]
        for i in np.flatnonzero(self.varies & (self.targets < 0)):
            seen = seen_bounds(self.draws[:, i])
            bounds[i] = max(bounds[i, 0], seen[0]), min(bounds[i, 1], seen[1])
        return bounds

    def quantiles(self, probabilities: Array) -> Array:
        """Rough ones, (probability, entry). The model's points reach further than the draws."""
        found = np.quantile(self.draws, probabilities, axis=0)
        known = self.targets >= 0
        if known.any() and (own := self._at_points(np.inf)) is not None:
            theirs = own.quantiles(self.targets[known], probabilities)
            further = np.sign(theirs - found[:, known]) == np.sign(probabilities - 0.5)[:, None]
            found[:, known] = np.where(further, theirs, found[:, known])
        return found

    @cached_property
    def _points(self) -> tuple[Conditional, Points, Margins] | None:
        """The first of the stored hyperparameters, with the model's integrals there."""
        from arviz_cv.plan.graph import conditional_of

        stored = self.fitted.integrated
        if stored is None or stored.hyper is None or self.known is None:
            return None
        hyper = stored.hyper
        t = hyper.t[:, hyper.sound][:, : POINTS[1]]
        rng = np.random.default_rng(self.fitted.inputs.options.seed)
        conditional = conditional_of(self.fitted.at, self.fitted.inputs, self.known.quantities, rng)
        if conditional is None:
            return None
        found = integrals_at(conditional, t, rng, lambda count: None)
        sound = np.flatnonzero(found.sound)
        logs = found.log_mass[sound] - hyper.log_proposal[sound]
        return (
            conditional,
            Points(t[:, sound], logs, found.some(sound), t[:, :0], sound),
            hyper.margins,
        )

    def _at_points(self, count: float) -> AtPoints | None:
        if self._points is None:
            return None
        conditional, points, margins = self._points
        points = points.first(int(np.clip(count, *POINTS)))
        seed = self.fitted.inputs.options.seed + int(abs(points.t[0, 0]) * 1e9) % 2**31
        return AtPoints(conditional, points, margins, self.space, seed)

    def _by_points(self, targets: Array, effort: float) -> Callable[[int, Array], Curve | None]:
        """What is not exact on them is left to the draws, unless those are at fault."""
        stored = self.fitted.integrated
        faulty = draws_at_fault(self.fitted.inputs)
        every = self._at_points(np.inf) if len(targets) else None
        if not (every and stored and stored.hyper and (faulty or every.conditional.complete)):
            return lambda target, places: None
        cost = every.conditional.cost
        count = max(1, every.of_hypers[targets].sum())
        work = effort * max(len(stored.hyper.log_density) * cost, LEAST_WORK) * min(count, 4)
        hypers = (
            self._at_points(min(work / (count * FIRST_NODES * cost), effort * POINTS[1])) or every
        )
        effects = self._at_points(self._lines(effort)) or every

        def route(target: int, places: Array) -> Curve | None:
            if every.of_hypers[target]:
                return hypers.hyper(target, places)
            curve = every.normal_effect(target, places)
            if curve is None and faulty:
                return effects.effect(target, places)
            return curve

        return route

    def _lines(self, effort: float) -> int:
        count = len(self.targets)
        work = effort * np.clip(count * EVALUATIONS[0], *EVALUATIONS)
        return int(np.clip(work / count / FIRST_NODES, *LINES))

    def __call__(
        self, values: Array, precision: float, advance: Callable[[float], None]
    ) -> Estimates:
        """At values (entry, place). ``advance`` hears of each entry that is done.

        The cheaper ways come first. An entry is done once its error is within a share of its
        largest value, the ``precision``.
        """
        logs, errors = np.full((2, *values.shape), np.nan)
        routes = np.full(len(values), "", object)
        found = Estimates(logs, errors, np.zeros(values.shape, bool), routes)
        logs[self.varies] = -np.inf
        errors[self.varies] = 0
        places = self._places(values)
        waiting = np.flatnonzero(self.varies)
        tries = [False] if precision >= BY_DRAWS and self._draws_are_cheaper else []
        tries += [True] if self._lines(FIRST_EFFORT) < self._lines(1) / 2 else []
        for on_points in tries:
            self._estimate(found, waiting, values, places, FIRST_EFFORT, on_points)
            shares = np.exp(logs - logs.max(1, keepdims=True))
            rough = ((shares * errors > precision) | (found.thin & (shares > 0.1))).any(1)
            smooth = routes == DensityMethod.SMOOTH
            waiting = np.flatnonzero(rough & ~smooth if on_points else rough | smooth)
        advance(len(values) - len(waiting))
        self._estimate(found, waiting, values, places, 1, True, advance)
        return found

    @property
    def _draws_are_cheaper(self) -> bool:
        """Whether they are sound, and the points would need a whole lattice at each node."""
        stored = self.fitted.integrated
        by_lattice = stored is not None and stored.measured.name == Lattice.name
        return by_lattice and not draws_at_fault(self.fitted.inputs)

    def _estimate(
        self,
        found: Estimates,
        entries: Array,
        values: Array,
        places: Places,
        effort: float,
        on_points: bool,
        advance: Callable[[float], None] = lambda count: None,
    ) -> None:
        if not len(entries):
            return
        sample, lines = self.fitted.sample(self._lines(effort))
        targets = self.targets[entries]
        starts = self.angles.opened(self.fitted.at.points.some(lines).whole.T)
        by_points = self._by_points(targets[(targets >= 0) & on_points], effort)
        waiting = dict[int, Conditionals]()
        for i, target in zip(entries.tolist(), targets.tolist(), strict=True):
            rising = _rising(places.y[i])
            if target >= 0 and not len(rising):
                found.routes[i] = DensityMethod.DRAWS
            elif target >= 0 and (curve := by_points(target, rising)):
                self._record(
                    found, i, DensityMethod.POINTS, curve, places, self.scales.spread[target]
                )
            elif target >= 0 and (slid := self.space.slid(target, starts, rising)):
                waiting[i] = slid
            else:
                self._smooth(found, i, values[i])
            if len(waiting) >= AT_ONCE:
                self._average(found, sample, waiting, places)
            advance(1)
        self._average(found, sample, waiting, places)

    def _places(self, values: Array) -> Places:
        places = Places(np.full(values.shape, np.nan), np.zeros(values.shape))
        known = self.targets >= 0
        if known.any():
            own = self.scales.places(self.targets[known], values[known])
            for whole, part in zip(places, own, strict=True):
                whole[known] = part
        return places

    def _average(
        self, found: Estimates, sample: Sample, waiting: dict[int, Conditionals], places: Places
    ) -> None:
        curves = over_draws(sample, list(waiting.values())) if waiting else []
        for i, curve in zip(waiting, curves, strict=True):
            self._record(
                found, i, DensityMethod.DRAWS, curve, places, self.scales.spread[self.targets[i]]
            )
        waiting.clear()

    def _smooth(self, found: Estimates, i: int, values: Array) -> None:
        """On the log of its distance from a lower bound, if it has one."""
        sample, lines = self.fitted.sample(LINES[1])
        y = self.draws[lines, i]
        low, high = bounds = self.bounds[i]
        places = Places(*np.zeros((2, len(self.targets), len(values))))
        places.y[i] = np.where((low <= values) & (values <= high), values, np.nan)
        if -np.inf < low < y.min():
            y, bounds = np.log(y - low), np.log(bounds - low)
            places.y[i] = np.log(np.where(values > low, places.y[i] - low, np.nan))
            places.log_slope[i] = -places.y[i]
        found.routes[i] = DensityMethod.SMOOTH
        rising = _rising(places.y[i])
        if len(rising) and (kernels := smoothed(y, bounds, rising)):
            (curve,) = over_draws(sample, [kernels])
            self._record(found, i, DensityMethod.SMOOTH, curve, places, y.std())

    def _record(
        self,
        found: Estimates,
        i: int,
        route: DensityMethod,
        curve: Curve,
        places: Places,
        spread: float,
    ) -> None:
        """Mass that was missed or lost could lie anywhere, at the height of a normal's peak."""
        inside = np.isfinite(places.y[i])
        back = np.searchsorted(_rising(places.y[i]), places.y[i, inside])
        unseen = self.fitted.inputs.unseen
        failed = 0.0
        if route == DensityMethod.POINTS and self.fitted.integrated is not None:
            unseen = unseen.uncovered()
            failed = self.fitted.integrated.measured.lost
        height = np.exp(curve.logs) * spread
        anywhere = curve.lost + sum(part.share for part in unseen.missed if part.told)
        missed = unseen.shares.sum()
        if anywhere > 0:
            missed += np.fmin(anywhere / (2 * np.pi) ** 0.5 / height, 1e9)
        budget = ErrorBudget(
            curve.errors, numerical=DENSITY_PRECISION, missed_mass=missed, failed_mass=failed
        )
        of_a_kernel = np.fmin((KERNEL_VARIANCE / self.fitted.inputs.sample.size / height) ** 0.5, 1)
        errors = floored(budget.total, of_a_kernel)[0]
        # Where one line carries the mean, the lines that matter were not drawn. Those hold about a
        # draw's share of the mass, so the interval of the log reaches up to that height.
        unreached = -np.log(self.fitted.inputs.sample.size * spread) - curve.logs
        alone = curve.thin & (curve.errors > 1) & np.isfinite(unreached)
        errors = np.where(alone, np.maximum(errors, unreached / 1.96), errors)
        found.logs[i, inside] = curve.logs[back] + places.log_slope[i, inside]
        found.errors[i, inside] = errors[back]
        found.thin[i, inside] = curve.thin[back]
        found.routes[i] = route

    def findings(self, found: Estimates, thin: Array) -> list[Finding]:
        """Those on the draws, and those on single entries, of which some rest on ``thin`` means."""
        measured = bool((found.routes[self.varies] == DensityMethod.POINTS).all())
        smooth = found.routes == DensityMethod.SMOOTH
        labels = list(dict.fromkeys(self.layout.names[smooth].tolist()))
        own = [Finding(Kind.SMOOTHED, Effect.NOTE, {"labels": labels}, smooth)] if labels else []
        if thin.any():
            labels = [self.layout.labels[i] for i in np.flatnonzero(thin)]
            own.append(Finding(Kind.FEW_LINES, Effect.NOTE, {"labels": labels}, thin))
        return [
            *self.fitted.findings(measured),
            *own,
            Finding(Kind.CONSTANT, Effect.PLAIN, entries=~self.varies),
        ]


def _rising(places: Array) -> Array:
    return np.unique(places[np.isfinite(places)])


def continuous(layout: Layout, named: bool) -> Layout:
    """Without its discrete variables. To have ``named`` one is an error."""
    discrete = [name for name, variable, _ in layout if variable.dtype.kind != "f"]
    if discrete and (named or len(discrete) == len(layout.data.data_vars)):
        raise ControlVariateError(
            f"{', '.join(discrete)} is discrete, so it has no density. For the chance of a value, "
            "pass the event to expectation."
        )
    return Layout(layout.data.drop_vars(discrete))
