"""The choice among the sources of a gradient, and the checks that a model has to pass."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from arviz_cv.checks.density import check_holes
from arviz_cv.checks.findings import UNCHECKED, Bias, Effect, Finding, Kind, Outcomes, having
from arviz_cv.checks.messages import sentence
from arviz_cv.checks.sampler import MOST_DIVERGENT, divergent_share
from arviz_cv.checks.user_function import check_cliffs, check_function
from arviz_cv.errors import ControlVariateError, NoGradientError
from arviz_cv.mass.search import Search
from arviz_cv.plan.given_model import at_the_draws
from arviz_cv.plan.planner import Wishes
from arviz_cv.plan.planning import with_plan
from arviz_cv.sample.sample import Array
from arviz_cv.sample.transitions import Scheme
from arviz_cv.sources.user import user_gradients
from arviz_cv.store.container import Trace, group
from arviz_cv.store.gradient_group import PARAMETER, make_gradients
from arviz_cv.store.lazy import compute, seen_draws
from arviz_cv.store.learned import Scored
from arviz_cv.store.sampler_stats import SamplerStats

if TYPE_CHECKING:
    from pymc import Model

    from arviz_cv.sources.model import Evaluation

OptionalModel: TypeAlias = "Model | None"

_RECORDED = "the gradients are those that the sampler recorded; pass the model"
_NO_GRADIENT = "there is no gradient"


def model_in_context(model: OptionalModel) -> OptionalModel:
    """The one that was given, or else that of the ``with`` block, if any."""
    if model is None and "pymc" in sys.modules:
        return sys.modules["pymc"].Model.get_context(error_if_none=False)
    return model


def require_a_model(model: OptionalModel) -> None:
    """Refuse any other object in a model's place, also where no model is needed."""
    if model is not None:
        from arviz_cv.model.variables import require_model

        require_model(model)


def new_gradients(
    idata: Trace, posterior: xr.Dataset, model: OptionalModel, progressbar: bool, wishes: Wishes
) -> Scored:
    """The ``gradients`` group from the model, or else from what the sampler recorded."""
    stats = SamplerStats.of(idata, posterior)
    if Scheme.EULER in stats.schemes:
        raise ControlVariateError(
            'A trace from simulate_sde has no density to differentiate. Use method="martingale".'
        )
    require_a_model(model)
    model = model_in_context(model)
    if stats.has_gradient and (model is None or Scheme.SGLD in stats.schemes):
        return recorded_gradients(posterior, stats)
    if model is None and stats.has_nutpie_gradient:
        return _nutpie_gradients(posterior, stats)
    if model is None:
        stale = group(idata, "gradients") is not None
        start = "There"
        if stale:
            start = "The gradients group belongs to other draws or to log_weights, and there"
        text = (
            f"{start} is no model. Pass it, call this inside its `with` block, or supply your own "
            "gradients with add_gradients(idata, position=..., gradient=...), or log_density=... "
            "if there are none."
        )
        if "logp" in stats.data:
            text += " nutpie keeps them with store_gradient=True, store_unconstrained=True."
        raise NoGradientError(text)
    return model_gradients(idata, posterior, stats, model, progressbar, wishes)[0]


def recorded_gradients(posterior: xr.Dataset, stats: SamplerStats) -> Scored:
    """The group from what our own step methods recorded, with no model to examine."""
    labels = [f"position[{i}]" for i in range(stats["position"].shape[2])]
    findings = [Finding(Kind.UNEXAMINED, Effect.FEWER_FIELDS)] if stats.piecewise else []
    arrays = stats["position"], stats["gradient"]
    gradients = make_gradients(posterior, *arrays, labels, log_density=stats.every_log_density)
    return Scored.barred(_limited(gradients.assign_attrs(sampled=1), findings), _RECORDED)


def _nutpie_gradients(posterior: xr.Dataset, stats: SamplerStats) -> Scored:
    """A trajectory that meets a wall diverges, so the divergences bound the flux through any."""
    position = stats.data["unconstrained_draw"]
    labels = [str(label) for label in position[position.dims[2]].values]
    findings: Outcomes = [
        Finding(Kind.NO_MODEL, Effect.NOTE),
        Bias(2 * divergent_share(stats.data)),
    ]
    circular = np.char.find(labels, "_circular__") >= 0
    if circular.any():
        names = {"names": labels[int(circular.argmax())]}
        findings.append(Finding(Kind.CIRCULAR, Effect.FEWER_FIELDS, names, circular))
    arrays = position.data, stats["gradient"]
    gradients = make_gradients(posterior, *arrays, labels, log_density=stats.every_log_density)
    return Scored.barred(_limited(gradients.assign_attrs(sampled=1), findings), _RECORDED)


