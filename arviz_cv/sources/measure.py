"""Measuring a model's variables at points of its own, once, while the model is at hand."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.integration.choice import Variable
from arviz_cv.core.integration.measure import Draws, Outcome, measure
from arviz_cv.sources.batched import joint_of, targets_of
from arviz_cv.sources.model import Evaluation
from arviz_cv.traces.container import pareto_k
from arviz_cv.traces.measured_attrs import encode_measured
from arviz_cv.traces.sampler_stats import SamplerStats

USUAL_STEPS = 15
"""The gradients for each draw, where the sampler does not say."""
WILD_WEIGHTS = 0.7
"""Published. ArviZ's limit on Pareto's k, beyond which importance sampling fails."""


class Found(NamedTuple):
    """The outcome, and its text for the trace."""

    outcome: Outcome
    text: str


def measure_model(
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
    joint = joint_of(at)
    targets = None if joint is None else targets_of(at, posterior)
    if joint is None or targets is None:
        served(True)  # nothing is known of its structure, so that has to look for itself
        return None
    _, quantities, _, witnesses, times = targets
    x = at.points.x.T
    variances = witnesses.sds**2
    chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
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
    return Found(outcome, encode_measured(outcome.measured, witnesses))


def _wild(weights: Array) -> bool:
    """A tail that is fitted to bounded weights can look heavy, so one of them has to be large."""
    return bool(weights.max() > len(weights) / 25 and pareto_k(weights[None]) > WILD_WEIGHTS)
