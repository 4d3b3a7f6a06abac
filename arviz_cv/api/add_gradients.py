"""`add_gradients`."""

from typing import Any

from arviz_cv.checks.messages import warn
from arviz_cv.checks.points import check_points
from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.gradients import OptionalModel, new_gradients, users_gradients
from arviz_cv.plan.options import parse_points
from arviz_cv.plan.planner import Wishes
from arviz_cv.store.container import Trace, with_groups
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.result_groups import ERRORS
from arviz_cv.threads import keeps_filters


@keeps_filters
def add_gradients(
    idata: Trace,
    model: OptionalModel = None,
    *,
    position: Any = None,
    gradient: Any = None,
    log_density: Any = None,
    importance_points: int | str = "auto",
    inplace: bool = True,
    progressbar: bool = True,
) -> Trace:
    """Add the ``gradients`` group: each draw on the unconstrained scale, and the gradient there.

    With that group, and those of the importance sample, no estimate needs the model.
    Results computed from
    earlier gradients are removed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out.
    position : array, DataArray, mapping or Dataset, optional
        For draws from outside PyMC: chain x draw x parameter, on a scale with no bounds, or a
        mapping from names to arrays of chain x draw x shape.
    gradient : like ``position``, or callable, optional
        The gradient of the log density of ``position``, Jacobian included: at each draw, or as a
        function of one position, which is a dict if ``position`` has names. A function is also
        called away from the draws, which gains far more on hierarchical and wide models; it may
        fail there.
    log_density : array, DataArray or callable, optional
        That log density itself, up to a constant: chain x draw, or a function of one position. It
        weighs separated modes. With it ``gradient`` may be left out, and ``position`` may then
        have bounds.
    importance_points : "auto" or int
        As in `add_control_variates`.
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
    wishes = Wishes(points=parse_points(importance_points))
    if position is None and gradient is None and log_density is None:
        scored = new_gradients(idata, posterior, model, progressbar, wishes)
    elif model is not None:
        raise ControlVariateError("Pass either a model or position= and gradient=, not both.")
    else:
        scored = users_gradients(idata, posterior, position, gradient, log_density, progressbar)
    warn(check_points(scored.learned, wishes.points))
    results = dict.fromkeys(("control_variates", "cv_stats", ERRORS))
    return with_groups(idata, scored.groups(idata) | results, inplace)
