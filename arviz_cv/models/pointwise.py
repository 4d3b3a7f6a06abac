"""A model's deterministics and log likelihoods, at values of its free variables."""

from collections.abc import Collection
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np
import pymc as pm

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.threads import LIBRARIES, quietly
from arviz_cv.models.internals import CANNOT_FOLLOW, in_plain_tensors
from arviz_cv.models.variables import Interpreted, split_point, unconstraining


def named_expressions(model: pm.Model, sampled: pm.Model, group: str) -> dict[str, Any]:
    """What some group of a trace may hold, in terms of the value variables of the sampled part."""
    with LIBRARIES, quietly():
        if group in ("log_likelihood", "log_prior"):
            variables = sampled.observed_RVs if group == "log_likelihood" else sampled.free_RVs
            logs = sampled.logp(variables, jacobian=False, sum=False)
            return {rv.name: log for rv, log in zip(variables, logs, strict=True)}
        derived = sampled.replace_rvs_by_values(list(model.deterministics))
    names = [variable.name for variable in model.deterministics]
    return dict(zip(names, derived, strict=True)) | {v.name: v for v in sampled.value_vars}


def evaluated(
    model: pm.Model, sampled: pm.Model, group: str, names: Collection[str], values: Array
) -> dict[str, Array]:
    """Those of some variables that the model can give, as (draw, ...).

    Each row of ``values`` starts with the entries of the free variables, on their own scales.
    """
    with LIBRARIES, quietly():
        every = sampled.eval_rv_shapes()
    shapes = {rv.name: tuple(every[rv.name]) for rv in sampled.free_RVs}
    if sum(map(prod, shapes.values())) > values.shape[1]:
        return {}
    points = [split_point(row, shapes) for row in values]
    free = unconstraining(sampled)({k: np.array([p[k] for p in points]) for k in shapes})
    arrays = [free[sampled.values_to_rvs[value].name] for value in sampled.value_vars]
    found = {}
    for name, expression in named_expressions(model, sampled, group).items():
        if name in names:
            with suppress(*CANNOT_FOLLOW), LIBRARIES, quietly(), np.errstate(all="ignore"):
                function = Interpreted(*in_plain_tensors(sampled.value_vars, [expression]))
                found[name] = np.array([function(*each)[0] for each in zip(*arrays, strict=True)])
    return found
