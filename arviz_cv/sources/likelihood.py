"""The log likelihood of each observation at a model's draws."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.threads import LIBRARIES, quietly
from arviz_cv.models.absent import without_leaves
from arviz_cv.models.batched.graphs import density_terms
from arviz_cv.models.batched.joint import BatchedJoint
from arviz_cv.models.variables import split_point
from arviz_cv.sources.batched import joint_of
from arviz_cv.sources.model import Evaluation


class Likelihood(NamedTuple):
    """That of some observed variables, end to end."""

    logs: Array
    """(observation, draw)"""
    shapes: dict[str, tuple[int, ...]]
    joint: BatchedJoint | None
    """None if the graph cannot be followed, or if the observations depend on discrete variables."""
    terms: Array
    """The joint's term that each observation is."""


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
    joint = _without_imputed(at) if at.discrete else joint_of(at, pointwise=True)
    if joint is None or joint.looped:
        logs = _compiled(at, names, places)
        shapes = {name: each.shape[1:] for name, each in zip(names, logs, strict=True)}
        flat = np.hstack([each.reshape(len(places), -1) for each in logs]).T
        return Likelihood(flat, shapes, None, np.empty(0, dtype=int))
    ends = np.cumsum([prod(shape) for shape in joint.term_shapes])
    first = len(ends) - len(model.observed_RVs)
    own = {rv.name: first + i for i, rv in enumerate(model.observed_RVs) if rv.name in names}
    shapes = {name: joint.term_shapes[i] for name, i in own.items()}
    terms = np.concatenate([np.arange(ends[i] - prod(shapes[k]), ends[i]) for k, i in own.items()])
    return Likelihood(joint.values(at.points.x[places].T)[terms], shapes, joint, terms)


def _without_imputed(at: Evaluation) -> BatchedJoint | None:
    """Missing counts are discrete variables on which nothing depends, so they sum to 1."""
    model = without_leaves(at.compiled.model, at.discrete)
    if model is None:
        return None
    point = list(split_point(at.points.x[0], at.points.shapes).values())
    try:
        with LIBRARIES, quietly():
            return BatchedJoint(density_terms(model, True), point, at.anywhere)
    except Exception:  # PyTensor has many operations, and its rewrites fail in many ways
        return None


def _compiled(at: Evaluation, names: list[str], places: Array) -> list[Array]:
    model = at.compiled.model
    points = at.points.some(places)
    observed = [rv for rv in model.observed_RVs if rv.name in names]
    with LIBRARIES, quietly():
        logs = [getattr(log, "values", log) for log in model.logp(observed, sum=False)]
        function = pm.compile(model.value_vars, logs, on_unused_input="ignore")
        found = []
        for i, x in enumerate(points.x):
            point = split_point(x, points.shapes) | {k: v[i] for k, v in points.discrete.items()}
            found.append(function(*(np.array(point[v.name], v.dtype) for v in model.value_vars)))
    return [np.array(each, dtype=float) for each in zip(*found, strict=True)]