def users_gradients(
    idata: Trace,
    posterior: xr.Dataset,
    position: Any,
    gradient: Any,
    log_density: Any,
    progressbar: bool,
) -> Scored:
    """From the user's arrays, or from functions, which are checked and then planned for."""
    given = user_gradients(posterior, position, gradient, log_density, progressbar)
    gradients = given.gradients
    at_draws = given.at_draws
    if gradient is None and given.log_density is not None:
        x = compute(gradients["position"].data[seen_draws(gradients["position"].data)])[0]
        gradients = _limited(gradients, check_holes(x.reshape(-1, x.shape[2]), given.log_density))
    if at_draws is None:
        arrays = "the gradients came as arrays; pass a model, or gradient= as a function"
        return Scored.barred(gradients, _NO_GRADIENT if gradient is None else arrays)
    stats = SamplerStats.of(idata, posterior)
    if findings := check_function(
        at_draws, stats.log_density(seen_draws(gradients["position"].data))
    ):
        return Scored.barred(_limited(gradients, findings), sentence(findings[0]))
    found, beyond = with_plan(gradients, posterior, stats, at_draws, Wishes(), progressbar)
    if beyond is not None:
        cliffs = check_cliffs(beyond.cliffs, list(gradients[PARAMETER].values))
        found = found._replace(gradients=_limited(found.gradients, cliffs))
    return _with_unfollowed(found, beyond)


def model_gradients(
    idata: Trace,
    posterior: xr.Dataset,
    stats: SamplerStats,
    model: "Model",
    progressbar: bool,
    wishes: Wishes,
) -> tuple[Scored, "Evaluation"]:
    """With all that the Plan finds worth learning; and the model at the draws."""
    gradients, at = checked_gradients(idata, posterior, stats, model, progressbar)
    return planned_for(gradients, at, posterior, stats, progressbar, wishes), at


def planned_for(
    gradients: xr.Dataset,
    at: "Evaluation",
    posterior: xr.Dataset,
    stats: SamplerStats,
    progressbar: bool,
    wishes: Wishes,
) -> Scored:
    """For the `checked_gradients`."""
    if at.gradient is None:
        return Scored.barred(gradients, _NO_GRADIENT)
    diverged = divergent_share(stats.data) > MOST_DIVERGENT
    return _with_unfollowed(
        *with_plan(gradients, posterior, stats, at, wishes, progressbar, diverged)
    )


def checked_gradients(
    idata: Trace,
    posterior: xr.Dataset,
    stats: SamplerStats,
    model: "Model",
    progressbar: bool,
    log_weights: Array | None = None,
) -> tuple[xr.Dataset, "Evaluation"]:
    """The group, and the model at the draws. With ``log_weights`` it is their target."""
    from arviz_cv.checks import model_match, walls
    from arviz_cv.model import switches

    at, findings = at_the_draws(idata, posterior, stats, model, progressbar, log_weights)
    if at.gradient is None:
        findings += check_holes(at.points.x, at.target.log_density)
    else:
        find = partial(switches.Switches, at.compiled.model, at.points.shapes)
        findings += walls.check_walls(at.density.remembered("switches", None, find), at)
        findings += model_match.check_slopes(at)
    findings += model_match.check_bounds(at)
    if at.doubtful:
        findings.append(
            Finding(Kind.TWO_ORDERS, Effect.FEWER_FIELDS, {"names": ", ".join(at.doubtful)})
        )

    facts: dict[str, Any] = {"epsilon": at.epsilon, "discrete": at.discrete}
    facts["log_density"] = at.log_density
    gradients = _limited(
        make_gradients(posterior, at.position, at.gradient, at.labels, **facts), findings
    )
    gradients = gradients.assign_coords(source=(PARAMETER, [v.name for v in at.owners]))
    gradients.attrs["sampled"] = int(at.recorded is not None and log_weights is None)
    return gradients, at


def _with_unfollowed(found: Scored, beyond: Search | None) -> Scored:
    """With a note if the search beyond the draws could not be finished."""
    if beyond is None or beyond.finished:
        return found
    texts = json.loads(found.gradients.attrs.get("unchecked", "[]"))
    texts.append(sentence(Finding(Kind.PARTLY_SEARCHED, Effect.NOTE)))
    return found._replace(gradients=found.gradients.assign_attrs(unchecked=json.dumps(texts)))


def _limited(gradients: xr.Dataset, outcomes: Sequence[Finding | Bias]) -> xr.Dataset:
    """With what the group keeps of its checks."""
    findings = [found for found in outcomes if isinstance(found, Finding)]
    blocked = np.zeros(gradients.sizes[PARAMETER], dtype=bool)
    holding = having(Effect.FEWER_FIELDS, findings)
    for finding in holding:
        blocked |= True if finding.entries is None else finding.entries
    return gradients.assign_coords(usable=(PARAMETER, ~blocked)).assign_attrs(
        doubt="; ".join(map(sentence, holding)),
        bias=max((found.bound for found in outcomes if isinstance(found, Bias)), default=0.0),
        unchecked=json.dumps([sentence(f) for f in findings if f.kind in UNCHECKED]),
    )
