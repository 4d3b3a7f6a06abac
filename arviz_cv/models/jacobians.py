"""The part of the log density that comes from the transforms."""

from contextlib import suppress

import numpy as np
import pymc as pm

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.threads import LIBRARIES
from arviz_cv.models.internals import in_plain_tensors
from arviz_cv.models.points import Points
from arviz_cv.models.variables import Interpreted, split_point


def log_jacobians(model: pm.Model, points: Points) -> Array:
    """What the transforms add to the log density at some points. It is 0 if that cannot be told."""
    terms = [
        transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs).sum()
        for rv in model.free_RVs
        if (transform := model.rvs_to_transforms[rv]) is not None
    ]
    found = np.zeros(len(points.x))
    with suppress(Exception), LIBRARIES:  # NumPy cannot run every graph
        function = Interpreted(
            *in_plain_tensors(model.value_vars, model.replace_rvs_by_values(terms))
        )
        for i, x in enumerate(points.x if terms else ()):
            point = split_point(x, points.shapes) | {k: v[i] for k, v in points.discrete.items()}
            found[i] = sum(
                function(*(np.asarray(point[v.name], v.dtype) for v in model.value_vars))
            )
    return found
