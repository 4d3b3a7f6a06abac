"""A model's batched density and targets, made once and kept beside its compiled density."""

import pickle
from collections.abc import Sequence
from copy import copy
from hashlib import sha256
from typing import Any

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from arviz_cv.model.batched.graphs import density_terms, expressions
from arviz_cv.model.batched.joint import BatchedJoint, BatchedQuantities
from arviz_cv.model.density import Density
from arviz_cv.model.intercepts import Shift
from arviz_cv.sample.sample import Array


def batched_joint(
    model: pm.Model, density: Density, point: Sequence[Array], pointwise: bool = False
) -> BatchedJoint:
    """If it is ``pointwise``, its last terms are the log likelihoods of the observed variables."""
    data = _digest([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    return density.remembered(
        f"joint {pointwise}",
        data,
        lambda: BatchedJoint(
            density_terms(model, pointwise), point, density.target().where_it_works
        ),
    )


def target_variables(model: pm.Model, derived: Sequence[Any], shifts: Sequence[Shift]) -> list[Any]:
    """The free variables, some deterministics, and Bambi's stored intercepts."""
    return [*model.free_RVs, *derived, *(shift.stored(model) for shift in shifts)]


def batched_targets(
    model: pm.Model,
    density: Density,
    point: Sequence[Array],
    derived: Sequence[Any],
    shifts: Sequence[Shift],
) -> BatchedQuantities:
    """Those of `target_variables`."""
    key = list(derived), [shift.means.tobytes() for shift in shifts]
    targets = density.remembered(
        "targets", key, lambda: expressions(model, target_variables(model, derived, shifts))
    )
    key_and_data = key, _digest(targets.values)
    return copy(
        density.remembered("quantities", key_and_data, lambda: BatchedQuantities(targets, point))
    )


def _digest(graph: Sequence[Any]) -> bytes:
    """Of the data that ``pm.set_data`` can change, which a program holds as constants."""
    digest = sha256()
    for variable in ancestors(graph):
        if isinstance(variable, SharedVariable) and hasattr(variable.type, "dtype"):
            digest.update(pickle.dumps(variable.get_value(borrow=True)))
    return digest.digest()
