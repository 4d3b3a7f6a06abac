"""The log likelihood of each observation at a model's draws."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from arviz_cv.errors import ControlVariateError
from arviz_cv.model.absent import without_leaves
from arviz_cv.model.batched.graphs import density_terms
from arviz_cv.model.batched.joint import BatchedJoint
from arviz_cv.model.density import Compiled
from arviz_cv.model.expressions import evaluated
from arviz_cv.model.internals import CANNOT_FOLLOW, gaps_of
from arviz_cv.model.observations import Observed, observed, split_terms
from arviz_cv.sample.sample import Array
from arviz_cv.sources.batched import joint_of
from arviz_cv.sources.model import Evaluation
from arviz_cv.threads import LIBRARIES, quietly


class Likelihood(NamedTuple):
    """That of some observed variables, end to end."""

    logs: Array
    """(observation, draw), as the fit counts them."""
    variables: list[Observed]
    units: list[Array]
    """For each variable, in the shape of its entries or rows: which are observations."""
    joint: BatchedJoint | None
    """None if the graph cannot be followed, or if the observations depend on discrete variables."""
    terms: Array
    """The joint's term that each observation is."""
    coordinates: Array
    """The model's that the joint has."""

    @property
    def copies(self) -> Array:
        """How often the fit counts each observation."""
        return np.repeat([v.copies for v in self.variables], [own.sum() for own in self.units])


def observed_names(model: pm.Model, var_name: Any) -> list[str]:
    """All of them by default. PyMC renames a variable that has missing values."""
    every = [rv.name for rv in model.observed_RVs]
    if not every:
        raise ControlVariateError(
            "The model has no observed variable to leave out. A Potential does not count as one."
        )
    if var_name is None:
        return every
    for name in (var_name, f"{var_name}_observed"):
        if isinstance(var_name, str) and name in every:
            return [name]
    raise ControlVariateError(f"var_name is {var_name!r}. Choose among {every}, or leave it out.")


def likelihood(at: Evaluation, names: list[str], places: Array) -> Likelihood:
    """At some of the model's points."""
    model = at.compiled.model
    chosen = [i for i, rv in enumerate(model.observed_RVs) if rv.name in names]
    variables = [observed(model, model.observed_RVs[i], at.points.some([0])) for i in chosen]
    joint, coordinates = _without_imputed(at)
    if joint is None:
        with LIBRARIES, quietly():
            scored = split_terms(model)[0]
        every = evaluated(model, [scored[i] for i in chosen], at.points.some(places))
        shapes = [each.shape[1:] for each in every]
        logs = np.hstack([each.reshape(len(places), -1) for each in every]).T
        terms = np.arange(len(logs))
    else:
        own = len(joint.term_shapes) - len(model.observed_RVs) + np.array(chosen)
        starts = np.cumsum([0, *map(prod, joint.term_shapes)])
        shapes = [joint.term_shapes[i] for i in own]
        terms = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in own])
        logs = joint.values(at.points.x[places][:, coordinates].T)
    units, kept = zip(*map(_units, variables, shapes), strict=True)
    terms = terms[np.concatenate(kept)]
    return Likelihood(logs[terms], variables, list(units), joint, terms, coordinates)


def _units(variable: Observed, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Which units are observations, and which entries of a term of this shape.

    PyMC lays the term of a variable with gaps end to end, with or without the rows that are empty.
    """
    units = np.ones(shape, dtype=bool) if variable.present is None else variable.present
    return units, units.ravel() if units.size == prod(shape) else np.ones(prod(shape), dtype=bool)


def _without_imputed(at: Evaluation) -> tuple[BatchedJoint | None, Array]:
    """Missing values on which nothing depends integrate to 1, and are no group's effects."""
    whole = at.compiled.model
    gaps = (gaps_of(whole, rv) for rv in whole.observed_RVs)
    imputed = [f"{each.whole.name}_unobserved" for each in gaps if each and each.tied is None]
    leaves = {*at.discrete, *(name for name in imputed if without_leaves(whole, [name]))}
    coordinates = np.flatnonzero([variable.name not in leaves for variable in at.owners])
    if not leaves:
        return joint_of(at, pointwise=True), coordinates
    if (model := without_leaves(whole, leaves)) is None:
        return None, coordinates
    point = [at.some_points[0][value.name] for value in model.value_vars]
    try:
        with LIBRARIES, quietly():
            compiled = Compiled(model)
            compiled.first = {v.name: a for v, a in zip(model.value_vars, point, strict=True)}
            return BatchedJoint(
                density_terms(model, True), point, compiled.where_it_works
            ), coordinates
    except CANNOT_FOLLOW:
        return None, coordinates
