"""What a model's graph adds to its gradient, as the Plan needs it."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from arviz_cv.checks.mixing import strays
from arviz_cv.conditional.choice import Known, Variable, named
from arviz_cv.conditional.integrals import Conditional, Quantities, linked
from arviz_cv.importance.effort import Draws
from arviz_cv.importance.integration import refined
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.planner import Graph
from arviz_cv.sample.sample import Array, Rows, Sample
from arviz_cv.sources.batched import ModelTargets, any_joint, moments_at, targets_of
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
            at.points.shapes[v.value_name][-1] if v.value_name == f"{v.name}_simplex__" else 0,
        )
        for v in dict.fromkeys(at.owners)
    ]


def graph_of(
    at: Evaluation,
    posterior: xr.Dataset,
    gradients: float,
    chains: Array,
    derived: Collection[Hashable] | None = None,
) -> tuple[Graph, ModelTargets] | str:
    """For the ``chains`` that are marked; or the reason why there is none.

    The sampler took so many ``gradients``. The deterministics are all, or those ``derived``.
    """
    if np.dtype(at.density.dtype) != float:
        return "the model is in single precision"
    if (targets := targets_of(at, posterior, derived)) is None:
        return "the model's variables cannot be evaluated on many points"
    quantities, variances, times = targets.quantities, targets.variances, targets.times
    x, score = at.points.x.T, at.score.T
    if not chains.all():
        x, score = (a[:, np.repeat(chains, a.shape[1] // len(chains))] for a in (x, score))
        near = linked(quantities, quantities(x[:, :1]))[:, 0]
        means, variances, times = moments_at(quantities, x, near)
        variances[targets.variances == 0] = 0
        quantities.centre = np.nan_to_num(means)
    count = int(chains.sum())
    plain = variances * times / (count * posterior.sizes["draw"])
    sizes = [place.stop - place.start for place in quantities.places]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    draws = Draws(x, score, count, gradients, variances, plain, owners)
    return Graph(any_joint(at), quantities, draws, variables_of(at), pareto_k), targets


def usable_draws(inputs: Inputs) -> Rows:
    """The pilot's, without any chain that is apart from the others."""
    fields = inputs.pilot.sample.fields
    kept = ~strays(fields["position"])
    if kept.all():
        return inputs.pilot.rows
    return Sample({name: fields[name][kept] for name in ("position", "gradient")}).rows


def some_draws(inputs: Inputs) -> tuple[Array, Array]:
    """About 500, and their scores, as (coordinate, draw)."""
    rows = usable_draws(inputs)
    few = slice(None, None, -(-len(rows["position"]) // 500))
    x, score = (np.asarray(rows[name][few].T, dtype=float) for name in ("position", "gradient"))
    return x, score


def conditional_of(
    at: Evaluation, inputs: Inputs, quantities: Quantities, rng: np.random.Generator
) -> Conditional | None:
    """The one that the trace's importance sample was drawn with."""
    stored = inputs.learned.integrated
    x, score = some_draws(inputs)
    if stored is None or len(x) != at.points.x.shape[1]:
        return None
    given = Known(any_joint(at), quantities, x, score)
    found = named(stored.measured.name, stored.measured.hypers, given, variables_of(at))
    return found and refined(found, x[found.hypers], rng)
