"""A model's data beside those that were sampled, and a copy of the model that has those."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import graph_replace
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from arviz_cv.model.internals import with_variables
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES

_COPIES: "WeakKeyDictionary[pm.Model, tuple[Any, pm.Model]]" = WeakKeyDictionary()
"""Each model's last copy, and what it was made from, so that it is compiled only once."""


def _containers(model: pm.Model, users: Sequence[Any]) -> dict[str, Any]:
    """The data that some variables depend on, by the names under which a trace stores them."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    used = set(ancestors([*users, *observed.values()]))
    for name, value in observed.items():  # PyMC may have cast a container to the variable's type
        if type(getattr(value.owner and value.owner.op, "scalar_op", None)).__name__ == "Cast":
            observed[name] = value.owner.inputs[0]
    named = {name: v for name, v in model.named_vars.items() if v in used} | observed
    return {name: v for name, v in named.items() if isinstance(v, SharedVariable | Constant)}


def _held(container: Any) -> Array:
    return np.asarray(container.data if isinstance(container, Constant) else container.get_value())


def _like(container: Any, stored: Array) -> Array:
    """ArviZ stores a scalar as a vector of one."""
    scalar = container.ndim == 0 and stored.size == 1
    return (stored.reshape(()) if scalar else stored).astype(container.dtype)


def _same_numbers(now: Array, then: Array) -> bool:
    if now.dtype.kind not in "biuf" or then.dtype.kind not in "biuf":
        return True
    slack = 1e-6 if np.float32 in (now.dtype, then.dtype) else 1e-13
    now, then = (a.astype(float).ravel() for a in (now, then))
    return now.size == then.size and np.allclose(now, then, slack, atol=0, equal_nan=True)


def changed_data(model: pm.Model, stored: Mapping[str, Array]) -> dict[str, Array]:
    """Its data that enter the log density and are not what the trace stored."""
    named = _containers(model, [*model.basic_RVs, *model.potentials])
    held = {name: _held(named[name]) for name in sorted(stored.keys() & named.keys())}
    return {name: now for name, now in held.items() if not _same_numbers(now, stored[name])}


def with_data(
    model: pm.Model, stored: Mapping[str, Array], labels: Mapping[str, Sequence[Any]]
) -> pm.Model:
    """A copy in which ``pm.set_data`` is undone, or the model itself if there is nothing to undo.

    ``labels`` holds those of the dimensions as they were sampled.
    """
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    named = _containers(model, variables)
    values = {
        container: _like(container, stored[name])
        for name, container in named.items()
        if isinstance(container, SharedVariable)
        and name in stored
        and container.ndim == _like(container, stored[name]).ndim
        and not _same_numbers(_held(container), stored[name])
    }
    if not values:
        return model
    dims = {dim for name in named for dim in model.named_vars_to_dims.get(name, ())}
    labels = {dim: tuple(own) for dim, own in labels.items() if dim in dims}
    for dim, own in labels.items():
        if isinstance(length := model.dim_lengths[dim], SharedVariable):
            values[length] = np.array(len(own), length.dtype)
    key = variables, labels, [(k, v.shape, v.tobytes()) for k, v in values.items()]
    with LIBRARIES:
        if _COPIES.get(model, (None,))[0] != key:
            _COPIES[model] = key, _copied(model, values, labels)
        return _COPIES[model][1]


def _copied(
    model: pm.Model, values: Mapping[Any, Array], labels: Mapping[str, Sequence[Any]]
) -> pm.Model:
    containers = {old: copy.deepcopy(old) for old in values}
    for old, new in containers.items():
        new.set_value(values[old])
    every = [*model.named_vars.values(), *model.rvs_to_values.values()]
    every = [v for v in dict.fromkeys(every) if v not in containers]
    replaced = dict(zip(every, graph_replace(every, containers, strict=False), strict=True))
    return with_variables(model, replaced | containers, labels)
