"""`density`."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.api.densities import Densities, Estimates, continuous
from arviz_cv.api.fitted import Fitted
from arviz_cv.checks.findings import Finding
from arviz_cv.checks.messages import notes, warn
from arviz_cv.errors import ControlVariateError, require_count
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.sample.sample import Array
from arviz_cv.sliding.smoothing import LANDMARKS, places_between
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.store.container import Trace
from arviz_cv.store.gradient_group import provenance
from arviz_cv.store.layout import Coords, Layout, Names, entries
from arviz_cv.store.result_groups import pack
from arviz_cv.threads import keeps_filters

POINTS = 100
PRECISE = 1e-3
"""An error of this share of the peak is not worth more work."""
MOST_PLACES = (100_000, 2**24)
"""For one entry, and for all together."""
PLACES_AT_ONCE = 250
"""Each line has a density at each of those."""


@keeps_filters
def density(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    points: Any = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Marginal posterior densities, with no bandwidth and with an error at each point.

    The model is evaluated along a line through each draw, which gives an exact conditional density
    [1]. Their mean is the marginal one, also at a bound and far outside the draws. A deterministic
    that cannot be slid along a line gets a smoothed estimate, with a warning.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out.
    var_names, filter_vars, coords
        As in `add_control_variates`. By default, every continuous variable.
    points : int or array, optional
        How many even places to spread over each entry's range, 100 by default; or the places.
        At most 100,000, and 2²⁴ over all entries.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the importance sample. Results repeat without it too.

    Returns
    -------
    xarray.Dataset
        Each variable along ``summary`` (``x``, ``value`` and ``mcse``), ``point`` and its own
        dimensions, on its own scale. Its attrs ``basis`` and ``note`` say how each entry was found.

    References
    ----------
    [1] Chen (1994). Importance-weighted marginal Bayesian posterior density estimation. Journal of
    the American Statistical Association 89.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     found = azcv.density(idata, points=[0, 5], progressbar=False)
    >>> found["x"].sel(summary="value", x_dim_0=0).values.round(7).tolist()
    [0.3989423, 1.5e-06]
    """
    named = var_names is not None and filter_vars is None and "~" not in str(var_names)
    layout = continuous(entries(idata, var_names, filter_vars, coords), named)
    places = _parsed(POINTS if points is None else points)
    count = places if isinstance(places, int) else len(places)
    most = min(MOST_PLACES[0], MOST_PLACES[1] // len(layout.labels))
    require_count("The number of points", count, most=most)
    fitted = Fitted.of(idata, model, progressbar, seed_from(random_seed), layout.data)
    result, findings = density_table(fitted, layout, places, PRECISE, progressbar)
    warn(findings)
    return result


def density_table(
    fitted: Fitted, layout: Layout, places: int | Array, precision: float, progressbar: bool
) -> tuple[xr.Dataset, list[Finding]]:
    """The result of `density`, and what was found."""
    count = len(layout.labels)
    with (
        one_blas_thread(),
        np.errstate(all="ignore"),
        progress("Densities", count, progressbar, delay=1.0) as advance,
    ):
        densities = Densities(fitted, layout)
        if isinstance(places, int):
            x = places_between(densities.quantiles(LANDMARKS), densities.bounds, places)
        else:
            x = np.tile(places, (count, 1))
        found = _in_turns(densities, x, precision, advance)
        values = np.exp(found.logs)
    leading = {"summary": ["x", "value", "mcse"], "point": range(x.shape[1])}
    result = layout.like_entries(np.stack([x.T, values.T, (values * found.errors).T]), leading)
    beyond = (x < densities.draws.min(0)[:, None]) | (x > densities.draws.max(0)[:, None])
    asked = not isinstance(places, int)  # the default places end where the density is negligible
    findings = densities.findings(found, (found.thin & beyond & (values > 0)).any(1) & asked)
    texts = {"basis": list(map(str, found.routes)), "note": notes(findings, count)}
    for name, _, place in layout:
        result[name].attrs |= {k: pack(layout.labels[place], v[place]) for k, v in texts.items()}
    return result.assign_attrs(provenance() | fitted.inputs.verdicts), findings


def _in_turns(
    densities: Densities, x: Array, precision: float, advance: Callable[[float], None]
) -> Estimates:
    """Each turn takes places from the whole range, so that all make the same choices."""
    turns = -(-x.shape[1] // PLACES_AT_ONCE)
    logs, errors, thin = np.empty((3, *x.shape))
    for turn in range(turns):
        some = np.s_[:, turn::turns]
        found = densities(x[some], precision, lambda count: advance(count / turns))
        logs[some], errors[some], thin[some], routes = found
    return Estimates(logs, errors, thin > 0, routes)


def _parsed(points: Any) -> int | Array:
    if isinstance(points, Integral):
        require_count("points", points, least=2)
        return int(points)
    places = np.asarray(points)
    if (
        places.ndim != 1
        or not places.size
        or places.dtype.kind not in "iuf"
        or np.isnan(places).any()
    ):
        raise ControlVariateError(f"points is {points!r}. Pass a count, or a list of places.")
    return places.astype(float)
