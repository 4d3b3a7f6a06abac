"""The model that the user gave, held against the trace: against its draws, or its gradients."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Effect, Finding, Kind, Outcomes, having
from arviz_cv.checks.messages import refusal
from arviz_cv.errors import ControlVariateError, OtherModelError
from arviz_cv.sample.sample import Array
from arviz_cv.sample.transitions import Scheme
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.gradient_group import stored_gradients
from arviz_cv.store.lazy import compute
from arviz_cv.store.sampler_stats import SamplerStats

if TYPE_CHECKING:
    from pymc import Model

    from arviz_cv.sources.model import Evaluation

COMPARED_DRAWS = 120
"""Of a trace that has its gradients already."""


def at_the_draws(
    idata: Trace,
    posterior: xr.Dataset,
    stats: SamplerStats,
    model: "Model",
    progressbar: bool,
    log_weights: Array | None = None,
) -> tuple["Evaluation", Outcomes]:
    """Refused unless it is the one that was sampled, or else the target of ``log_weights``.

    After ``pm.set_data``, a copy that has the trace's data is tried first.
    """
    from arviz_cv.checks.model_match import check_model
    from arviz_cv.model.variables import require_model
    from arviz_cv.sources.model import EvaluationError, Source, evaluate_model
    from arviz_cv.sources.sampled_data import SampledData

    model, designs = require_model(model)
    data = SampledData.of(idata, model) if log_weights is None else SampledData({})
    undecidable = data.may_be_a_slice(model) and stats.log_density(np.s_[:, :]) is None
    refusals = []
    for tried in dict.fromkeys([model if undecidable else data.restored(model), model]):
        changed = data.changed(tried)
        try:
            source = Source(tried, designs, not changed, log_weights)
            at = evaluate_model(posterior, stats, source, progressbar)
            findings = check_model(at, bool(changed))
        except EvaluationError as error:
            findings = [Finding(Kind.MODEL_FAILS, Effect.REFUSAL, {"reason": error})]
        if not having(Effect.REFUSAL, findings):
            return at, findings
        refusals.append(
            refusal(having(Effect.REFUSAL, findings)[0], changed, log_weights is not None)
        )
    raise refusals[0]


def few_draws(posterior: xr.Dataset) -> dict[str, slice]:
    """Those of `at_a_few_draws`."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    return {"draw": slice(None, None, -(-count // COMPARED_DRAWS))}


def at_a_few_draws(idata: Trace, model: "Model") -> "Evaluation":
    """Stored gradients are offered as a sampler's, which are verified with no compile."""
    posterior = posterior_of(idata)
    posterior = posterior.isel(few_draws(posterior))
    stats = SamplerStats.of(idata, posterior)
    stored = stored_gradients(idata, posterior)
    if stored is not None and "gradient" in stored:
        own = {"unconstrained_draw": stored["position"], "gradient": stored["gradient"]}
        if "source" in stored.coords and "log_density" in stored:
            own["lp"] = stored["log_density"]
        kept = stats.data.drop_vars([*own, "alone"], errors="ignore")
        stats = SamplerStats(kept.assign({k: (v.dims, v.data) for k, v in own.items()}))
    return at_the_draws(idata, posterior, stats, model, False)[0]


def has_gradients(at: "Evaluation", stored: xr.Dataset) -> bool | None:
    """Whether a group is the model's. None if it has other coordinates than the model gave it."""
    names = ["position", "gradient" if "gradient" in stored else "log_density"]
    x, theirs = (
        a.reshape(len(at.points.x), -1) for a in compute(*(stored[n].data[at.seen] for n in names))
    )
    slack = 1e-7 + 1e3 * max(at.epsilon, stored.attrs.get("epsilon", 0))
    ours = at.score
    if "gradient" not in stored:
        theirs = theirs[at.places] - theirs[at.places].mean()
        ours = (at.values - at.values.mean())[:, None]
    if x.shape != at.points.x.shape or not _close(at.points.x, x, slack):
        return False if "source" in stored.coords else None
    return _close(ours, theirs, slack)


def _close(ours: Array, theirs: Array, slack: float) -> bool:
    """At nearly all draws, since those against a bound have few digits."""
    size = np.abs(theirs).mean(0)
    return bool((np.abs(ours - theirs) <= slack * size).all(1).mean() > 0.9)


def beside_stored(
    idata: Trace, posterior: xr.Dataset, stored: xr.Dataset | None, model: "Model | None"
) -> list[Finding]:
    """Whether a model that is not needed, as the trace has its gradients, is another."""
    if model is None or stored is None or "log_weight" in stored:
        return []
    if Scheme.SGLD in SamplerStats.of(idata, posterior).schemes:
        return [Finding(Kind.NOT_USED, Effect.NOTE)]
    try:
        at = at_a_few_draws(idata, model)
    except ControlVariateError as error:
        if isinstance(error, OtherModelError) or _is_whole(posterior, stored):
            return [Finding(Kind.OTHER_MODEL, Effect.NOTE)]
        return [Finding(Kind.NOT_USED, Effect.NOTE)]
    same = has_gradients(at, stored.isel(few_draws(posterior)))
    if same or (same is None and at.recorded is not None):
        return []
    return [Finding(Kind.NOT_USED if same is None else Kind.OTHER_MODEL, Effect.NOTE)]


def _is_whole(posterior: xr.Dataset, stored: xr.Dataset) -> bool:
    """Whether it still has all the variables and entries that the gradients were made from."""
    sizes = Counter(stored["source"].values.tolist() if "source" in stored.coords else ())
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    return all(name in posterior and posterior[name].size >= n * draws for name, n in sizes.items())
