"""The marginal densities of a posterior's entries, each by the best route that it has."""

from collections.abc import Callable
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arviz_cv.api.fitted import Fitted
from arviz_cv.checks.findings import MISSED, OF_THE_SAMPLER, Effect, Finding, Kind
from arviz_cv.checks.missed_mass import is_covered
from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.sliding.at_draws import over_draws
from arviz_cv.core.sliding.at_points import AtPoints
from arviz_cv.core.sliding.curves import Curve, bandwidth, smoothed
from arviz_cv.core.sliding.lines import FIRST_NODES, Conditionals
from arviz_cv.core.sliding.scales import Places, Scales
from arviz_cv.core.sliding.slide import Space
from arviz_cv.core.variance.mcse import LARGEST_GAIN
from arviz_cv.traces.layout import Layout
from arviz_cv.traces.lazy import compute

EVALUATIONS = (55_000, 250_000)
"""Tuned. Of the model, for one entry and for many. See ``benchmarks/model_checks.py``."""
LINES = (180, 4000)
"""The fewest and the most draws that are slid for one entry."""
POINTS = (160, 800)
"""Likewise of the model's own points."""
LEAST_WORK = 3e8
"""In additions. A hub gets as much work as the points took, or this."""
PRECISION = 1e-4
"""Measured. The relative error of interpolating between the steps of a line."""
AT_ONCE = 25
"""The entries whose lines are held together."""


