"""`predict`."""

import json
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import OF_FIELDS, Effect, Finding, Kind
from arviz_cv.checks.messages import warn
from arviz_cv.checks.missed_mass import with_outcome
from arviz_cv.errors import ControlVariateError, require_between
from arviz_cv.importance.sample import ImportanceSample
from arviz_cv.plan.gradients import OptionalModel, model_in_context
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.plan.posterior_points import PosteriorPoints
from arviz_cv.sample.budget import ErrorBudget, floored
from arviz_cv.sample.sample import Array
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.store.container import Trace
from arviz_cv.store.diagnostics import usual_probability
from arviz_cv.store.gradient_group import provenance
from arviz_cv.store.layout import Names
from arviz_cv.store.predictions import end_names, labelled
from arviz_cv.threads import keeps_filters

if TYPE_CHECKING:
    from arviz_cv.model.predictive import Prediction
    from arviz_cv.plan.predicting import Predictive

SUFFICIENT_GAIN = 25
"""Over a simulation at each draw. With less on a typical entry, more points are drawn."""
MOST_WORK = 2**12
"""But only for a variable with at most so many entries."""
NO_WEIGHT = 1e-10
"""A point with less of the whole weight is left out. Its laws may be degenerate."""


@keeps_filters
def predict(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_names: Names = None,
    ci_prob: float | None = None,
    above: Any = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> xr.Dataset:
    """The predictive mean, sd, band and tail probability, with the noise integrated out.

    Given the parameters, an observed variable's law is known. So the predictive law is a weighted
    mixture of those laws over the importance sample, and needs no simulation. Variables that the
    posterior lacks, such as the effect of a new group, are drawn several times at each point.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model to predict from, as for ``pm.sample_posterior_predictive``. It may have new data
        or new variables, or come from ``pm.do``. It is taken from the ``with`` block when left out.
        Any model but the sampled one gains most after `add_control_variates`.
    var_names : str or list of str, optional
        Random variables or deterministics of the model. By default, the observed ones.
    ci_prob : float, optional
        Of the equal-tailed band. The default is ``az.rcParams["stats.ci_prob"]``.
    above : float or array, optional
        A threshold, or one for each entry. It adds the chance of a value above that.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For new points and simulations. Results repeat without it too.

    Returns
    -------
    xarray.Dataset
        Each variable along ``summary`` and its own dimensions: ``mean``, ``sd``, the band's ends
        such as ``eti_3%``, any ``prob_above``, and ``mcse_`` of each. A moment that does not exist
        is NaN. Observations of unchanged data are a coordinate, such as ``y_observed``.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x", shape=2).sum(), 1)
    ...     found = azcv.predict(idata, var_names="y", above=3**0.5, progressbar=False)
    >>> found["y"].sel(summary=["sd", "prob_above"]).values.round(2).tolist()
    [1.73, 0.16]
    """
    probability = usual_probability() if ci_prob is None else ci_prob
    require_between("ci_prob", probability, 0, 1)
    seed = seed_from(random_seed)
    if (given := model_in_context(model)) is None:
        raise ControlVariateError(
            "There is no model to predict from. Pass it, or call this inside its `with` block."
        )
    from arviz_cv.model.predictive import Prediction
    from arviz_cv.model.variables import require_model
    from arviz_cv.plan.predicting import Predictive
    from arviz_cv.sources.predicting import observations

    own = require_model(given)[0]
    variables = _chosen(own, var_names)
    points = PosteriorPoints.of(idata, given, progressbar, seed)
    tails = np.array([1 - probability, 1 + probability]) / 2
    results = {}
    anew = dict[str, None]()

    def table(sample: ImportanceSample, variable: Any, advance: Callable[[], None]) -> Any:
        sample = sample.taken(np.flatnonzero(sample.weights[0] > NO_WEIGHT))
        values = points.free_values(sample)
        prediction = Prediction(own, variable, {k: v[..., :1] for k, v in values.items()})
        anew.update({rv.name: None for rv in prediction.between if rv in own.free_RVs})
        bare = replace(sample, values=sample.values[:0])
        law = Predictive.of(prediction, bare, values, seed, advance)
        rows, gain = _table(law, points, tails, _thresholds(above, prediction))
        return rows.reshape(len(rows), *prediction.shape), gain

    with one_blas_thread(), np.errstate(all="ignore"):
        for variable in variables:
            with progress(variable.name, 1.0, progressbar, delay=1.0) as advance:
                rows, gain = table(points.first, variable, _ever_less(advance))
                if gain < SUFFICIENT_GAIN and rows[0].size <= MOST_WORK and points.more:
                    rows, _ = table(points.more, variable, lambda: None)
            results[variable.name] = rows
    names = ["mean", "sd", *end_names(probability), *["prob_above"] * (above is not None)]
    found = labelled(results, [*names, *(f"mcse_{name}" for name in names)], own)
    warn(_findings(points, list(anew)))
    attrs = {"source": points.source, "drawn_anew": json.dumps(list(anew))}
    return found.assign_coords(observations(idata, own, found)).assign_attrs(provenance() | attrs)


def _ever_less(advance: Callable[[float], None]) -> Callable[[], None]:
    """The number of steps is not known beforehand, so each takes a share of what is left."""
    steps = count(2000)
    return lambda: advance(2000 / next(steps) ** 2)


def _chosen(model: Any, var_names: Names) -> list[Any]:
    choices = {v.name: v for v in (*model.observed_RVs, *model.deterministics, *model.free_RVs)}
    names = [var_names] if isinstance(var_names, str) else var_names
    names = [rv.name for rv in model.observed_RVs] if names is None else list(names)
    if not names or not all(isinstance(name, str) and name in choices for name in names):
        cause = f"var_names is {var_names!r}" if names else "The model has no observed variable"
        raise ControlVariateError(f"{cause}. Choose var_names among {list(choices)}.")
    return [choices[name] for name in dict.fromkeys(names)]


def _thresholds(above: Any, prediction: "Prediction") -> Array | None:
    if above is None:
        return None
    try:
        found = np.broadcast_to(np.asarray(above, dtype=float), prediction.shape).ravel()
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if np.isnan(found).any():
        raise ControlVariateError(
            f"above does not fit {prediction.variable.name}. Pass a number, or numbers in the "
            f"shape {prediction.shape}."
        )
    return found


def _table(
    law: "Predictive", points: PosteriorPoints, tails: Array, above: Array | None
) -> tuple[Array, float]:
    """The estimates and then their errors, as (row, entry); and the typical gain on the ends."""
    mean, sd, between = law.moments
    ends = law.quantiles(tails)
    unit = np.where(sd.value > 0, sd.value, np.diff(ends.value, axis=0)[0] / 4)
    share = points.unseen
    # By Cauchy and Schwarz, lacking a share s moves a mean by at most √(s / (1 - s)) of its sd.
    moved = np.nan_to_num(between) * (share / max(1 - share, 1e-9)) ** 0.5
    values = [mean.value, sd.value, *ends.value]
    errors = ErrorBudget(np.array([mean.error, sd.error, *ends.error]), missed_mass=moved).total
    plain = np.c_[[1, 0.7, 2.3, 2.3]] * unit / points.size**0.5  # as for a normal
    gain = np.nanmedian(np.nan_to_num(plain[2:] / errors[2:], nan=np.inf, posinf=np.inf) ** 2)
    errors = np.where(errors == 0, 0, floored(errors, np.nan_to_num(plain))[0])
    if above is None:
        return np.r_[values, errors], float(gain)
    chance, error = law.below(above)
    error = ErrorBudget(error, missed_mass=share).total
    error = floored(error, np.sqrt(chance * (1 - chance) / points.size))[0]
    return np.r_[values, [1 - chance], errors, [error]], float(gain)


def _findings(points: PosteriorPoints, anew: list[str]) -> list[Finding]:
    """The run's own. That the model is another is no fault here."""
    doubts = points.inputs.doubts if points.inputs else []
    left_out = OF_FIELDS | {Kind.OTHER_MODEL}
    found = [with_outcome(f, points.weighted) for f in doubts if f.kind not in left_out]
    if sampled := [name for name in anew if name in points.sampled]:
        found.append(Finding(Kind.DRAWN_ANEW, Effect.NOTE, {"names": ", ".join(sampled)}))
    return found
