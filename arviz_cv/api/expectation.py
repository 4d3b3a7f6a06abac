"""`expectation`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.messages import warn
from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.arguments import as_asked
from arviz_cv.plan.combined import combined_chances
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.on_points import on_points
from arviz_cv.plan.pipeline import Results, correct, fit, label
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.probabilities import Edges, as_probabilities, find_sources
from arviz_cv.stein.fitting.table import Accuracy
from arviz_cv.store.container import Trace, with_distinct_dims
from arviz_cv.store.draws import SAMPLE_DIMS, aligned, posterior_of, unstacked
from arviz_cv.store.layout import Layout, select
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.result_groups import make_stats
from arviz_cv.threads import keeps_filters


@keeps_filters
def expectation(idata: Trace, values: Any, **options: Any) -> xr.Dataset:
    """The posterior mean and sd of any function of the draws; for an event, its probability.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    values : DataArray, Dataset or callable
        Values with ``chain`` and ``draw`` dimensions, or with both stacked as by ``az.extract``,
        matched to the posterior by label. Boolean values are events, whose mean is a probability.
        A function that makes the values from a trace gains most, as it also gets the importance
        sample, as a trace with other ``chain`` and ``draw`` labels. ``train=`` needs one.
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

    def selected(trace: Trace) -> xr.Dataset:
        data = _targets(trace, values)
        return select(data, list(map(str, data)) if chosen[0] is None else chosen[0], *chosen[1:])

    data = selected(idata)
    train = options.get("train")
    given = None
    if train is not None and callable(values):
        given = _targets(train, values)
    inputs = as_asked(idata, **options)
    if train is not None and given is None:
        inputs = _without_training_values(inputs, data)

    points, notes = on_points(idata, inputs, selected, data) if callable(values) else (None, [])
    inputs = replace(inputs, findings=inputs.findings + notes)

    def at_points(names: list[Any]) -> Array | None:
        return (
            None if points is None else points[np.isin(Layout(data).names, list(map(str, names)))]
        )

    events = [name for name, variable in data.data_vars.items() if _is_event(variable)]
    parts = []
    if events:
        parts.append(_probabilities(inputs, Layout(data[events]), given, at_points(events)))
    if others := [name for name in data.data_vars if name not in events]:
        parts.append(correct(inputs, Layout(data[others]), False, given, at_points(others)))
    results = [make_stats(p.layout, p.rows).assign_attrs(inputs.stats_attrs) for p in parts]
    warn([finding for part in parts for finding in part.findings])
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
    values = unstacked(with_distinct_dims(values))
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


def _without_training_values(inputs: Inputs, data: xr.Dataset) -> Inputs:
    """Posterior variables are also in the training trace. Anything else has to be cross-fitted."""
    if all(n in inputs.posterior and v.equals(inputs.posterior[n]) for n, v in data.items()):
        return inputs
    unused = Finding(Kind.TRAIN_UNUSED, Effect.NOTE)
    return replace(inputs, train=None, findings=[*inputs.findings, unused])


def _is_event(variable: xr.DataArray) -> bool:
    return variable.dtype.kind == "b" or bool(((variable == 0) | (variable == 1)).all())


def _probabilities(
    inputs: Inputs, layout: Layout, given: xr.Dataset | None, at_points: Array | None
) -> Results:
    def fields(events: Any, posterior: xr.Dataset) -> tuple[dict[str, Any], Edges]:
        known = {"values": events.astype(bool), "candidates": Layout(posterior).flat()}
        sources, edges = find_sources(make_sample(known))
        return {"values": known["values"], "source": sources}, edges

    own, edges = fields(layout.flat(), inputs.posterior)
    trained = inputs.training_values(layout, given)
    train = fields(trained, inputs.train.posterior)[0] if inputs.train else {}
    accuracy = Accuracy(layout.epsilon, np.zeros(len(layout.labels)))
    result = fit(inputs, own, train, accuracy, powers=1, keep=False)
    result = as_probabilities(result, own["values"], inputs.pilot.correlation_time)
    return label(inputs, layout, *combined_chances(inputs, layout, result, edges, at_points))
