"""Measuring a model's variables at points of its own, once, while the model is at hand."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from arviz_cv.core.draws.sample import Array, parts
from arviz_cv.core.integration.choice import Variable
from arviz_cv.core.integration.measure import Draws, Outcome, measure
from arviz_cv.core.integration.model import linked
from arviz_cv.core.threads import quietly
from arviz_cv.models.batched.graphs import is_transparent
from arviz_cv.models.batched.joint import BatchedJoint, BatchedQuantities
from arviz_cv.models.batched.prepared import batched
from arviz_cv.models.variables import split_point
from arviz_cv.sources.model import Evaluation
from arviz_cv.traces.container import pareto_k
from arviz_cv.traces.measured_attrs import Witnesses, encode_measured
from arviz_cv.traces.sampler_stats import SamplerStats

MOST_DERIVED = 20_000
"""The entries of deterministics that are measured, the smallest variables first."""
USUAL_STEPS = 15
"""The gradients for each draw, where the sampler does not say."""
BATCHES = 32
WILD_WEIGHTS = 0.7
"""Published. ArviZ's limit on Pareto's k, beyond which importance sampling fails."""


class Found(NamedTuple):
    """The outcome, and its text for the trace."""

    outcome: Outcome
    text: str


def measure_model(
    model: pm.Model,
    at: Evaluation,
    posterior: xr.Dataset,
    stats: SamplerStats,
    seed: int,
    always: bool,
    easy: bool,
    advance: Callable[[float], None],
    served: Callable[[bool], bool],
) -> Found | None:
    """None if the graph cannot be followed, or if no rule covers the posterior."""
    if (built := _built(model, at, posterior)) is None:
        served(True)  # nothing is known of its structure, so that has to look for itself
        return None
    (joint, quantities), x = built, at.points.x.T
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    stride = next(s for s in range(1, length + 1) if chains * -(-length // s) == x.shape[1])
    chain, draw = Witnesses.places(chains, x.shape[1] // chains)
    seen = linked(quantities, quantities(x[:, chain * (x.shape[1] // chains) + draw]))
    means, variances, times = _moments(quantities, x, seen.mean(1))
    quantities.centre = np.nan_to_num(means)

    steps = next((stats.data[n] for n in ("n_steps", "num_steps") if n in stats.data), None)
    gradients = USUAL_STEPS * chains * length if steps is None else float(steps.sum())
    plain = variances * times / (chains * length)
    draws = Draws(x, at.score.T, chains, gradients, variances, plain, easy and not always)
    owners = np.array([variable.name for variable in at.owners])
    variables = [
        Variable(np.flatnonzero(owners == v.name), v.value_name != v.name)
        for v in dict.fromkeys(at.owners)
    ]
    # Independent runs get independent points, so that their spread shows the true error.
    rng = np.random.default_rng([seed, zlib.crc32(x[:, 0].astype(np.float32).tobytes())])
    outcome = measure(joint, quantities, draws, variables, rng, advance, served)
    if outcome is None or (outcome.points is not None and _wild(outcome.points.weights)):
        return None
    labels = posterior["chain"].values[chain], posterior["draw"].values[draw * stride]
    texts = [np.array([str(label) for label in each]) for each in labels]
    shape = np.array([chains, length, stride])
    witnesses = Witnesses(texts[0], texts[1], seen.T, shape, means, variances**0.5)
    return Found(outcome, encode_measured(outcome.measured, witnesses))


def _wild(weights: Array) -> bool:
    """A tail that is fitted to bounded weights can look heavy, so one of them has to be large."""
    return bool(weights.max() > len(weights) / 25 and pareto_k(weights[None]) > WILD_WEIGHTS)


def _built(
    model: pm.Model, at: Evaluation, posterior: xr.Dataset
) -> tuple[BatchedJoint, BatchedQuantities] | None:
    """They are trusted only if they give the compiled density and gradient at some draws."""
    sampled, density = at.compiled.model, at.compiled()
    point = list(split_point(at.points.x[0], at.points.shapes).values())
    derived, room = [], MOST_DERIVED
    stored = [v for v in model.deterministics if v.name in posterior]
    for variable in sorted(stored, key=lambda v: posterior[v.name].size):
        room -= posterior[variable.name].size // posterior.sizes["chain"] // posterior.sizes["draw"]
        if room >= 0 and is_transparent([variable], sampled.basic_RVs):
            derived.append(variable)
    try:
        with quietly():
            joint, quantities = batched(sampled, density, point, derived, at.shifts)
            some = at.points.x[:: -(-len(at.points.x) // 16)]
            ours, theirs = joint(some.T), density.anywhere(some)
    except Exception:  # PyTensor has many operations, and its rewrites fail in many ways
        return None
    scale: Any = np.abs(theirs[1]).max(0)
    same = np.allclose(ours[0], theirs[0], 1e-10, 1e-6)
    return (
        (joint, quantities) if same and (abs(ours[1].T - theirs[1]) <= 1e-6 * scale).all() else None
    )


def _moments(quantities: BatchedQuantities, x: Array, near: Array) -> tuple[Array, Array, Array]:
    """The targets' means, variances and, by batch means, correlation times over the draws.

    A variance is 0 if there is nothing to measure.
    """
    batches = np.array_split(x, BATCHES, axis=1)
    sums, squares = np.zeros((BATCHES, len(near))), np.zeros(len(near))
    for total, batch in zip(sums, batches, strict=True):
        for some in parts(batch.shape[1], max(len(near), len(x)) // 4 + 1):
            gaps = linked(quantities, quantities(batch[:, some])) - near[:, None]
            total += gaps.sum(1)
            squares += np.einsum("tp,tp->t", gaps, gaps)
    shift = sums.sum(0) / x.shape[1]
    variances = squares / x.shape[1] - shift**2
    times = (
        (sums - np.outer([b.shape[1] for b in batches], shift)).var(0)
        * BATCHES
        / x.shape[1]
        / variances
    )
    varies = np.isfinite(variances) & (variances > 1e-26 * near**2)
    return near + shift, np.where(varies, variances, 0), np.where(varies, np.fmax(times, 1), 1)
