"""`resample`."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from arviz_cv.api.new_draws import COMPUTED, new_rows
from arviz_cv.checks.findings import OF_FIELDS, Effect, Finding, Kind, having
from arviz_cv.checks.messages import sentence, warn, warning_texts
from arviz_cv.checks.missed_mass import with_outcome
from arviz_cv.errors import ControlVariateError, require_count
from arviz_cv.importance.sample import ImportanceSample
from arviz_cv.plan.arguments import as_before
from arviz_cv.plan.gradients import OptionalModel, model_in_context, require_a_model
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.plan.whole_points import whole_points
from arviz_cv.sample.resampling import along_a_curve, systematic
from arviz_cv.sample.sample import Array
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.store.container import Trace, like
from arviz_cv.store.draws import RESAMPLED, SAMPLE_DIMS, posterior_of
from arviz_cv.store.layout import Layout
from arviz_cv.store.thinned import Groups, of_new_draws
from arviz_cv.threads import keeps_filters

TIMES = 10
"""The draws by default, over the run's."""
USUAL_VALUES = 2**25
"""But no more than make so many numbers, which is 256 MB."""
MOST_VALUES = 2**28
"""The user may ask for 2 GB."""
CHAINS = 4
TYPICAL = 500
"""The points that show the posterior's principal axes."""


@keeps_filters
def resample(
    idata: Trace,
    model: OptionalModel = None,
    *,
    draws: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Trace:
    """Many nearly independent draws, as an ordinary trace that any other tool can use.

    They come from the importance sample, by systematic resampling, and so include what the sampler
    missed. Copies of a point stand next to each other, so that ArviZ's errors allow for them. Take
    the verdict on convergence from the run: its warnings are repeated, and kept in an attr.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out. Without it,
        the far fewer points that `add_control_variates` stored have to serve.
    draws : int, optional
        How many in all. By default ten times the run's, but at most as many as fill 256 MB, or as
        there are points. The limit is 2 GB.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the points and their order. Results repeat without it too.

    Returns
    -------
    InferenceData or DataTree
        The kind that was passed, in four chains if ``draws`` allows. It has the deterministics, and
        with the model any log likelihood. The posterior's attrs are ``resampled_from``, the number
        of points, ``effective_points``, and the run's ``warnings``.

    Raises
    ------
    ControlVariateError
        If there is no importance sample. The text says why.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     many = azcv.resample(idata, draws=20_000, progressbar=False)
    >>> many["posterior"]["x"].shape
    (4, 5000, 2)
    """
    posterior = posterior_of(idata)
    seed = seed_from(random_seed)
    require_a_model(model)
    model = model_in_context(model)
    groups = Groups.of(idata, posterior)
    kept = COMPUTED if model is not None else COMPUTED[:1]
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    width = sum(v.size for k in groups.drawn.keys() & kept for v in groups.drawn[k].values()) / size
    if draws is not None:
        require_count("draws", draws)
        if draws * width > MOST_VALUES:
            raise ControlVariateError(
                f"draws is {draws:,}, which would take over 2 GB. Ask for at most "
                f"{int(MOST_VALUES / width):,}, or drop large variables from the trace."
            )
    count = draws or max(int(min(TIMES * size, USUAL_VALUES / width)), CHAINS)

    inputs = as_before(idata, model, progressbar, seed, whole=True)
    inputs = replace(inputs, options=replace(inputs.options, seed=seed))
    if (points := whole_points(idata, inputs, model, count)) is None:
        raise ControlVariateError(f"There is no importance sample to draw from: {_why(inputs)}.")
    sample = points.largest
    count = draws or CHAINS * (min(count, len(sample.sets)) // CHAINS)
    distinct, copies = _resampled(sample, count, np.random.default_rng(seed))

    known = Layout(posterior).like_points(sample.values[:, distinct].T)
    rows = new_rows(idata, groups.drawn, known, model)
    chains = CHAINS if count % CHAINS == 0 else 1
    made = {k: of_new_draws(data, rows[k], copies, chains) for k, data in groups.drawn.items()}
    findings = [with_outcome(f, True) for f in inputs.doubts if f.kind not in OF_FIELDS]
    made["posterior"].attrs |= {
        RESAMPLED: len(sample.sets),
        "effective_points": round(1 / sample.grain),
        "warnings": json.dumps(warning_texts(findings)),
    }
    warn(findings + _left_out(groups, made))
    return like(idata, {name: data for name, data in made.items() if len(data)} | groups.whole)


def _resampled(
    sample: ImportanceSample, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The points that are taken, and which of them each draw is.

    In the result, values of the hyperparameters come in a random order, each with all its points.
    """
    weights = sample.weights[0]
    with one_blas_thread():
        order = along_a_curve(sample.values, sample.values[:, systematic(weights, TYPICAL)])
    taken = np.sort(order[systematic(weights[order], count, rng.random())])
    turns = rng.permutation(sample.parents.max() + 1)[sample.parents[taken]]
    return np.unique(taken[np.argsort(turns, kind="stable")], return_inverse=True)


def _why(inputs: Inputs) -> str:
    plan = inputs.learned.plan
    if inputs.learned.has_points:
        faults = having(Effect.PLAIN, inputs.findings)
        return sentence(faults[0]) if faults else "the trace's weights, modes or options bar it"
    if plan is None or plan.is_easy or (plan.points is None and np.isfinite(plan.evaluations)):
        return "the trace holds none; pass the model"
    return plan.trials[0].remark


def _left_out(groups: Groups, made: dict[str, xr.Dataset]) -> list[Finding]:
    """The sampler's statistics are of no use for new draws, and go in silence."""
    lost = list(groups.unmatched)
    for name, data in groups.drawn.items():
        drawn = [key for key, variable in data.items() if set(SAMPLE_DIMS) & set(variable.dims)]
        missing = [f"{name}.{key}" for key in drawn if key not in made[name]]
        if name != "sample_stats":
            lost += missing if len(made[name]) else [name] * bool(missing)
    return [Finding(Kind.NOT_RESAMPLED, Effect.NOTE, {"names": ", ".join(lost)})] if lost else []
