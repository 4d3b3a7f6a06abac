"""`loo`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.api.fitted import Fitted
from arviz_cv.api.left_out import FINITE_VARIANCE, Units, groups, observations
from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.messages import warn
from arviz_cv.errors import require_choice
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.sample.resampling import systematic
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import PILOT_DRAWS
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.stein.bases.quick import quick_means
from arviz_cv.stein.variance.spectral import typical_correlation_time
from arviz_cv.store.container import Trace, group
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.elpd import Smoothed, elpd_data
from arviz_cv.store.layout import entry_labels
from arviz_cv.store.naming import as_the_user_named
from arviz_cv.store.unit_labels import Labelled, free_name, group_labels, observation_coords
from arviz_cv.threads import keeps_filters

if TYPE_CHECKING:
    from arviz_cv.sources.likelihood import Likelihood

UNSETTLED = 0.02
"""A larger change in one log integral is worth a warning."""


class _Scores(NamedTuple):
    """Of some units."""

    elpd: Array
    errors: Array
    total_error: float
    fitted: Array
    """The log density of each under the whole posterior."""
    smoothed: Smoothed


@keeps_filters
def loo(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_name: str | None = None,
    leave_out: str = "observation",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """Leave-one-out cross-validation that also works when observations have their own effects.

    Those effects are integrated out [1] before ArviZ's Pareto smoothed importance sampling [2].
    Control variates then lower the Monte Carlo error. The trace needs no log likelihood.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out.
    var_name : str, optional
        The observed variable to score. By default all, end to end.
    leave_out : {"observation", "group"}
        ``"group"`` scores each group as a whole, as a new one. The groups are the finest whose
        effects, up to three each, are independent given the other parameters.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the checks of the draws. Results repeat without it too.

    Returns
    -------
    ELPDData
        ArviZ's own, pointwise and on the log scale, for ``az.compare`` and ``az.plot_khat``. Its
        effective number of parameters leaves out the effects that were integrated. The pointwise
        values have the attrs ``mcse``, the Monte Carlo error of their sum, and ``pointwise_mcse``.
        ArviZ 1's ``log_weights`` are None unless they are those of all the trace's own draws.

    Raises
    ------
    ControlVariateError
        For ``leave_out="group"``, if the model has no groups. For gaps in a row of a multivariate
        distribution, unless that is a normal or a Student t.

    References
    ----------
    [1] Merkle, Furr and Rabe-Hesketh (2019). Bayesian comparison of latent variable models:
    conditional versus marginal likelihoods. Psychometrika 84.

    [2] Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC. Statistics and Computing 27.

    Examples
    --------
    >>> with pm.Model():  # 25 observations of each entry, which leave it the sd 1
    ...     x = pm.Normal("x", 0, 26**0.5, shape=2)
    ...     y = pm.Normal("y", x, 26**0.5, observed=np.zeros((25, 2)))
    ...     found = azcv.loo(idata, progressbar=False)
    >>> found["pareto_k"].shape
    (25, 2)
    """
    require_choice("leave_out", leave_out, ["observation", "group"])
    fitted = Fitted.of(idata, model, progressbar, seed_from(random_seed))
    fitted = fitted.at_points() or fitted
    from arviz_cv.sources.likelihood import likelihood, observed_names

    names = observed_names(fitted.at.compiled.model, var_name)
    sample, places = fitted.sample(PILOT_DRAWS)
    with (
        one_blas_thread(),
        np.errstate(all="ignore"),
        progress("Leaving out", 1.0, progressbar, delay=1.0) as advance,
    ):
        plain = likelihood(fitted.at, names, places)
        variables = _labelled(idata, fitted, plain)
        taken = {*names, *(each.name for each in variables)}
        if leave_out == "group":
            parts, firsts, others = groups(fitted, plain, sample, advance)
            every = [label for each in variables for label in each.labels]
            labels = _group_labels(fitted, firsts, [every[i] for i in others])
            coords = {free_name("group", taken): labels}
        else:
            parts = observations(fitted, plain, sample, advance)
            coords = observation_coords(variables, taken)
        result = _result(idata, parts, list(map(_scores, parts)), coords, names[0])

    findings = fitted.findings(measured=fitted.weights is not None)
    changes = _joined(parts, [part.changes for part in parts])
    if (changes > UNSETTLED).any():
        every = entry_labels(names[0], list(coords.values()))
        figures = {"labels": [every[i] for i in np.flatnonzero(changes > UNSETTLED)]}
        findings.append(Finding(Kind.UNSETTLED, Effect.NOTE, figures | {"change": changes.max()}))
    potentials = [potential.name for potential in fitted.at.model.potentials]
    if potentials and var_name is None:
        findings.append(Finding(Kind.NOT_SCORED, Effect.NOTE, {"names": ", ".join(potentials)}))
    warn(findings)
    return result


def _labelled(idata: Trace, fitted: Fitted, plain: "Likelihood") -> list[Labelled]:
    from arviz_cv.sources.sampled_data import SampledData

    model = fitted.at.model
    stored = SampledData.of(idata, model).arrays
    dims = model.named_vars_to_dims
    return [
        Labelled.of(v.name, units, stored.get(v.name), dims.get(v.name, ()), model.coords)
        for v, units in zip(plain.variables, plain.units, strict=True)
    ]


def _group_labels(fitted: Fitted, firsts: Array, others: list[str]) -> Any:
    """Those that tell their first effects apart, or else the effects' own; then ``others``."""
    at = fitted.at
    owner = at.owners[firsts[0]]
    labels = None
    if all(at.owners[i] == owner for i in firsts):
        labels = group_labels(at.axes[owner.name], firsts - at.owners.index(owner))
    if labels is None:
        return [*(as_the_user_named(at.labels[i]) for i in firsts), *others]
    return [*map(str, labels), *others] if others else labels


