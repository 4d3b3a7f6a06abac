"""The part of a model's prior that bears on a variable, and draws from it as it is sampled.

The prior is the density that PyMC has without the likelihood. A child whose term integrates to a
constant leaves its parents' margin alone. Any other child changes it, and is part of their prior.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from arviz_cv.model.absent import keeping
from arviz_cv.model.internals import default_transform
from arviz_cv.model.normalisation import Doubt, Point, Term, examine
from arviz_cv.model.variables import AtEachDraw, Interpreted, unconstraining
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES, quietly

FEWEST_DRAWS = 200
"""Of those that a narrowing transform has to leave."""
TUNING = 700


class Part(NamedTuple):
    """A model of some free variables, with no likelihood or potential."""

    model: pm.Model
    terms: dict[Any, Term]
    """What is known of the integral of each."""
    improper: list[str]
    """Children that are left out, although their integral may depend on these."""


class PriorDraws(NamedTuple):
    """Of the value variables, as (draw, ...)."""

    values: list[Array]
    failed: float = 0.0
    """If NUTS made them, the share of its trajectories that diverged or did not end."""


def prior_of(model: pm.Model, variable: Any, points: Sequence[Point]) -> Part:
    """``points`` are some draws of all the model's value variables.

    Where a deterministic takes an observed variable, as that of imputed data does, the data stand.
    """
    above = {v: set(ancestors([v], model.observed_RVs)) for v in (variable, *model.free_RVs)}
    kept = above[variable] & set(model.free_RVs)
    terms = dict[Any, Term]()
    while new := [rv for rv in model.free_RVs if rv not in terms and above[rv] & kept]:
        for rv in new:
            terms[rv] = examine(model, rv, points)
            if terms[rv].doubt in (Doubt.NARROWED, Doubt.UNNORMALISED, Doubt.UNKNOWN):
                kept |= above[rv] & set(model.free_RVs)
    prior = keeping(model, [rv for rv in model.free_RVs if rv in kept], data=False)
    prior.rvs_to_values.update({rv: model.rvs_to_values[rv] for rv in model.observed_RVs})
    improper = [rv.name for rv in terms if rv not in kept and terms[rv].doubt == Doubt.IMPROPER]
    return Part(prior, {rv: terms[rv] for rv in prior.free_RVs}, improper)


def follows_data(model: pm.Model, prior: pm.Model) -> bool:
    """Whether an observed variable is a parent of some of its free variables."""
    return bool(set(model.observed_RVs) & set(ancestors(prior.free_RVs)))


def potentials_on(model: pm.Model, prior: pm.Model) -> list[str]:
    """Those that depend on some of its variables."""
    return [p.name for p in model.potentials if set(prior.free_RVs) & set(ancestors([p]))]


def is_elementary(prior: Part, variable: Any) -> bool:
    """Whether each entry has a density of its own, with fixed parameters and its usual support."""
    if prior.model.free_RVs != [variable] or getattr(variable.owner.op, "ndim_supp", 1):
        return False
    transform = prior.model.rvs_to_transforms[variable]
    usual = default_transform(variable)
    return prior.terms[variable].doubt is None and (
        transform is None
        or transform is usual
        or (type(transform) is type(usual) and not hasattr(usual, "args_fn"))
    )


def log_density(prior: Part, variable: Any, values: Array) -> Array:
    """Of an elementary variable, entry by entry, at each of some values."""
    constant = prior.terms[variable].own
    with LIBRARIES, quietly(), np.errstate(all="ignore"):
        value = variable.type()
        function = Interpreted([value], [pm.logp(variable, value)])
        logs = np.array([function(np.array(each, value.dtype))[0] for each in values])
    return logs if constant is None else logs - constant


def _drawn(variables: list[Any], count: int, seed: int) -> list[Array]:
    """One variable with no parents is drawn in one call, which is far quicker."""
    if len(variables) == 1 and isinstance(variables[0].owner.op, RandomVariable):
        many = change_dist_size(variables[0], (count,), expand=True)
        return [pm.draw(many, random_seed=seed, mode="FAST_COMPILE")]
    return pm.draw(variables, count, random_seed=seed, mode="FAST_COMPILE")


def prior_draws(prior: Part, start: Point, count: int, seed: int) -> PriorDraws:
    """Forward, if PyMC wrote each density and a transform at most narrows it. Otherwise by NUTS.

    That begins at ``start``.
    """
    doubts = {term.doubt for term in prior.terms.values()}
    written = any(term.own is not None for term in prior.terms.values())
    if doubts <= {None, Doubt.LKJ, Doubt.NARROWED} and not written:
        for tries in (count, 20 * count):
            try:
                found = _forward(prior.model, tries, seed)
            except NotImplementedError:
                break
            if len(found[0]) >= FEWEST_DRAWS:
                return PriorDraws([each[:count] for each in found])
            if len(found[0]) < FEWEST_DRAWS / 20:
                break
    return _by_nuts(prior.model, start, count, seed)


def _forward(prior: pm.Model, count: int, seed: int) -> list[Array]:
    """Without the draws that the transforms cannot reach, as those that are not in order."""
    with LIBRARIES, quietly():
        draws = _drawn(prior.free_RVs, count, seed)
    named = {rv.name: np.asarray(each) for rv, each in zip(prior.free_RVs, draws, strict=True)}
    free = unconstraining(prior)(named)
    there_and_back = {
        rv.name: transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
        for rv in prior.free_RVs
        if (transform := prior.rvs_to_transforms[rv]) is not None
    }
    back = AtEachDraw(prior, prior.free_RVs, there_and_back)(named)
    inside = np.ones(count, dtype=bool)
    for name, own in named.items():
        same = np.isclose(back[name], own, 1e-4, 1e-4 * np.median(np.abs(own)))
        inside &= same.reshape(count, -1).all(1) & np.isfinite(free[name]).reshape(count, -1).all(1)
    return [free[prior.values_to_rvs[value].name][inside] for value in prior.value_vars]


def _by_nuts(prior: pm.Model, start: Point, count: int, seed: int) -> PriorDraws:
    point = {v.name: np.asarray(start[v.name], v.dtype) for v in prior.value_vars}
    points = []
    failed = 0
    with LIBRARIES, quietly(), np.errstate(all="ignore"), prior:
        step = pm.NUTS(initial_point=point, target_accept=0.9, max_treedepth=8, rng=seed)
        for i in range(-TUNING, count):
            if i == 0:
                step.stop_tuning()
                failed = 0
            point, (stats,) = step.step(point)
            points.append(point)
            failed += bool(stats["diverging"] or stats["reached_max_treedepth"])
    values = [np.array([each[v.name] for each in points[TUNING:]]) for v in prior.value_vars]
    return PriorDraws(values, failed / count)
