"""`expectation`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.probabilities import as_probabilities, find_sources
from arviz_cv.core.table import Accuracy
from arviz_cv.traces.analysis import Analysis, analyse_with
from arviz_cv.traces.container import Trace
from arviz_cv.traces.correction import Correction, annotate, correct, run, training_values, warn
from arviz_cv.traces.draws import SAMPLE_DIMS, aligned, posterior_of
from arviz_cv.traces.layout import Layout, select
from arviz_cv.traces.results import stats_of


def expectation(idata: Trace, values: Any, **options: Any) -> xr.Dataset:
    """The posterior mean and sd of any function of the draws; for an event, its probability.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    values : DataArray, Dataset or callable
        Values with ``chain`` and ``draw`` dimensions, matched to the posterior by label. Boolean
        values are events, and get fields that bend at their edge. With ``train=``, pass a
        function that makes the values from a trace.
    **options
        ``model`` and the options of `add_control_variates`.

    Returns
    -------
    xarray.Dataset
        Each variable along ``summary``, with the numeric entries of `summary`. An unnamed
        DataArray comes back as ``"value"``.

    Examples
    --------
    >>> x = idata["posterior"]["x"]
    >>> found = azcv.expectation(idata, (x**2).sum("x_dim_0").rename("square"))
    >>> round(float(found["square"].sel(summary="mean")), 6)
    2.0
    """
    chosen = [options.pop(name, None) for name in ("var_names", "filter_vars", "coords")]
    data = _targets(idata, values)
    data = select(data, list(map(str, data)) if chosen[0] is None else chosen[0], *chosen[1:])
    train, given = options.get("train"), None
    if train is not None and callable(values):
        given = _targets(train, values)
    analysis = analyse_with(idata, options)
    if train is not None and given is None:
        analysis = _without_training_values(analysis, data)

    events = [name for name, variable in data.data_vars.items() if _is_event(variable)]
    parts = []
    if events:
        parts.append(_probabilities(analysis, Layout(data[events]), given))
    if others := [name for name in data.data_vars if name not in events]:
        parts.append(correct(analysis, Layout(data[others]), keep=False, given=given))
    results = [stats_of(analysis, part) for part in parts]
    warn(list(dict.fromkeys(doubt for part in parts for doubt in part.doubts)))
    return results[0].assign(results[-1].data_vars)[list(data.data_vars)]


def _targets(idata: Trace, values: Any) -> xr.Dataset:
    values = values(idata) if callable(values) else values
    if isinstance(values, xr.DataTree):
        values = values.to_dataset()
    if isinstance(values, xr.DataArray):
        values = values.to_dataset(name="value" if values.name is None else str(values.name))
    if not isinstance(values, xr.Dataset):
        raise ControlVariateError(
            f"values is a {type(values).__name__}. Pass a DataArray or Dataset with chain and "
            "draw dimensions."
        )
    for name, variable in values.data_vars.items():
        if not set(SAMPLE_DIMS) <= set(variable.dims) or variable.dtype.kind not in "biuf":
            raise ControlVariateError(
                f"{name} has dimensions {variable.dims} and type {variable.dtype}. Pass real "
                "numbers with chain and draw dimensions."
            )
    matched = aligned(values, posterior_of(idata))
    if matched is None:
        raise ControlVariateError(
            "values lack some of the posterior's chains or draws. Compute them on all, or slice "
            "the trace in the same way."
        )
    return matched


def _without_training_values(analysis: Analysis, data: xr.Dataset) -> Analysis:
    """Posterior variables are also in the training trace. Anything else has to be cross-fitted."""
    posterior = analysis.posterior
    same = all(
        name in posterior and v.equals(posterior[name]) for name, v in data.data_vars.items()
    )
    if same:
        return analysis
    caveat = "train= was not used, as it lacks these values; pass them as a function of a trace"
    return replace(analysis, train=None, caveat=analysis.caveat or caveat)


def _is_event(variable: xr.DataArray) -> bool:
    return variable.dtype.kind == "b" or bool(((variable == 0) | (variable == 1)).all())


def _probabilities(analysis: Analysis, layout: Layout, given: xr.Dataset | None) -> Correction:
    def fields(events: Any, posterior: xr.Dataset) -> dict[str, Any]:
        events = np.asarray(events, dtype=bool)
        return {
            "values": events,
            "source": find_sources(events, np.asarray(Layout(posterior).flat())),
        }

    own, trained = (
        fields(layout.flat(), analysis.posterior),
        training_values(analysis, layout, given),
    )
    train = fields(trained, analysis.train.posterior) if analysis.train else None
    accuracy = Accuracy(layout.epsilon, np.zeros(len(layout.labels)))
    result = run(analysis, own, train, accuracy, powers=1, keep=False)
    result = as_probabilities(result, own["values"], analysis.space.correlation_time)
    return Correction(layout, result, *annotate(analysis, layout, result))