def _joined(parts: list[Units], values: list[Array]) -> Array:
    """In the order of the units."""
    return np.concatenate(values)[np.argsort(np.concatenate([part.places for part in parts]))]


def _result(
    idata: Trace, parts: list[Units], scores: list[_Scores], coords: dict[str, Any], name: str
) -> Any:
    shape = tuple(map(len, coords.values()))
    elpd, errors, whole, shapes = (
        _joined(parts, list(values)).reshape(shape)
        for values in zip(
            *((s.elpd, s.errors, s.fitted, s.smoothed.shapes) for s in scores), strict=True
        )
    )
    attrs = {"mcse": sum(each.total_error for each in scores), "pointwise_mcse": errors}
    pointwise = xr.DataArray(elpd, coords, tuple(coords), name, attrs)

    posterior: Any = group(idata, "posterior")
    chains, draws = (posterior.sizes[dim] for dim in SAMPLE_DIMS)
    weights = scores[0].smoothed.log_weights
    own = len(parts) == 1 and not parts[0].integrated and "weight" not in parts[0].sample.fields
    labelled = None
    if weights is not None and own and weights.shape[:2] == (chains, draws):
        labels = {dim: posterior[dim].values for dim in SAMPLE_DIMS} | coords
        labelled = xr.DataArray(weights.reshape(chains, draws, *shape), labels, tuple(labels), name)
        labelled = labelled.transpose(..., *SAMPLE_DIMS)
    like = min((each.smoothed.result for each in scores), key=lambda result: result["good_k"])
    return elpd_data(like, pointwise, shapes, (whole - elpd).sum(), chains * draws, labelled)


def _scores(units: Units) -> _Scores:
    """A unit that the fit counts c times has the density E[p^(1 - c)] / E[p^-c]."""
    found = _harmonic(units.logs, units.sample)
    if (units.copies == 1).all():
        return found
    once = units.logs / units.copies[:, None]
    less = _harmonic(units.logs - once, units.sample)
    errors = found.errors + less.errors, found.total_error + less.total_error
    return _Scores(found.elpd - less.elpd, *errors, _log_mean(once, units.sample), found.smoothed)


def _harmonic(logs: Array, sample: Sample) -> _Scores:
    """log 1 / E[1 / p]. Control variates correct that mean, if it has a variance."""
    series = logs.T.reshape(*sample.shape, -1)
    varies = np.ptp(logs, axis=1) > 0
    time = typical_correlation_time(series[..., varies]) if varies.any() else 1.0
    smoothed = Smoothed.of(_by_weight(series, sample), 1 / time)
    elpd = smoothed.elpd.copy()
    errors = np.empty(len(logs))
    total = 0.0
    light = (smoothed.shapes < FINITE_VARIANCE) & ("gradient" in sample.fields)
    for chosen, some in ((light, sample), (~light, sample.only("position", "weight"))):
        if chosen.any():
            ratios = np.exp(elpd[chosen, None] - logs[chosen]).T
            means = quick_means(some, np.c_[ratios, ratios.sum(1)])
            errors[chosen] = means.error[:-1]
            total += max(means.error[-1], np.linalg.norm(means.error[:-1]))
            if some is sample:
                elpd[chosen] -= np.nan_to_num(np.log(means.mean[:-1]), neginf=0)
    return _Scores(elpd, errors, float(total), _log_mean(logs, sample), smoothed)


def _log_mean(logs: Array, sample: Sample) -> Array:
    top = logs.max(1)
    weights = np.ravel(sample.fields["weight"]) if "weight" in sample.fields else None
    return top + np.log(np.average(np.exp(logs - top[:, None]), axis=1, weights=weights))


def _by_weight(logs: Array, sample: Sample) -> Array:
    """ArviZ 0 takes no weights, so draws from modes that were misweighed are resampled."""
    if "weight" not in sample.fields:
        return logs
    chosen = systematic(sample.fields["weight"], sample.size)
    return logs.reshape(sample.size, -1)[chosen].reshape(logs.shape)
