"""Expressions in a model's value variables, evaluated at some points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from arviz_cv.model.internals import in_plain_tensors
from arviz_cv.model.points import Positions
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES, quietly

WORTH_COMPILING = 1000
"""At fewer points than this, running the graph in Python is the quicker."""


def evaluated(model: pm.Model, expressions: Sequence[Any], points: Positions) -> list[Array]:
    """Each as (point, ...). Any of the model's random variables in them stand for their values."""
    mode = None if len(points.x) > WORTH_COMPILING else "FAST_COMPILE"
    with LIBRARIES, quietly(), np.errstate(all="ignore"), model:
        graph = in_plain_tensors(model.value_vars, model.replace_rvs_by_values(list(expressions)))
        function = pm.compile(*graph, mode=mode, on_unused_input="ignore")
        found = [
            function(*(np.array(point[v.name], v.dtype) for v in model.value_vars))
            for point in points.named()
        ]
    return [np.array(each) for each in zip(*found, strict=True)]


def log_jacobians(model: pm.Model, points: Positions) -> Array:
    """What the transforms add to the log density."""
    terms = [
        transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs).sum()
        for rv in model.free_RVs
        if (transform := model.rvs_to_transforms[rv]) is not None
    ]
    return sum(evaluated(model, terms, points) if terms else [], np.zeros(len(points.x)))


def of_a_group(whole: pm.Model, model: pm.Model, group: str) -> dict[str, Any]:
    """What some group of a trace may hold. ``model`` is the sampled part of the ``whole`` one."""
    if group not in ("log_likelihood", "log_prior"):
        return {v.name: v for v in (*whole.deterministics, *model.value_vars, *model.free_RVs)}
    variables = model.observed_RVs if group == "log_likelihood" else model.free_RVs
    with LIBRARIES, quietly():
        logs = model.logp(variables, jacobian=False, sum=False)
    return {rv.name: log for rv, log in zip(variables, logs, strict=True)}
