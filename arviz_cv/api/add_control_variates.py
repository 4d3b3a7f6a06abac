"""`add_control_variates`."""

from typing import Any

from arviz_cv.checks.messages import warn
from arviz_cv.plan.arguments import as_asked
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.options import AnyBasis, Seed
from arviz_cv.plan.pipeline import correct
from arviz_cv.store.container import Trace, beside, with_groups
from arviz_cv.store.layout import Coords, Names, entries
from arviz_cv.store.learned import GROUPS, Scored
from arviz_cv.store.result_groups import ERRORS, for_keeping, make_errors, make_stats
from arviz_cv.threads import keeps_filters


@keeps_filters
def add_control_variates(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    method: str = "esvm",
    basis: str | int | AnyBasis = "auto",
    window: str = "auto",
    bandwidth: int | str = "auto",
    train: Trace | None = None,
    log_weights: Any = None,
    importance_points: int | str = "auto",
    inplace: bool = True,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Trace:
    """Sharpen the posterior means and standard deviations, and store the results in the trace.

    Adds the groups ``gradients``, ``control_variates`` and ``cv_stats``, and those of any
    importance sample. Read them with `summary` and `explain`. Where a correction cannot be trusted,
    the plain estimate is kept. All doubts are joined in one `ControlVariateWarning`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out, and is
        not needed once the trace has a ``gradients`` group.
    var_names : str or list of str, optional
        The variables to correct, all by default. A leading ``~`` leaves one out.
    filter_vars : {None, "like", "regex"}
        How ``var_names`` are matched, as in ArviZ.
    coords : dict, optional
        Labels to keep along the variables' dimensions.
    method : {"esvm", "evm", "martingale", "combined", "diffusion"}
        ``"esvm"``, for empirical spectral variance minimisation, fits control variates from the
        gradient so that the error of the chain's mean is least [1]. ``"evm"`` fits them by least
        squares. ``"martingale"`` uses the noise that `ULA`, `MALA`, `RWM` or `simulate_sde`
        recorded [2], and ``"combined"`` both kinds. ``"diffusion"`` minimises the variance of the
        Langevin diffusion.
    basis : "auto", int, Polynomial, RBF, Kernel, Martingale or Basis
        ``"auto"`` chooses for each entry on held-out draws. An integer is a polynomial order.
    window : {"auto", "trapezoid", "tukey-hanning", "bartlett", "truncated"}
        The lag window of the fit. The errors never depend on it.
    bandwidth : "auto" or int
        The window's reach in lags. 0 and 1 give least squares.
    train : InferenceData or DataTree, optional
        An independent run to fit on. Without it, each part of the draws is corrected by a fit to
        the others.
    log_weights : array or DataArray, optional
        Chain x draw: the log of a target's density over the sampled one, up to a constant. The
        results are then for the target, and ``model`` or the stored gradients must be its own.
    importance_points : "auto" or int
        The number of points in the importance sample that is drawn from the model, or 0 for none.
        ``"auto"`` draws one if it gains more than the draws alone, with as many as repay their
        time. A number renews gradients that were stored with another.
    inplace : bool
        Whether to change ``idata``, or to return a copy that shares its arrays.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the importance sample, and the few other random choices. Results repeat without it too.

    Returns
    -------
    InferenceData or DataTree
        The kind that was passed.

    Raises
    ------
    ControlVariateError
        If the input cannot be used. The trace is then left as it was.

    References
    ----------
    [1] Belomestny, Iosipoi, Moulines, Naumov and Samsonov (2020). Variance reduction for
    Markov chains with application to MCMC. Statistics and Computing 30.

    [2] Belomestny, Moulines and Samsonov (2022). Variance reduction for additive functionals
    of Markov chains via martingale representations. Statistics and Computing 32.

    Examples
    --------
    >>> trace = azcv.add_control_variates(idata, inplace=False)
    >>> bool((trace["cv_stats"]["x"].sel(summary="vrf") == 1e6).all())
    True
    """
    layout = entries(idata, var_names, filter_vars, coords)
    how = {"method": method, "basis": basis, "window": window, "bandwidth": bandwidth}
    how |= {"log_weights": log_weights, "importance_points": importance_points}
    inputs = as_asked(
        idata, model=model, train=train, progressbar=progressbar, random_seed=random_seed, **how
    )
    results = correct(inputs, layout, keep=True)
    corrections = layout.like_draws(results.estimate.control_variates)
    groups: dict[str, Any] = {}
    if inputs.gradients is None and not inputs.stored:
        groups |= dict.fromkeys(("gradients", *GROUPS))
    elif inputs.gradients is not None and not inputs.stored:
        groups |= Scored(inputs.gradients, inputs.learned).groups(idata)
    groups["control_variates"] = corrections.assign_attrs(inputs.settings)
    rows = results.rows
    stats = for_keeping(make_stats(layout, rows), layout, rows["source"].tolist())
    errors = {ERRORS: make_errors(layout, results.estimate.budget)}
    groups |= beside(idata, "cv_stats", stats.assign_attrs(inputs.stats_attrs), errors, [ERRORS])
    warn(results.findings)
    return with_groups(idata, groups, inplace)
