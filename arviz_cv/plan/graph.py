"""What a model's graph adds to its gradient, as the Plan needs it."""

import numpy as np
import xarray as xr

from arviz_cv.conditional.choice import Variable, conditionals
from arviz_cv.conditional.integrals import Conditional, Quantities
from arviz_cv.importance.integration import Draws, ModelMoments, refined
from arviz_cv.plan.planner import Graph
from arviz_cv.sample.sample import Array
from arviz_cv.sources.batched import ModelTargets, joint_of, targets_of
from arviz_cv.sources.model import Evaluation
from arviz_cv.store.container import pareto_k

WILD_WEIGHTS = 0.7
"""Published. ArviZ's limit on Pareto's k, beyond which importance sampling fails."""


def variables_of(at: Evaluation) -> list[Variable]:
    """The continuous free variables."""
    owners = np.array([variable.name for variable in at.owners])
    return [
        Variable(np.flatnonzero(owners == v.name), v.value_name != v.name)
        for v in dict.fromkeys(at.owners)
    ]


def graph_of(
    at: Evaluation, posterior: xr.Dataset, gradients: float
) -> tuple[Graph, ModelTargets] | str:
    """Or the reason why there is none. The sampler took so many ``gradients``."""
    if np.dtype(at.density.dtype) != float:
        return "the model is in single precision"
    joint = joint_of(at)
    targets = None if joint is None else targets_of(at, posterior)
    if joint is None or targets is None:
        return "the model's graph cannot be run on many points, as with a scan or a custom Op"
    chains = posterior.sizes["chain"]
    plain = targets.variances * targets.times / (chains * posterior.sizes["draw"])
    draws = Draws(at.points.x.T, at.score.T, chains, gradients, targets.variances, plain)
    return Graph(joint, targets.quantities, draws, variables_of(at), _wild), targets


def conditional_of(
    at: Evaluation, quantities: Quantities, stored: ModelMoments, rng: np.random.Generator
) -> Conditional | None:
    """The one that a stored importance sample was drawn with."""
    if (joint := joint_of(at)) is None:
        return None
    few = slice(None, None, -(-len(at.points.x) // 500))
    x, score = at.points.x[few].T, at.score[few].T
    for conditional, *_ in conditionals(joint, quantities, x, score, variables_of(at)):
        if conditional.name == stored.name and np.array_equal(conditional.hypers, stored.hypers):
            return refined(conditional, x[conditional.hypers], rng)
    return None


def _wild(weights: Array) -> bool:
    """A tail that is fitted to bounded weights can look heavy, so one of them has to be large."""
    return bool(weights.max() > len(weights) / 25 and pareto_k(weights[None]) > WILD_WEIGHTS)
