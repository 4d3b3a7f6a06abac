"""`expectation`."""

from typing import Any

import xarray as xr

from arviz_cv.checks.messages import warn
from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.arguments import as_asked
from arviz_cv.plan.derived import estimates
from arviz_cv.plan.question import Question
from arviz_cv.store.container import Trace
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
    if values is None:
        raise ControlVariateError("values is None. Pass a DataArray, a Dataset or a function.")
    chosen = [options.pop(name, None) for name in ("var_names", "filter_vars", "coords")]
    question = Question.of(idata, values, None, *chosen)
    question.require_numbers(at_any=False)
    inputs = as_asked(idata, question.function is not None, **options)
    asked = question.answered(idata, inputs, options.get("model"), options.get("train"))
    parts = estimates(asked)
    attrs = asked.inputs.stats_attrs
    results = [make_stats(part.layout, part.rows).assign_attrs(attrs) for part in parts]
    warn([finding for part in parts for finding in part.findings])
    return results[0].assign(results[-1].data_vars)[list(question.data.data_vars)]
