"""The marginal prior density of a variable's entries, at one value each."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.integration.model import linked
from arviz_cv.core.sliding.at_draws import over_draws
from arviz_cv.core.sliding.scales import Scales
from arviz_cv.core.sliding.slide import Space
from arviz_cv.core.threads import LIBRARIES, quietly
from arviz_cv.models import priors
from arviz_cv.models.batched.graphs import density_terms, expressions
from arviz_cv.models.batched.joint import BatchedJoint, BatchedQuantities
from arviz_cv.models.density import Compiled

DRAWS = 2000
FEWEST_DRAWS = 200
"""Of the prior, and of those that a narrowing transform has to leave."""


class Density(NamedTuple):
    """Arrays (value, entry)."""

    logs: Array
    errors: Array
    thin: Array
    """Where a few draws carry the mean."""


class Prior:
    """That of one variable, which may be a deterministic."""

    def __init__(self, model: pm.Model, variable: Any, name: str, seed: int) -> None:
        self.part = priors.prior_of(model, variable)
        self.variable = variable
        self.name = name
        if self.part.discrete_value_vars:
            raise self._unknown("it depends on a discrete variable")
        if priors.follows_data(model, self.part):
            raise self._unknown("it depends on an observed variable")
        self.potentials = priors.potentials_on(model, self.part)
        free = priors.prior_draws(self.part, name, DRAWS, seed)
        if len(next(iter(free.values()))) < FEWEST_DRAWS:
            free = priors.prior_draws(self.part, name, 20 * DRAWS, seed)
        ordered = [free[self.part.values_to_rvs[v].name][:DRAWS] for v in self.part.value_vars]
        count = len(ordered[0])
        if count < FEWEST_DRAWS:
            raise self._unknown("too few of its draws lie inside its transform's support")
        self.point = [a[0] for a in ordered]
        self.x = np.hstack([a.reshape(count, -1) for a in ordered]).T
        with LIBRARIES, quietly():
            graph = expressions(self.part, [*self.part.free_RVs, variable])
            self.quantities = BatchedQuantities(graph, self.point)
        self.place = self.quantities.places[-1]

    @property
    def draws(self) -> Array:
        """As (entry, draw)."""
        return linked(self.quantities, self.quantities(self.x))[self.place]

    def _unknown(self, reason: str) -> ControlVariateError:
        return ControlVariateError(
            f"The marginal prior of {self.name} is unknown: {reason}. Compare two models by "
            "log_evidence instead."
        )

    def at(self, entries: Array, values: Array) -> Density:
        """At values (value, entry). It is exact if the prior has no random parents."""
        if not priors.is_elementary(self.part, self.variable):
            return self._slid(entries, values)
        whole = np.tile(self.draws[:, 0], (len(values), 1))
        whole[:, entries] = values
        logs = priors.log_density(self.variable, whole.reshape(-1, *np.shape(self.point[0])))
        return Density(
            logs.reshape(whole.shape)[:, entries], 0 * values, np.zeros(values.shape, dtype=bool)
        )

    def _slid(self, entries: Array, values: Array) -> Density:
        compiled = Compiled(self.part)
        compiled.first = {v.name: a for v, a in zip(self.part.value_vars, self.point, strict=True)}
        try:
            with LIBRARIES, quietly():
                terms = density_terms(self.part)
                joint = BatchedJoint(terms, self.point, lambda x: compiled().anywhere(x))
        except ValueError as error:
            raise self._unknown(str(error)) from error
        score = joint.gradient(self.x)
        scales = Scales.of(self.quantities, self.x)
        sound = np.isfinite(score).all(0)
        x, score, movable = self.x[:, sound], score[:, sound], np.ones(len(score), dtype=bool)
        space = Space(
            x,
            score,
            lambda points, lines: joint.log_density(points),
            self.quantities,
            self.quantities.pattern,
            scales,
            movable,
        )
        targets = self.place.start + entries
        places = scales.places(targets, values.T)
        sample = Sample({"position": x.T[None]})
        found = np.empty((3, *values.shape))
        for i, target in enumerate(targets):
            rising, back = np.unique(places.y[i], return_inverse=True)
            if np.isnan(rising).any() or (lines := space.slid(target, x, rising)) is None:
                raise self._unknown("it cannot be slid to that value")
            (curve,) = over_draws(sample, [lines])
            found[..., i] = (
                curve.logs[back] + places.log_slope[i],
                curve.errors[back],
                curve.thin[back],
            )
        return Density(found[0], found[1], found[2] > 0)
