"""`bayes_factor`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.api.densities import Densities, DensityMethod, Estimates, continuous
from arviz_cv.api.fitted import Fitted
from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.messages import notes, warn
from arviz_cv.checks.sampler import MOST_DIVERGENT
from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.sample import Array
from arviz_cv.sliding.lines import DEEPEST
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.store.container import Trace, group, kernel_density
from arviz_cv.store.gradient_group import provenance
from arviz_cv.store.layout import Coords, Layout, Names, entries
from arviz_cv.store.result_groups import pack
from arviz_cv.threads import keeps_filters

PRECISE = 0.01
"""An error of this size in the log is not worth more work."""
LEVEL = 0.02
"""A prior is finite at a bound if its log moves less than this over a tenfold distance."""
VANISHING = 1.0
"""A density that goes to zero as a square root, or faster, loses more than this there."""


class _Priors(NamedTuple):
    """For each entry."""

    logs: Array
    """At each of its two places."""
    errors: Array
    thin: Array
    plain: Array
    """By a kernel density."""


@keeps_filters
def bayes_factor(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_names: Names,
    coords: Coords = None,
    ref_vals: Any = 0,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> xr.Dataset:
    """The Bayes factor of the model against the one in which an entry is fixed, with its error.

    It is the Savage-Dickey ratio: the marginal prior density at that value over the marginal
    posterior density, which `density` finds also far outside the draws. In the nested model, the
    other variables have their priors conditional on that value [1].

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out.
    var_names : str or list of str
        The variables to test. Each entry is tested on its own.
    coords : dict, optional
        Labels to keep along the variables' dimensions.
    ref_vals : float, list or dict
        The value to test. A list has one for each variable, and so has a dict, by name. Each may
        be an array of the shape of that variable's chosen entries.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the draws of the prior, and the importance sample. Results repeat without it too.

    Returns
    -------
    xarray.Dataset
        Each variable along ``summary``: ``log_bf10``, which is positive if the data speak against
        the value; its error ``mcse``; and ``plain_log_bf10``, from ArviZ's kernel densities.
        If the data rule the value out, as they do a noise sd of zero, ``log_bf10`` is infinite and
        has no error. An entry that is constant, as a correlation matrix's diagonal is, has NaN.

    Raises
    ------
    ControlVariateError
        If a prior is improper, or if its density at the value is zero or infinite.

    References
    ----------
    [1] Verdinelli and Wasserman (1995). Computing Bayes factors using a generalization of the
    Savage-Dickey density ratio. Journal of the American Statistical Association 90.

    Examples
    --------
    >>> with pm.Model():  # 25 observations with a mean of 0, so the posterior has the sd 1
    ...     x = pm.Normal("x", 0, 26**0.5, shape=2)
    ...     y = pm.Normal("y", x, 26**0.5, observed=np.zeros((25, 2)))
    ...     found = azcv.bayes_factor(idata, var_names="x", ref_vals=6, progressbar=False)
    >>> found["x"].sel(summary="log_bf10").values.round(3)  # 18 - 18 / 26 - log(26) / 2
    array([15.679, 15.679])
    """
    if var_names is None:
        raise ControlVariateError("var_names is None. Name the variables to test.")
    layout = continuous(entries(idata, var_names, None, coords), True)
    seed = seed_from(random_seed)
    values = _reference_values(layout, ref_vals)
    fitted = Fitted.of(idata, model, progressbar, seed, layout.data)
    with (
        one_blas_thread(),
        np.errstate(all="ignore"),
        progress("Bayes factors", len(values), progressbar, delay=1.0) as advance,
    ):
        densities = Densities(fitted, layout)
        _require_support(densities, values)
        tested = densities.varies
        # A value on a bound is taken at two places just inside, whose gap joins the error.
        inside = densities.scales.inside(densities.targets, values[:, None])[:, 0]
        places = np.stack([inside, inside + 9 * (inside - values)], axis=1)
        prior, findings = _priors(idata, densities, places, values, seed)
        found = densities(places, PRECISE, advance)
        plain = np.full(len(values), np.nan)
        plain[tested] = list(map(kernel_density, densities.draws.T[tested], values[tested]))
        plain_factors = np.log(prior.plain) - np.log(plain)

        lost = tested & (~np.isfinite(found.logs[:, 0]) | (found.routes == DensityMethod.SMOOTH))
        if lost.any():
            raise _unknown(layout, lost, values)
        factors, errors = _factors(prior, found)
    table = {"log_bf10": factors, "mcse": errors, "plain_log_bf10": plain_factors}
    findings += densities.findings(found, (prior.thin | found.thin[:, 0]) & (factors < np.inf))
    result = layout.like_entries(np.stack(list(table.values())), {"summary": list(table)})
    texts = notes(findings, len(values))
    for name, _, place in layout:
        result[name].attrs["note"] = pack(layout.labels[place], texts[place])
    warn(findings)
    return result.assign_attrs(provenance() | fitted.inputs.verdicts)


def _factors(prior: _Priors, found: Estimates) -> tuple[Array, Array]:
    """The logs and their errors. They are infinite where the posterior density vanishes."""
    factors, further = prior.logs - found.logs.T
    sampling = np.hypot(prior.errors, found.errors[:, 0])
    errors = ErrorBudget(sampling, numerical=further - factors).total
    falling = factors - further > VANISHING + 4 * sampling
    endless = falling | (factors > DEEPEST / 2)
    return np.where(endless, np.inf, factors), np.where(endless, np.nan, errors)


def _reference_values(layout: Layout, given: Any) -> Array:
    """One for each entry."""
    variables = {name: variable.shape[2:] for name, variable, _ in layout}
    try:
        if isinstance(given, Mapping):
            each = [given[name] for name in variables]
        elif np.isscalar(given) or (len(variables) == 1 and np.shape(given) != (1,)):
            each = [given] * len(variables)
        else:
            each = list(given)
        pairs = zip(each, variables.values(), strict=True)
        values = np.concatenate(
            [np.broadcast_to(v, shape).ravel() for v, shape in pairs], dtype=float
        )
    except (KeyError, TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ControlVariateError(
            f"ref_vals is {given!r}. Pass one number, or one for each of {list(variables)}."
        )
    return values


def _unknown(layout: Layout, which: Array, values: Array) -> ControlVariateError:
    i = int(which.argmax())
    return ControlVariateError(
        f"The density of {layout.labels[i]} at {values[i]:g} is unknown, since it cannot be slid "
        "there. Choose other entries with coords=, test a free variable, or use log_evidence."
    )


def _require_support(densities: Densities, values: Array) -> None:
    if not densities.varies.any():
        raise ControlVariateError(
            f"{densities.layout.labels[0]} is constant, so there is nothing to test. Choose "
            "entries that vary."
        )
    unknown = densities.varies & (densities.targets < 0)
    if unknown.any():
        raise _unknown(densities.layout, unknown, values)
    for i in np.flatnonzero(densities.varies):
        label = densities.layout.labels[i]
        value = values[i]
        low, high = densities.bounds[i]
        if not low <= value <= high:
            raise ControlVariateError(
                f"{value:g} is outside the support of {label}, which runs from {low:g} to "
                f"{high:g}. Pass ref_vals inside it."
            )


def _priors(
    idata: Trace, densities: Densities, inside: Array, values: Array, seed: int
) -> tuple[_Priors, list[Finding]]:
    """At the places ``inside``, (entry, 2), that stand for the values."""
    from arviz_cv.model.batched.prepared import target_variables
    from arviz_cv.sources.prior import Prior

    assert densities.known is not None
    at = densities.fitted.at
    model, quantities, derived, *_ = densities.known
    variables = target_variables(model, derived, at.shifts)
    owners = np.searchsorted(
        [place.stop for place in quantities.places], densities.targets, "right"
    )
    found = np.full((5, len(values)), np.nan)
    potentials = list[str]()
    findings = []
    for owner in np.unique(owners[densities.varies]):
        chosen = (owners == owner) & densities.varies
        own = np.flatnonzero(chosen)
        name = str(densities.layout.names[own[0]])
        prior = Prior(at, variables[owner], name, seed)
        places = densities.targets[own] - quantities.places[owner].start
        logs, errors, thin = prior.at(places, inside[own].T)
        unsteady = ~(np.abs(logs[0] - logs[1]) < LEVEL)
        if unsteady.any():
            i = own[unsteady.argmax()]
            raise ControlVariateError(
                f"The prior density of {densities.layout.labels[i]} at {values[i]:g} is zero or "
                "infinite, so it gives no ratio. Test another value, or use a prior that is "
                "finite there, such as a half-normal."
            )
        stored = _stored_prior(idata, densities.layout, own)
        draws = prior.draws[places] if stored is None else stored
        plain = [kernel_density(*pair) for pair in zip(draws, values[own], strict=True)]
        found[:, own] = *logs, errors[0], thin[0], plain
        potentials += prior.potentials
        if prior.known.improper:
            figures = {"names": ", ".join(prior.known.improper), "labels": [name]}
            findings.append(Finding(Kind.PRIOR_IN_DOUBT, Effect.NOTE, figures, chosen))
        if prior.failed > MOST_DIVERGENT:
            shares = {"share": prior.failed, "labels": [name]}
            findings.append(Finding(Kind.PRIOR_SAMPLED, Effect.NOTE, shares, chosen))
    names = {"names": ", ".join(dict.fromkeys(potentials))}
    findings += [Finding(Kind.PRIOR_POTENTIAL, Effect.NOTE, names)] if potentials else []
    return _Priors(found[:2], found[2], found[3] > 0, found[4]), findings


def _stored_prior(idata: Trace, layout: Layout, entries: Array) -> Array | None:
    """Some entries of one variable as (entry, draw), if the trace has a prior group with them."""
    prior = group(idata, "prior")
    name = str(layout.names[entries[0]])
    if prior is None or name not in prior or set(prior[name].dims) != set(layout.data[name].dims):
        return None
    stored = Layout(prior[[name]])
    places = {label: i for i, label in enumerate(stored.labels)}
    chosen = np.array([places.get(layout.labels[i], -1) for i in entries])
    draws = np.asarray(stored.flat()[..., chosen], dtype=float)
    return draws.reshape(-1, len(chosen)).T if (chosen >= 0).all() else None
