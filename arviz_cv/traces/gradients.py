"""`add_gradients`, and the choice among the sources of a gradient."""

import sys
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.transitions import Scheme
from arviz_cv.traces.container import Trace, group, with_groups
from arviz_cv.traces.draws import posterior_of, sampler_stats
from arviz_cv.traces.gradient_group import make_gradients, stored_gradients
from arviz_cv.traces.record import Record
from arviz_cv.traces.user_gradients import user_gradients


def add_gradients(
    idata: Trace,
    model: Any = None,
    *,
    position: Any = None,
    gradient: Any = None,
    inplace: bool = True,
    progressbar: bool = True,
) -> Trace:
    """Add the ``gradients`` group: each draw on the unconstrained scale, and the gradient there.

    With that group, nothing else in this package needs the model. Results computed from
    earlier gradients are removed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior.
    model : pymc.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out.
    position : array or DataArray, optional
        For draws from outside PyMC: chain x draw x parameter, on a scale with no bounds.
    gradient : array, DataArray or callable, optional
        The gradient of the log density of ``position``, Jacobian included: an array like
        ``position``, or a function of one position.
    inplace : bool
        Whether to change ``idata``, or to return a copy that shares its arrays.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    InferenceData or DataTree
        The kind that was passed.

    Raises
    ------
    ControlVariateError
        If there is no usable gradient, or the model is not the one that was sampled.

    Examples
    --------
    >>> x = idata["posterior"]["x"]  # draws from a standard normal
    >>> trace = azcv.add_gradients(idata, position=x, gradient=-x, inplace=False)
    >>> trace["gradients"]["gradient"].dims
    ('chain', 'draw', 'unconstrained_parameter')
    """
    posterior = posterior_of(idata)
    if position is None and gradient is None:
        record = Record(sampler_stats(idata, posterior))
        gradients = _evaluate(idata, posterior, record, model, progressbar)
    elif model is not None:
        raise ControlVariateError("Pass either a model or position= and gradient=, not both.")
    else:
        gradients = user_gradients(posterior, position, gradient, progressbar)
    groups = {"gradients": gradients, "control_variates": None, "cv_stats": None}
    return with_groups(idata, groups, inplace)


def gradients_for(
    idata: Trace, posterior: xr.Dataset, record: Record, model: Any, progressbar: bool
) -> xr.Dataset:
    """The trace's own group if it fits the posterior, or else a new one."""
    stored = stored_gradients(idata, posterior)
    return _evaluate(idata, posterior, record, model, progressbar) if stored is None else stored


def _evaluate(
    idata: Trace, posterior: xr.Dataset, record: Record, model: Any, progressbar: bool
) -> xr.Dataset:
    if Scheme.EULER in record.schemes:
        raise ControlVariateError(
            'A trace from simulate_sde has no density to differentiate. Use method="martingale".'
        )
    if model is None and "pymc" in sys.modules:
        model = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if record.has_gradient and (model is None or Scheme.SGLD in record.schemes):
        return recorded_gradients(posterior, record)
    if model is None:
        stale = group(idata, "gradients") is not None
        raise ControlVariateError(
            ("The gradients group belongs to other draws, and there" if stale else "There")
            + " is no model. Pass it, call this inside its `with` block, or supply your own "
            "gradients with add_gradients(idata, position=..., gradient=...)."
        )
    from arviz_cv.traces.model_gradients import model_gradients

    return model_gradients(idata, posterior, record, model, progressbar)


def recorded_gradients(posterior: xr.Dataset, record: Record) -> xr.Dataset:
    """The group from what our own step methods recorded, with no model to examine."""
    position = record["position"]
    labels = [f"position[{i}]" for i in range(position.shape[2])]
    doubt = (
        "the model has branches, and whether its log density jumps at them was not examined; "
        "call add_gradients with the model"
    )
    return make_gradients(
        posterior,
        position,
        record["gradient"],
        labels,
        blocked=np.full(len(labels), record.piecewise),
        doubt=doubt if record.piecewise else "",
    )
