"""Densities from the importance sample, which cover a neck that the draws miss.

A function of the hyperparameters is slid among the hyperparameters, with the latent variables
integrated out at every node. A latent variable that is exactly normal given the hyperparameters has
a density in closed form. Any other latent variable is slid with the hyperparameters held.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from arviz_cv.conditional.integrals import Conditional, Quantities, of_hypers_alone
from arviz_cv.importance import fields
from arviz_cv.importance.points import Points, chunks
from arviz_cv.importance.proposal import Margins
from arviz_cv.importance.regression import Regression
from arviz_cv.sample.resampling import systematic
from arviz_cv.sample.sample import Array
from arviz_cv.sliding.curves import Curve
from arviz_cv.sliding.lines import Conditionals
from arviz_cv.sliding.slide import Space

NO_WEIGHT = 1e-7
"""A point with less than this share of the mean weight is not slid."""


@dataclass(frozen=True)
class _Common:
    """A generator whose numbers depend only on the line, so that log π is smooth along each."""

    rng: np.random.Generator
    lines: Array

    def random(self, shape: tuple[int, ...]) -> Array:
        return self.rng.spawn(1)[0].random(self._table(shape)).T[..., self.lines]

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        return self.rng.spawn(1)[0].standard_normal(self._table(shape)).T[..., self.lines]

    def _table(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The lines come first, so that a longer table starts with a shorter one."""
        return self.lines.max() + 1, *shape[-2::-1]


@dataclass(frozen=True)
class AtPoints:
    """Some points, and the ``space`` of the draws."""

    conditional: Conditional
    points: Points
    margins: Margins
    space: Space
    seed: int

    @property
    def quantities(self) -> Quantities:
        """The targets."""
        return self.space.scales.quantities

    @cached_property
    def of_hypers(self) -> Array:
        """Which targets depend on the hyperparameters alone."""
        return of_hypers_alone(self.quantities, self.conditional.hypers)

    @cached_property
    def _fit(self) -> Regression:
        return fields.regression(self.points.hypers(self.margins), fields.NARROW)

    @cached_property
    def _used(self) -> Array:
        return np.flatnonzero(self.points.weights > NO_WEIGHT)

    def quantiles(self, targets: Array, probabilities: Array) -> Array:
        """The weighted points' own, (probability, target)."""
        found = self.points.integrals
        values = found.whole.values[targets, 0][:, self._used]
        weights = (self.points.weights * found.whole.shares[0])[self._used]
        return np.quantile(values, probabilities, axis=1, weights=weights, method="inverted_cdf")

    def _weights(self, log_mass: Array) -> Array:
        """Those of the points that are used, with other unbiased estimates of their masses."""
        change = log_mass - self.points.integrals.log_mass[self._used]
        return self.points.weights[self._used] * np.exp(np.nan_to_num(change))

    def _log_mass(self, t: Array, lines: Array) -> Array:
        flat = t.reshape(len(t), -1)
        each = np.repeat(lines, t.shape[2])
        found = np.empty(len(each))
        for some in chunks(self.conditional, len(each)):
            common: Any = _Common(np.random.default_rng(self.seed), each[some])
            found[some] = self.conditional.log_mass(flat[:, some], common)
        return found.reshape(t.shape[1:])

    def _eta(self, t: Array) -> Array:
        x = np.empty((len(self.space.x), *t.shape[1:]))
        x.T[:] = self.space.x[:, 0]
        x[self.conditional.hypers] = t
        return self.quantities(x)

    @cached_property
    def _among_hypers(self) -> tuple[Space, Array]:
        hypers = self.conditional.hypers
        typical = systematic(self.points.weights, 2000)
        t = self.points.t[:, typical]
        score = self.points.integrals.score[:, typical]
        pattern = self.space.pattern[:, hypers]
        movable = np.ones(len(hypers), dtype=bool)
        space = Space(t, score, self._log_mass, self._eta, pattern, self.space.scales, movable, 2)
        own = self._log_mass(self.points.t[:, self._used, None], np.arange(len(self._used)))
        return space, self._weights(own[:, 0])

    def hyper(self, target: int, places: Array) -> Curve | None:
        """Of a function of the hyperparameters."""
        space, weights = self._among_hypers
        return self._averaged(space.slid(target, self.points.t[:, self._used], places), weights)

    def normal_effect(self, target: int, places: Array) -> Curve | None:
        """None unless the target's y is exactly normal given the hyperparameters."""
        eta, level, sd, y, departure = (a[target, self._used] for a in self.points.integrals.slices)
        weights = self.points.weights[self._used]
        scales = self.space.scales
        misfit = np.abs(departure) + np.abs((eta - level) / sd - y)
        bent = np.isfinite(scales.support[target]).any()
        if bent or not (self.conditional.complete and misfit @ weights < 1e-5 * weights.sum()):
            return None
        logs = -(((places - level[:, None]) / sd[:, None]) ** 2) / 2
        logs -= np.log(np.sqrt(2 * np.pi) * sd[:, None])
        shift = (logs + np.log(weights)[:, None]).max(0)
        exact = Conditionals(np.exp(logs - shift), shift, np.zeros((0, *logs.shape)), 0 * sd)
        return self._averaged(exact, weights)

    @cached_property
    def _whole_points(self) -> tuple[Space, Array, Array]:
        rng = np.random.default_rng(self.seed)
        t = self.points.t[:, self._used]
        own = self.conditional
        uniforms = rng.random((own.uniforms, 1, t.shape[1]))
        drawn = [own.drawn(t[:, i], uniforms[..., i], rng) for i in chunks(own, t.shape[1])]
        x = np.concatenate([each.x[:, 0] for each in drawn], axis=1)
        log_mass = np.concatenate([each.logs[0] for each in drawn])
        hypers = np.isin(np.arange(len(x)), self.conditional.hypers)
        return self.space.holding(hypers), x, self._weights(log_mass)

    def effect(self, target: int, places: Array) -> Curve | None:
        """Of any other target."""
        space, x, weights = self._whole_points
        return self._averaged(space.slid(target, x, places), weights)

    def _averaged(self, found: Conditionals | None, weights: Array) -> Curve | None:
        if found is None:
            return None
        shares = weights / weights.sum()
        plain = shares @ found.densities
        weighted = np.zeros((len(plain), len(self.points.weights)))
        weighted[:, self._used] = (found.densities - plain).T * weights
        change, error = self._fit.of_weighted(weighted)
        return Curve.of(found, shares, plain + change, error)
