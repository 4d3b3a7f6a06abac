"""What a model's graph adds to its gradient, as the Plan needs it."""

import numpy as np
import xarray as xr

from arviz_cv.conditional.choice import Variable, named
from arviz_cv.conditional.integrals import Conditional, Quantities
from arviz_cv.importance.integration import Draws, refined
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.planner import Graph
from arviz_cv.sample.sample import Array
from arviz_cv.sources.batched import ModelTargets, joint_of, targets_of
from arviz_cv.sources.model import Evaluation
from arviz_cv.store.container import pareto_k


def variables_of(at: Evaluation) -> list[Variable]:
    """The continuous free variables."""
    owners = np.array([variable.name for variable in at.owners])
    return [
        Variable(
            np.flatnonzero(owners == v.name),
            v.value_name != v.name,
            v.value_name == f"{v.name}_log__",
        )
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
    return Graph(joint, targets.quantities, draws, variables_of(at), pareto_k), targets


def some_draws(inputs: Inputs) -> tuple[Array, Array]:
    """About 500, and their scores, as (coordinate, draw)."""
    rows = inputs.pilot.rows
    few = slice(None, None, -(-len(rows["position"]) // 500))
    x, score = (np.asarray(rows[name][few].T, dtype=float) for name in ("position", "gradient"))
    return x, score


def conditional_of(
    at: Evaluation, inputs: Inputs, quantities: Quantities, rng: np.random.Generator
) -> Conditional | None:
    """The one that the trace's importance sample was drawn with."""
    stored = inputs.learned.integrated
    if stored is None or (joint := joint_of(at)) is None:
        return None
    x, score = some_draws(inputs)
    if len(x) != joint.hessian_pattern.shape[0]:
        return None
    found = named(stored.measured.name, stored.measured.hypers, joint, quantities, x, score)
    return found and refined(found, x[found.hypers], rng)
