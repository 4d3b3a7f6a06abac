"""Models whose density does not integrate to their evidence."""

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.models.internals import has_own_transform, has_wrong_lkj_constant, minibatches

_IMPROPER = ("flat", "half_flat", "icar")


def check_normalised(model: pm.Model) -> list[Finding]:
    """Refuse a model that has no evidence, and name what may shift it by a constant."""
    if minibatches(model):
        raise ControlVariateError(
            "The model uses pm.Minibatch, so its density is random and has no integral. Pass the "
            "same model built on all the data."
        )
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise ControlVariateError(
            f"{discrete} are discrete, and bridge sampling needs a density. Sum them out, as "
            "pm.Mixture does, and sample again."
        )
    causes = {
        Kind.IMPROPER: [rv for rv in model.free_RVs if _is_improper(model, rv)],
        Kind.LKJ_CONSTANT: [rv for rv in model.free_RVs if has_wrong_lkj_constant(rv)],
        Kind.POTENTIAL: model.potentials,
        Kind.UNNORMALISED: [rv for rv in model.free_RVs if has_own_transform(model, rv)],
    }
    return [
        Finding(kind, Effect.NOTE, {"names": ", ".join(v.name for v in found)})
        for kind, found in causes.items()
        if found
    ]


def _is_improper(model: pm.Model, rv: Variable) -> bool:
    inner = ancestors([rv], blockers=[other for other in model.basic_RVs if other is not rv])
    own = [v.owner for v in inner if v.owner and (v is rv or v not in model.basic_RVs)]
    return any(getattr(node.op, "name", None) in _IMPROPER for node in own)
