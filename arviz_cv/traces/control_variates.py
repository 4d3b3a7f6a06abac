"""`add_control_variates`."""

from typing import Any

from arviz_cv.traces.analysis import analyse
from arviz_cv.traces.container import Trace, with_groups
from arviz_cv.traces.correction import correct, warn
from arviz_cv.traces.gradient_group import stored_gradients
from arviz_cv.traces.layout import Coords, Names, entries
from arviz_cv.traces.results import settings_of, stats_of


def add_control_variates(
    idata: Trace,
    model: Any = None,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    method: str = "esvm",
    basis: Any = "auto",
    window: str = "auto",
    bandwidth: int | str = "auto",
    train: Trace | None = None,
    inplace: bool = True,
    progressbar: bool = True,
    random_seed: Any = None,
) -> Trace:
    """Sharpen the posterior means and standard deviations, and store the results in the trace.

    Adds the groups ``gradients``, ``control_variates`` and ``cv_stats``; read them with
    `summary`. Where a correction cannot be trusted, the plain estimate is kept, with one
    `ControlVariateWarning`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior.
    model : pymc.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out, and is
        not needed once the trace has a ``gradients`` group.
    var_names : str or list of str, optional
        The variables to correct, all by default. A leading ``~`` leaves one out.
    filter_vars : {None, "like", "regex"}
        How ``var_names`` are matched, as in ArviZ.
    coords : dict, optional
        Labels to keep along the variables' dimensions.
    method : {"esvm", "evm", "martingale", "combined", "diffusion"}
        ``"esvm"`` fits Stein columns by least spectral variance [1], and ``"evm"`` by least
        squares. ``"martingale"`` uses the noise that `ULA`, `MALA`, `RWM` or `simulate_sde`
        recorded [2], and ``"combined"`` both kinds of column. ``"diffusion"`` minimises the
        variance of the Langevin diffusion.
    basis : "auto", int, Polynomial, RBF, Kernel, Martingale or Basis
        ``"auto"`` chooses for each entry on held-out draws. An integer is a polynomial order.
    window : {"auto", "trapezoid", "tukey-hanning", "bartlett", "truncated"}
        The lag window of the fit. The errors never depend on it.
    bandwidth : "auto" or int
        The window's reach in lags. 0 and 1 give least squares.
    train : InferenceData or DataTree, optional
        An independent run to fit on. Without it, the fit is cross-fitted.
    inplace : bool
        Whether to change ``idata``, or to return a copy that shares its arrays.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the few random choices, such as kernel centres. Results repeat without it too.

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
    >>> bool((trace["cv_stats"]["x"].sel(summary="vrf") > 1e6).all())
    True
    """
    layout = entries(idata, var_names, filter_vars, coords)
    analysis = analyse(
        idata,
        model,
        method=method,
        basis=basis,
        window=window,
        bandwidth=bandwidth,
        train=train,
        progressbar=progressbar,
        random_seed=random_seed,
    )
    correction = correct(analysis, layout, keep=True)
    corrections = layout.like_draws(correction.estimate.control_variates)
    groups: dict[str, Any] = {
        "control_variates": corrections.assign_attrs(settings_of(analysis)),
        "cv_stats": stats_of(analysis, correction),
    }
    if stored_gradients(idata, analysis.posterior) is None:
        groups = {"gradients": analysis.gradients} | groups
    warn(correction.doubts)
    return with_groups(idata, groups, inplace)
