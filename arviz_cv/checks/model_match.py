"""Whether the model is the one that was sampled, and its gradient that of its density."""

from contextlib import suppress

import numpy as np

from arviz_cv.checks.findings import Bias, Effect, Finding, Kind, Outcomes
from arviz_cv.checks.lines import Line
from arviz_cv.model.agreement import disagreement, rounding_noise
from arviz_cv.model.expressions import WORTH_COMPILING, log_jacobians
from arviz_cv.model.internals import CANNOT_FOLLOW
from arviz_cv.sample.precision import precision, precision_of
from arviz_cv.sources.model import Evaluation

DOUBLE = 1e-10
"""Rounding in double precision stays below this, and in single precision above."""
NOISES = 10
"""How many times its rounding noise the log density may differ; samplers sum in other orders."""
MOST_COMPARED = 4_000_000
"""Of the draws' numbers."""
MOST_ON_A_BOUND = 0.05
"""With more draws than this rounded onto a bound, their bias would outweigh any gain."""
MOST_MISFIT = 1e-3
"""Of the slope, over a standard deviation. Less joins the error, as a solver's tolerance should."""


def check_model(at: Evaluation, data_changed: bool) -> Outcomes:
    """Compare its log density with the one that the sampler recorded."""
    if not np.isfinite(at.values).all():
        return [Finding(Kind.ZERO_DENSITY, Effect.REFUSAL)]
    if at.recorded is None and data_changed:
        return [Finding(Kind.NOT_COMPARABLE, Effect.REFUSAL)]
    if at.recorded is None:
        return [Finding(Kind.NOT_COMPARED, Effect.NOTE)]
    if disagreement(at.values, at.recorded) < DOUBLE:
        return []
    # Each draw's own rounding moves its log density, by much if it lies against a bound.
    some = np.s_[:: -(-len(at.values) * at.score.shape[1] // MOST_COMPARED)]
    places = at.places[some]
    values = at.values[some]
    theirs = at.recorded[some]
    with np.errstate(invalid="ignore"):
        moved = np.nan_to_num((np.abs(at.score[places]) * at.doubts(places)).sum(1), nan=np.inf)
    slack = NOISES * np.minimum(moved, 1e300)
    gap = disagreement(values, theirs, slack)
    recorded = at.recorded[np.isfinite(at.recorded)]
    written = precision_of(recorded, continuous=True)
    epsilon = max(written, at.epsilon)
    single = min(written, precision(np.float32))  # a sampler in single precision has such draws
    noise = rounding_noise(at.density, at.points.x, at.points.discrete, max(single, at.epsilon))
    tolerance = NOISES * (DOUBLE + noise + written * np.abs(recorded).mean())
    if gap > tolerance:  # some tools record the density of the variables, with no Jacobian
        few = np.s_[:: -(-len(places) // WORTH_COMPILING)]
        with suppress(*CANNOT_FOLLOW):  # the refusal then stands
            bare = values[few] - log_jacobians(at.compiled.model, at.points.some(places[few]))
            gap = min(gap, disagreement(bare, theirs[few], slack[few]))
    if gap > tolerance:
        figures = {"gap": gap, "names": ", ".join(at.left_out)}
        kind = Kind.LEFT_OUT if at.left_out else Kind.OTHER_DENSITY
        return [Finding(kind, Effect.REFUSAL, figures)]
    if epsilon >= DOUBLE:
        return []
    return [Bias(max(gap, float(np.minimum(moved, 1).mean())))]


def check_bounds(at: Evaluation) -> Outcomes:
    """Draws that were stored on a bound have lost their position. A few only widen the errors."""
    if at.rounded <= MOST_ON_A_BOUND:
        return [Bias(at.rounded)]
    names = ", ".join(dict.fromkeys(at.owners[i].name for i in np.flatnonzero(at.on_a_bound)))
    return [Finding(Kind.ON_A_BOUND, Effect.FEWER_FIELDS, {"names": names, "share": at.rounded})]


def check_slopes(at: Evaluation) -> Outcomes:
    """Compare the gradient with differences. Samplers forgive a wrong one, and we cannot."""
    x = at.points.x
    epsilon = precision(at.density.dtype)
    step = 20 * epsilon ** (1 / 3)
    misfits = []
    noise = 0.0
    for draw in np.linspace(0, len(x) - 1, 7).astype(int):
        held = {name: value[draw] for name, value in at.points.discrete.items()}
        direction = x[(draw + len(x) // 3) % len(x)] - x[draw]
        line = Line(at.density, x[draw], direction / 2**0.5, held)
        (a, left), (_, middle), (b, right) = (line(t) for t in (-step, 0, step))
        misfits.append(abs((b - a) / step / 2 - (left + 4 * middle + right) / 6))
        noise = max(noise, epsilon * (abs(a) + np.abs(at.score[draw] * x[draw]).sum()) / step)
    misfit = float(np.median(np.nan_to_num(misfits, nan=0, posinf=0)))
    if misfit < 100 * noise + DOUBLE * 100:
        return []
    if misfit < MOST_MISFIT:
        return [Bias(misfit)]
    return [Finding(Kind.WRONG_SLOPE, Effect.FEWER_FIELDS, {"misfit": misfit})]
