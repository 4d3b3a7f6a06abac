"""The whole points that a question runs on: those that are stored, and more with the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_cv.checks.findings import Kind
from arviz_cv.conditional.choice import Known, for_drawing, simplexes_among
from arviz_cv.errors import ControlVariateError
from arviz_cv.importance.more import more_points, pairs_for, shaped_by
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.plan.combined import integrals_of
from arviz_cv.plan.given_model import at_a_few_draws, few_draws, has_gradients
from arviz_cv.plan.gradients import OptionalModel, model_in_context
from arviz_cv.plan.inputs import Inputs
from arviz_cv.sample.own_scale import OwnScale
from arviz_cv.sample.sample import Array
from arviz_cv.sample.sobol import SETS
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Layout

FOR_EACH_DRAW = 12
"""Effective points. The tail of any function then gains about as much."""
POINTS = (2**15, 2**18)
"""The fewest and the most."""
MOST_WORK = (4.0, 4e9)
"""Beyond the fewest: over the sampler's, or in additions if that is more."""
MOST_VALUES = 2**24
"""The points times the model's entries: 128 MB."""
SORTING = 300
"""What an entry costs at each point from then on, in additions."""


class WholePoints(NamedTuple):
    """The values are the posterior's entries, and NaN for any that the model does not know."""

    stored: ImportanceSample
    hyper: HyperPoints
    largest: ImportanceSample


def stored_points(inputs: Inputs) -> ImportanceSample | None:
    """Those of the trace, if it has any that can be trusted."""
    found = integrals_of(inputs)
    if found is None or found.sample is None:
        return None
    return _of_entries(found.sample, found.columns(Layout(inputs.posterior)))


def whole_points(
    idata: Trace, inputs: Inputs, model: OptionalModel, wanted: int = 0
) -> WholePoints | None:
    """None if there is no importance sample. At least so many points are ``wanted``."""
    found = integrals_of(inputs)
    if found is None or found.hyper is None or (stored := stored_points(inputs)) is None:
        return None
    model = model_in_context(model)
    other = any(finding.kind == Kind.OTHER_MODEL for finding in inputs.findings)
    if model is None or other or inputs.options.importance_points:
        return WholePoints(stored, found.hyper, stored)
    with one_blas_thread(), np.errstate(all="ignore"):
        more = _more(idata, inputs, model, stored, found.hyper, wanted)
    better = more is not None and more.grain < stored.grain
    return WholePoints(stored, found.hyper, more if more and better else stored)


def _of_entries(sample: ImportanceSample, columns: Array) -> ImportanceSample:
    values = sample.values[columns]
    values[columns < 0] = np.nan
    return replace(sample, values=values)


def _more(
    idata: Trace,
    inputs: Inputs,
    model: OptionalModel,
    stored: ImportanceSample,
    hyper: HyperPoints,
    wanted: int,
) -> ImportanceSample | None:
    """Only from a model that gives the stored gradients."""
    from arviz_cv.plan.graph import conditional_of, some_draws, usable_draws, variables_of
    from arviz_cv.sources.batched import any_joint, targets_of

    assert inputs.gradients is not None
    few = few_draws(inputs.posterior)
    try:
        at = at_a_few_draws(idata, model)
    except ControlVariateError:
        return None
    if not has_gradients(at, inputs.gradients.isel(few)):
        return None
    some = inputs.posterior.isel(few)
    joint, targets = any_joint(at), targets_of(at, some)
    rng = np.random.default_rng([inputs.options.seed, int(abs(hyper.t[0, 0]) * 1e9) % 2**31])
    conditional = targets and conditional_of(at, inputs, targets.quantities, rng)
    if targets is None or conditional is None:
        return None

    entries = len(targets.quantities.centre)
    each = joint.cost + targets.quantities.cost + SORTING * entries
    variables = variables_of(at)
    given = Known(joint, targets.quantities, *some_draws(inputs))
    drawing = for_drawing(conditional, given, variables)
    own = len(drawing.hypers) < len(conditional.hypers)
    pairs = pairs_for(drawing, each)
    copies = drawing.copies * pairs
    plan = inputs.learned.plan
    work = max(MOST_WORK[0] * joint.cost * (plan.sampler if plan else 0), MOST_WORK[1])
    share = 0.55 if own else max(1 / stored.grain / len(stored.sets), 0.25)
    count = min(
        FOR_EACH_DRAW * inputs.sample.size / share, work / (each + drawing.drawing_cost / copies)
    )
    count = min(np.clip(max(count, wanted), *POINTS), MOST_VALUES / entries)
    if count < 2 * len(stored.sets):
        return None
    draws = np.unique(usable_draws(inputs)["position"][:, drawing.hypers].T, axis=1)
    scale = OwnScale.of_simplexes(draws, simplexes_among(drawing.hypers, variables))
    proposal = shaped_by(hyper, np.isin(conditional.hypers, drawing.hypers), draws, scale, rng)
    values = SETS * int(np.ceil(count / copies / SETS))
    with progress("Importance sample", 1.0, inputs.progressbar, delay=1.0) as advance:
        sample = more_points(drawing, targets.quantities, proposal, values, pairs, rng, advance)
    sample = _of_entries(sample, targets.columns(Layout(some)))
    # An entry that never moves is no target, and one that was changed since is not the model's.
    unknown = np.isnan(sample.values[:, 0]) & (stored.values == stored.values[:, :1]).all(1)
    sample.values[unknown] = stored.values[unknown, :1]
    return sample
