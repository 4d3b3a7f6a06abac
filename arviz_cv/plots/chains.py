"""Plots along the chains: a panel for each entry."""

from typing import Any

import numpy as np

from arviz_cv.errors import require_count
from arviz_cv.plan.arguments import stored_options
from arviz_cv.plan.options import Options
from arviz_cv.plan.question import Question
from arviz_cv.plots.canvas import CORRECTED, PLAIN, legend, panels, title, within_limit
from arviz_cv.plots.series import series
from arviz_cv.stein.variance.spectral import autocovariance, initial_sequence
from arviz_cv.stein.variance.windows import fitting_window, lag_weights
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Coords, Layout, Names
from arviz_cv.store.result_groups import MODEL

_MOST_POINTS = 2000


def plot_running_mean(
    idata: Trace,
    *,
    values: Any = None,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Any:
    """Show how the plain and the corrected mean converge, with a line for each chain.

    An estimate that comes from integrating the model, and not from correcting each draw, has no
    running mean. It is shown as a level line.

    Parameters
    ----------
    idata, values, var_names, filter_vars, coords
        As for `plot_vrf`.
    ax : Axes or array of Axes, optional
        One for each entry, or one for all.

    Returns
    -------
    array of matplotlib.axes.Axes
        Or ``ax``, if that was given.

    Examples
    --------
    >>> [axes.get_title() for axes in azcv.plot_running_mean(idata)]
    ['x[0]', 'x[1]']
    """
    question = Question.of(idata, values, None, var_names, filter_vars, coords)
    shown = series(idata, question, within_limit(len(Layout(question.data).labels)))
    result, grid = panels(ax, len(shown.table))
    draws = shown.plain.shape[2]
    # The first few means swing so widely that they would flatten the rest.
    counts = np.unique(np.linspace(max(1, draws // 50), draws, _MOST_POINTS).astype(int))
    with np.errstate(invalid="ignore"):
        plain, corrected = (each.cumsum(2)[..., counts - 1] / counts for each in shown[:2])
    for i, (axes, (label, row)) in enumerate(zip(grid, shown.table.iterrows(), strict=True)):
        axes.plot(counts, plain[i].T, color=PLAIN, linewidth=1, label="plain")
        if row["source"] == MODEL:
            axes.axhline(row["mean"], color=CORRECTED, linestyle="--", label="from the model")
        else:
            axes.plot(counts, corrected[i].T, color=CORRECTED, linewidth=1, label="corrected")
        axes.set_xlabel("draws")
        title(axes, str(label))
    grid[0].set_ylabel("running mean")
    legend(grid[0], above=False, also=grid)
    return result


def plot_autocorr(
    idata: Trace,
    *,
    values: Any = None,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    max_lag: int | None = None,
    ax: Any = None,
) -> Any:
    """Show the autocorrelation before and after correction, and the lag window of the fit.

    An estimate that comes from integrating the model has neither a corrected series nor a window,
    so its panel has the plain draws alone. ``basis=2`` in `add_control_variates` gives both.

    Parameters
    ----------
    idata, values, var_names, filter_vars, coords, ax
        As for `plot_running_mean`.
    max_lag : int, optional
        By default, somewhat beyond the last lag that matters.

    Returns
    -------
    array of matplotlib.axes.Axes
        Or ``ax``, if that was given.

    Examples
    --------
    >>> float(azcv.plot_autocorr(idata)[0].lines[0].get_ydata()[0])
    1.0
    """
    if max_lag is not None:
        require_count("max_lag", max_lag)
    question = Question.of(idata, values, None, var_names, filter_vars, coords)
    shown = series(idata, question, within_limit(len(Layout(question.data).labels)))
    result, grid = panels(ax, len(shown.table))
    window = fitting_window((stored_options(idata) or Options()).window)
    for i, (axes, (label, row)) in enumerate(zip(grid, shown.table.iterrows(), strict=True)):
        with np.errstate(invalid="ignore", divide="ignore"):
            covariances = autocovariance(np.stack([shown.plain[i], shown.corrected[i]]))
            correlations = covariances / covariances[:, :1]
        bandwidth = row["bandwidth"]
        reach = initial_sequence(covariances, shown.plain[i].size)[1].max()
        lags = np.arange(covariances.shape[1])[: 1 + (max_lag or max(20, 2 * reach, bandwidth))]
        axes.plot(lags, correlations[0, lags], color=PLAIN, label="plain")
        title(axes, str(label))
        if row["source"] == MODEL:
            axes.set_xlabel("lag (the estimate is from the model)")
            continue
        axes.plot(lags, correlations[1, lags], color=CORRECTED, label="corrected")
        weights = np.append(lag_weights(window, bandwidth), 0)[: len(lags)]
        axes.fill_between(lags[: len(weights)], weights, color="0.5", alpha=0.25, label="window")
        axes.set_xlabel(f"lag (b = {bandwidth})")
    grid[0].set_ylabel("autocorrelation")
    legend(grid[0], above=False, also=grid)
    return result
