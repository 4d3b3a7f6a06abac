"""A model's batched density and targets, made once and kept beside its compiled density."""

import pickle
from collections.abc import Sequence
from copy import copy
from hashlib import sha256
from typing import Any

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from arviz_cv.core.draws.sample import Array
from arviz_cv.models.batched.graphs import density_terms, expressions
from arviz_cv.models.batched.joint import BatchedJoint, BatchedQuantities
from arviz_cv.models.density import Density
from arviz_cv.models.intercepts import Shift


def batched(
    model: pm.Model,
    density: Density,
    point: Sequence[Array],
    derived: Sequence[Any],
    shifts: Sequence[Shift],
) -> tuple[BatchedJoint, BatchedQuantities]:
    """The targets are the free variables, some deterministics, and Bambi's stored intercepts."""
    terms = density.remembered("terms", None, lambda: density_terms(model))
    key = list(derived), [shift.means.tobytes() for shift in shifts]

    def variables() -> list[Any]:
        return [*model.free_RVs, *derived, *(shift.stored(model) for shift in shifts)]

    targets = density.remembered("targets", key, lambda: expressions(model, variables()))
    data = _digest([*terms.terms, *terms.gradient, *targets.values])
    joint = density.remembered("joint", data, lambda: BatchedJoint(terms, point, density.anywhere))
    made = density.remembered("quantities", (key, data), lambda: BatchedQuantities(targets, point))
    return joint, copy(made)


def _digest(graph: Sequence[Any]) -> bytes:
    """Of the data that ``pm.set_data`` can change, which a program holds as constants."""
    digest = sha256()
    for variable in ancestors(graph):
        if isinstance(variable, SharedVariable):
            digest.update(pickle.dumps(variable.get_value(borrow=True)))
    return digest.digest()
