"""Whether the model is the one that was sampled."""

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.models.agreement import disagreement, rounding_noise
from arviz_cv.sources.model import Evaluation
from arviz_cv.traces.layout import precision

DOUBLE = 1e-10
"""Rounding in double precision stays below this, and in single precision above."""
NOISES = 10
"""How many times its rounding noise the log density may differ; samplers sum in other orders."""


def check_model(at: Evaluation, data_changed: bool) -> list[Finding]:
    """Compare its log density with the one that the sampler recorded."""
    if (at.values == -np.inf).any():
        return [Finding(Kind.ZERO_DENSITY, Effect.REFUSAL)]
    if at.recorded is None or not np.isfinite(at.values).all():
        return [Finding(Kind.NOT_COMPARABLE, Effect.REFUSAL)] * data_changed
    if (gap := disagreement(at.values, at.recorded)) < DOUBLE:
        return []
    single = (at.recorded == at.recorded.astype(np.float32)).all()
    epsilon = precision(np.float32) if single else at.epsilon
    noise = rounding_noise(at.density, at.points.x, at.points.discrete, epsilon)
    if gap > NOISES * (DOUBLE + noise):
        return [Finding(Kind.OTHER_DENSITY, Effect.REFUSAL, {"gap": gap})]
    return [Finding(Kind.SMALL_BIAS, Effect.WIDER_ERROR, {"bias": gap})] * (epsilon < DOUBLE)
