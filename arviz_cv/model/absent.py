"""Free variables that the posterior lacks: rebuilt from a deterministic, or else left out."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors

from arviz_cv.errors import ControlVariateError
from arviz_cv.model.variables import AtEachDraw


class Sampled(NamedTuple):
    """The part of a model that a posterior has draws of."""

    model: pm.Model
    read: list[Any]
    """The variables to read from the posterior."""
    rebuild: AtEachDraw
    """Adds the other free variables to draws of those."""
    left_out: list[str]
    """Free variables on which nothing else depends, as forecasts that were added later."""


def sampled_part(model: pm.Model, stored: Collection[Any]) -> Sampled:
    """For a posterior with the variables named in ``stored``."""
    held = [v for v in (*model.free_RVs, *model.deterministics) if v.name in stored]
    absent = [rv for rv in model.free_RVs if rv.name not in stored]
    solved = {rv: found for rv in absent if (found := _solved(model, rv, held, absent)) is not None}
    kept = [rv for rv in model.free_RVs if rv not in absent or rv in solved]
    needed = set(ancestors([*kept, *model.observed_RVs, *model.potentials]) if absent else ())
    lost = [rv for rv in absent if rv not in solved]
    if names := [rv.name for rv in lost if rv in needed or not kept]:
        bambi = any(name.endswith("_offset") for name in names)
        raise ControlVariateError(
            f"The free variables {names} of the model are not in the posterior, and cannot be "
            "rebuilt from it. Pass the model that was sampled, and keep all its free variables"
            + (" (in Bambi, fit with omit_offsets=False)" if bambi else "")
            + "."
        )
    used = set(ancestors(list(solved.values()), blockers=held))
    read = [v for v in held if v in model.free_RVs or v in used]
    rebuild = AtEachDraw(model, read, {rv.name: found for rv, found in solved.items()})
    return Sampled(keeping(model, kept) if lost else model, read, rebuild, [v.name for v in lost])


def _solved(model: pm.Model, rv: Any, held: Sequence[Any], absent: Sequence[Any]) -> Any:
    """``rv`` in terms of what is held, if some deterministic only scales and shifts it."""
    for deterministic in (v for v in held if v in model.deterministics):
        others = [v for v in held if v is not deterministic]
        if set(ancestors([deterministic], blockers=others)) & set(absent) != {rv}:
            continue
        here = value = deterministic
        while here is not rv and here.owner:
            op = getattr(here.owner.op, "scalar_op", here.owner.op)
            inputs = here.owner.inputs
            inner = [v for v in inputs if rv in ancestors([v], blockers=others)]
            if len(inner) != 1 or not isinstance(op, ViewOp | ps.Identity | ps.Add | ps.Mul):
                break
            for other in (v for v in inputs if v is not inner[0]):
                value = value - other if isinstance(op, ps.Add) else value / other
            here = inner[0]
        if here is rv and rv.type.broadcastable == deterministic.type.broadcastable:
            return value
    return None


def without_leaves(model: pm.Model, names: Collection[str]) -> pm.Model | None:
    """Without some free variables. None if anything else depends on them."""
    kept = [rv for rv in model.free_RVs if rv.name not in names]
    needed = set(ancestors([*kept, *model.observed_RVs, *model.potentials]))
    return (
        None
        if any(rv in needed for rv in set(model.free_RVs) - set(kept))
        else keeping(model, kept)
    )


def keeping(model: pm.Model, free: Sequence[Any], data: bool = True) -> pm.Model:
    """A model with only some of the free variables, and with the ``data`` and potentials or not."""
    part = pm.Model(model=None, check_bounds=model.check_bounds)
    for rv in (*free, *(model.observed_RVs if data else ())):
        transform = model.rvs_to_transforms.get(rv)
        value = model.rvs_to_values[rv]
        (part.free_RVs if rv in free else part.observed_RVs).append(rv)
        part.rvs_to_values[rv] = value
        part.values_to_rvs[value] = rv
        part.rvs_to_transforms[rv] = transform
    part.potentials.extend(model.potentials if data else ())
    part.named_vars.update(model.named_vars)
    part.named_vars_to_dims.update(model.named_vars_to_dims)
    return part