class Route(StrEnum):
    """How a density was found."""

    POINTS = "weighted points"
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
        from arviz_cv.sources.batched import joint_of, targets_of

        self.fitted, self.layout, at = fitted, layout, fitted.at
        posterior, values = fitted.inputs.posterior, layout.flat()
        self.draws = np.asarray(compute(values[at.seen])[0], float).reshape(len(at.points.x), -1)
        """(draw, entry), at the model's points."""
        self.varies = np.isfinite(self.draws).all(0) & (np.ptp(self.draws, axis=0) > 0)
        self.targets = np.full(len(layout.labels), -1)
        """The model's target that each entry is, or -1 if it cannot be slid."""
        self.known = None if at.discrete else targets_of(fitted.model, at, posterior)
        if self.known is None:
            return
        quantities, few = self.known.quantities, slice(None, None, -(-len(at.points.x) // LINES[1]))
        x, score = at.points.x[few].T, at.score[few].T
        self.scales = Scales.of(quantities, x[:, :: -(-x.shape[1] // 500)])
        targets = self.known.witnesses.matches(layout, values, posterior)
        self.targets = np.where(self.varies & (self.scales.direction[targets] != 0), targets, -1)
        joint = joint_of(at) if fitted.inputs.smooth else None

        def log_density(points: Array, lines: Array) -> Array:
            if joint is not None:
                return joint.log_density(points)
            return at.anywhere(points.reshape(len(x), -1).T)[0].reshape(points.shape[1:])

        movable = ~np.array([variable.circular for variable in at.owners])
        pattern = quantities.pattern
        self.space = Space(x, score, log_density, quantities, pattern, self.scales, movable)

    @cached_property
    def bounds(self) -> Array:
        """(entry, lower or upper). An entry that the model does not know may be bounded by zero."""
        bounds = np.tile([-np.inf, np.inf], (len(self.targets), 1))
        bounds[(self.draws.min(0) > 0) & (self.draws.min(0) < 0.1 * self.draws.std(0)), 0] = 0
        if (known := self.targets >= 0).any():
            bounds[known] = self.scales.bounds[self.targets[known]]
        return bounds

    def _at_points(self, count: float) -> AtPoints | None:
        outcome = self.fitted.outcome
        if outcome is None or outcome.points is None or outcome.proposal is None:
            return None
        points = outcome.points.first(int(np.clip(count, *POINTS)))
        seed = self.fitted.inputs.options.seed + int(abs(points.t[0, 0]) * 1e9) % 2**31
        return AtPoints(outcome.rule, points, outcome.proposal.margins, self.space, seed)

    def _by_points(self) -> Callable[[int, Array], Curve | None]:
        """Effects that are not normal are left to the draws, unless those are at fault."""
        known = self.targets[self.targets >= 0]
        if not len(known) or (effects := self._at_points(np.inf)) is None:
            return lambda target, places: None
        assert self.fitted.outcome is not None
        assert self.fitted.outcome.points is not None
        cost, count = effects.rule.cost, max(1, effects.of_hubs[known].sum())
        work = max(len(self.fitted.outcome.points.weights) * cost, LEAST_WORK) * min(count, 4)
        hubs = self._at_points(work / (count * FIRST_NODES * cost))
        assert hubs is not None
        faulty = any(f.kind in MISSED | OF_THE_SAMPLER for f in self.fitted.inputs.findings)

        def route(target: int, places: Array) -> Curve | None:
            if effects.of_hubs[target]:
                return hubs.hub(target, places)
            if (curve := effects.normal_effect(target, places)) is None and faulty:
                return effects.effect(target, places)
            return curve

        return route

    def __call__(
        self, values: Array, advance: Callable[[float], None], effort: float = 1.0
    ) -> Estimates:
        """At values (entry, place). ``advance`` hears of each entry that is done.

        Less ``effort`` slides that share of the usual draws.
        """
        logs, errors = np.full((2, *values.shape), np.nan)
        found = Estimates(
            logs, errors, np.zeros(values.shape, bool), np.full(len(values), "", object)
        )
        logs[self.varies], errors[self.varies] = -np.inf, 0
        places = self._places(values)
        work = np.clip(len(values) * EVALUATIONS[0], *EVALUATIONS) / len(values) / FIRST_NODES
        sample, lines = self.fitted.sample(int(np.clip(effort * work, *LINES)))
        starts, by_points = self.fitted.at.points.x[lines].T, self._by_points()
        waiting: dict[int, Conditionals] = {}
        for i in np.flatnonzero(self.varies).tolist():
            target, rising = self.targets[i], _rising(places.y[i])
            if target >= 0 and not len(rising):
                found.routes[i] = Route.DRAWS
            elif target >= 0 and (curve := by_points(target, rising)):
                self._record(found, i, Route.POINTS, curve, places, self.scales.spread[target])
            elif target >= 0 and (slid := self.space.slid(target, starts, rising)):
                waiting[i] = slid
            else:
                self._smooth(found, i, values[i])
            if len(waiting) >= AT_ONCE:
                self._average(found, sample, waiting, places)
            advance(1)
        self._average(found, sample, waiting, places)
        return found

    def _places(self, values: Array) -> Places:
        places = Places(np.full(values.shape, np.nan), np.zeros(values.shape))
        if (known := self.targets >= 0).any():
            own = self.scales.places(self.targets[known], values[known])
            for whole, part in zip(places, own, strict=True):
                whole[known] = part
        return places

    def _average(
        self, found: Estimates, sample: Sample, waiting: dict[int, Conditionals], places: Places
    ) -> None:
        curves = over_draws(sample, list(waiting.values())) if waiting else []
        for i, curve in zip(waiting, curves, strict=True):
            self._record(found, i, Route.DRAWS, curve, places, self.scales.spread[self.targets[i]])
        waiting.clear()

    def _smooth(self, found: Estimates, i: int, values: Array) -> None:
        """On the log of its distance from a lower bound, if it has one."""
        sample, lines = self.fitted.sample(LINES[1])
        y, low = self.draws[lines, i], self.bounds[i, 0]
        places = Places(*np.zeros((2, len(self.targets), len(values))))
        places.y[i] = np.where(values <= self.bounds[i, 1], values, np.nan)
        if -np.inf < low < y.min():
            y, places.y[i] = (
                np.log(y - low),
                np.log(np.where(values > low, places.y[i] - low, np.nan)),
            )
            places.log_slope[i] = -places.y[i]
        found.routes[i] = Route.SMOOTH
        if len(rising := _rising(places.y[i])):
            (curve,) = over_draws(sample, [smoothed(y, bandwidth(y), rising)])
            self._record(found, i, Route.SMOOTH, curve, places, y.std())

    def _record(
        self, found: Estimates, i: int, route: Route, curve: Curve, places: Places, spread: float
    ) -> None:
        """Mass that was missed could lie anywhere, and is taken to be spread as the rest is."""
        inside = np.isfinite(places.y[i])
        back = np.searchsorted(_rising(places.y[i]), places.y[i, inside])
        small, large = self._missed(route)
        height = np.exp(curve.logs) * spread
        noise = (3.5 / self.fitted.inputs.sample.size / height) ** 0.5  # of a kernel density
        floor = np.fmin(noise, 1) / LARGEST_GAIN**0.5
        parts = curve.errors, small + curve.lost + PRECISION, np.fmin(0.4 * large / height, 1e9)
        errors = np.maximum(np.sqrt(sum(np.nan_to_num(part) ** 2 for part in parts)), floor)
        found.logs[i, inside] = curve.logs[back] + places.log_slope[i, inside]
        found.errors[i, inside], found.thin[i, inside] = errors[back], curve.thin[back]
        found.routes[i] = route

    def _missed(self, route: Route) -> tuple[float, float]:
        """The shares of the posterior that a route has not seen: those untold, and those told."""
        missed = [finding for finding in self.fitted.inputs.findings if "missed" in finding.figures]
        lost = 0.0
        if route == Route.POINTS and self.fitted.outcome is not None:
            missed = [finding for finding in missed if not is_covered(finding)]
            lost = self.fitted.outcome.measured.lost
        told = sum(finding.figures["share"] for finding in missed if finding.kind in MISSED)
        return lost + sum(finding.figures["share"] for finding in missed), told

    def findings(self, found: Estimates) -> list[Finding]:
        """Those on the draws, and those on single entries."""
        measured = bool((found.routes[self.varies] == Route.POINTS).all())
        smooth = found.routes == Route.SMOOTH
        labels = list(dict.fromkeys(self.layout.names[smooth].tolist()))
        own = [Finding(Kind.SMOOTHED, Effect.NOTE, {"labels": labels}, smooth)] if labels else []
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
