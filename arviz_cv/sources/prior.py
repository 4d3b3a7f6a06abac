"""The marginal prior density of a variable's entries, at one value each."""

from typing import Any, NamedTuple

import numpy as np

from arviz_cv.conditional.integrals import linked
from arviz_cv.errors import ControlVariateError
from arviz_cv.model import priors
from arviz_cv.model.batched.graphs import density_terms, expressions
from arviz_cv.model.batched.joint import BatchedJoint, BatchedQuantities
from arviz_cv.model.density import Compiled
from arviz_cv.model.internals import CANNOT_FOLLOW
from arviz_cv.model.normalisation import Doubt
from arviz_cv.model.variables import describe
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sliding.angles import Angles
from arviz_cv.sliding.at_draws import over_draws
from arviz_cv.sliding.scales import Scales
from arviz_cv.sliding.slide import Space
from arviz_cv.sources.model import Evaluation
from arviz_cv.threads import LIBRARIES, quietly

DRAWS = 2000


class PriorDensity(NamedTuple):
    """Arrays (value, entry)."""

    logs: Array
    errors: Array
    thin: Array
    """Where a few draws carry the mean."""


class Prior:
    """That of one variable, which may be a deterministic."""

    def __init__(self, at: Evaluation, variable: Any, name: str, seed: int) -> None:
        model = at.compiled.model
        self.variable = variable
        self.name = name
        points = at.some_points
        self.known = priors.prior_of(model, variable, points)
        self.part = self.known.model
        if self.part.discrete_value_vars:
            raise self._unknown("it depends on a discrete variable")
        if priors.follows_data(model, self.part):
            raise self._unknown("it depends on an observed variable")
        if any(term.doubt == Doubt.IMPROPER for term in self.known.terms.values()):
            raise ControlVariateError(
                f"The prior of {name} is improper, so it has no density to compare. Give it, and "
                "all that it depends on, a proper prior."
            )
        self.potentials = priors.potentials_on(model, self.part)
        values, self.failed = priors.prior_draws(self.known, points[0], DRAWS, seed)
        self.point = [a[0] for a in values]
        self.x = np.hstack([a.reshape(len(a), -1) for a in values]).T
        circular = [describe(model, model.values_to_rvs[v]).circular for v in self.part.value_vars]
        self.angles = Angles(np.flatnonzero(np.repeat(circular, [a.size for a in self.point])))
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

    def at(self, entries: Array, values: Array) -> PriorDensity:
        """At values (value, entry). It is exact if the prior has no random parents."""
        if not priors.is_elementary(self.known, self.variable):
            return self._slid(entries, values)
        whole = np.tile(self.draws[:, 0], (len(values), 1))
        whole[:, entries] = values
        shaped = whole.reshape(-1, *np.shape(self.point[0]))
        logs = priors.log_density(self.known, self.variable, shaped)
        return PriorDensity(
            logs.reshape(whole.shape)[:, entries], 0 * values, np.zeros(values.shape, dtype=bool)
        )

    def _slid(self, entries: Array, values: Array) -> PriorDensity:
        compiled = Compiled(self.part)
        compiled.first = {v.name: a for v, a in zip(self.part.value_vars, self.point, strict=True)}
        try:
            with LIBRARIES, quietly():
                terms = density_terms(self.part)
                joint = BatchedJoint(terms, self.point, compiled.where_it_works)
        except CANNOT_FOLLOW as error:
            raise self._unknown(str(error)) from error
        score = joint.gradient(self.x)
        scales = Scales.of(self.quantities, self.x, self.angles)
        sound = np.isfinite(score).all(0)
        space = Space.of(self.x[:, sound], score[:, sound], joint.log_density, scales, self.angles)
        x = space.x
        targets = self.place.start + entries
        places = scales.places(targets, values.T)
        sample = Sample({"position": x.T[None]})
        found = np.empty((3, *values.shape))
        for i, target in enumerate(targets):
            rising, back = np.unique(places.y[i], return_inverse=True)
            if np.isnan(rising).any() or (lines := space.slid(target, x, rising)) is None:
                raise self._unknown(
                    "an entry cannot be slid to that value, though coords= may choose others"
                )
            (curve,) = over_draws(sample, [lines])
            found[..., i] = (
                curve.logs[back] + places.log_slope[i],
                curve.errors[back],
                curve.thin[back],
            )
        return PriorDensity(found[0], found[1], found[2] > 0)
