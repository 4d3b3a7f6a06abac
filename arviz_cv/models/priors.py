"""The part of a model's prior that a variable depends on."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.threads import LIBRARIES, quietly
from arviz_cv.models.absent import keeping
from arviz_cv.models.internals import default_transform
from arviz_cv.models.variables import Interpreted, unconstraining


def prior_of(model: pm.Model, variable: Any) -> pm.Model:
    """A model of only the free variables that it depends on, with no likelihood or potential.

    Where a deterministic takes an observed variable, as that of imputed data does, the data stand.
    """
    above = set(ancestors([variable], blockers=model.observed_RVs))
    prior = keeping(model, [rv for rv in model.free_RVs if rv in above], data=False)
    prior.rvs_to_values.update({rv: model.rvs_to_values[rv] for rv in model.observed_RVs})
    return prior


def follows_data(model: pm.Model, prior: pm.Model) -> bool:
    """Whether an observed variable is a parent of some of its free variables."""
    return bool(set(model.observed_RVs) & set(ancestors(prior.free_RVs)))


def potentials_on(model: pm.Model, prior: pm.Model) -> list[str]:
    """Those that depend on some of its variables."""
    return [p.name for p in model.potentials if set(prior.free_RVs) & set(ancestors([p]))]


def is_elementary(prior: pm.Model, variable: Any) -> bool:
    """Whether each entry's density is PyMC's own, with fixed parameters and its usual support."""
    if prior.free_RVs != [variable] or getattr(variable.owner.op, "ndim_supp", 1):
        return False
    transform = prior.rvs_to_transforms[variable]
    usual = default_transform(variable)
    return (
        transform is None
        or transform is usual
        or (type(transform) is type(usual) and not hasattr(usual, "args_fn"))
    )


def log_density(variable: Any, values: Array) -> Array:
    """Of an elementary variable, entry by entry, at each of some values."""
    with LIBRARIES, quietly(), np.errstate(all="ignore"):
        value = variable.type()
        function = Interpreted([value], [pm.logp(variable, value)])
        return np.array([function(np.array(each, value.dtype))[0] for each in values])


def _drawn(variables: list[Any], count: int, seed: int) -> list[Array]:
    """One variable with no parents is drawn in one call, which is far quicker."""
    if len(variables) == 1 and isinstance(variables[0].owner.op, RandomVariable):
        many = change_dist_size(variables[0], (count,), expand=True)
        return [pm.draw(many, random_seed=seed, mode="FAST_COMPILE")]
    return pm.draw(variables, count, random_seed=seed, mode="FAST_COMPILE")


def prior_draws(prior: pm.Model, name: str, count: int, seed: int) -> dict[str, Array]:
    """Of its variables on the unconstrained scale, as (draw, ...).

    A transform that narrows the support, as an ordering does, drops the draws that lie outside.
    """
    try:
        with LIBRARIES, quietly():
            draws = _drawn(prior.free_RVs, count, seed)
    except NotImplementedError as error:
        raise ControlVariateError(
            f"The prior of {name} is improper, or cannot be drawn from, so it has no density to "
            "compare. Give it, and all that it depends on, a proper prior."
        ) from error
    named = {rv.name: np.asarray(each) for rv, each in zip(prior.free_RVs, draws, strict=True)}
    free = unconstraining(prior)(named)
    inside = np.all([np.isfinite(a.reshape(count, -1)).all(1) for a in free.values()], axis=0)
    return {name: a[inside] for name, a in free.items()}
