"""Plots of the summary table: a row for each entry."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from arviz_cv.api.summary import summary
from arviz_cv.plots.canvas import CORRECTED, MARKED, MOST_LABELS, PLAIN, legend, row_panel
from arviz_cv.traces.container import Trace
from arviz_cv.traces.layout import Coords, Names
from arviz_cv.traces.rounding import with_error


def plot_vrf(
    idata: Trace,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Axes:
    """Show where control variates helped: each entry's variance reduction, on a log scale.

    Entries that kept their plain estimate are marked with a cross.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace from `add_control_variates` or `add_gradients`.
    var_names, filter_vars, coords
        As in `add_control_variates`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> azcv.plot_vrf(idata).get_xscale()
    'log'
    """
    table = summary(
        idata, var_names=var_names, filter_vars=filter_vars, coords=coords, round_to="none"
    )
    axes, size = row_panel(ax, list(table.index))
    rows, vrf = np.arange(len(table)), table["vrf"].fillna(1.0).to_numpy()
    plain = vrf == 1
    if len(table) <= MOST_LABELS:
        axes.hlines(rows, 1, vrf, color=CORRECTED, alpha=0.4)
    for chosen, marker, colour, label in (
        (~plain, "o", CORRECTED, "corrected"),
        (plain, "x", MARKED, "plain estimate kept"),
    ):
        if chosen.any():
            axes.plot(vrf[chosen], rows[chosen], marker, color=colour, ms=size, label=label)
    axes.set(xscale="log", xlabel="variance reduction factor")
    top = max(vrf.max(), 10)
    axes.set_xlim(top**-0.05, top**1.05)
    axes.vlines(1, 0, 1, transform=axes.get_xaxis_transform(), color="0.5", linewidth=0.8)
    legend(axes)
    return axes


def plot_estimates(
    idata: Trace,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Axes:
    """Compare the plain and the corrected mean, each with its 95% Monte Carlo interval.

    Distances are from the corrected mean, in plain standard errors. The scale is logarithmic
    on both sides of zero, so a far narrower interval stays visible. The corrected means and
    their standard errors are written on the right.

    Parameters
    ----------
    idata, var_names, filter_vars, coords, ax
        As for `plot_vrf`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> azcv.plot_estimates(idata).get_xscale()
    'symlog'
    """
    table = summary(
        idata, var_names=var_names, filter_vars=filter_vars, coords=coords, round_to="none"
    )
    axes, size = row_panel(ax, list(table.index), width=9.0)
    rows, unit = np.arange(len(table)), table["plain_mcse_mean"].where(lambda error: error > 0)
    for prefix, shift, colour, label in (
        ("plain_", -0.17, PLAIN, "plain"),
        ("", 0.17, CORRECTED, "corrected"),
    ):
        centre = ((table[f"{prefix}mean"] - table["mean"]) / unit).to_numpy()
        half = 1.96 * (table[f"{prefix}mcse_mean"] / unit).to_numpy()
        axes.hlines(rows + shift, centre - half, centre + half, color=colour, linewidth=size / 3)
        axes.plot(centre, rows + shift, "o", color=colour, ms=0.7 * size, label=label)
    finest = int(np.floor(np.log10(np.min(half, initial=1.0, where=half > 0))))
    axes.set_xscale("symlog", linthresh=10.0**finest, linscale=max(1, -finest / 3))
    decades = 10.0 ** np.arange(0, finest - 1, -max(1, -(finest // 3)))
    axes.set_xticks(np.sort([*-decades, 0, *decades]))
    axes.set(xlim=(-10, 10), xlabel="distance from the corrected mean, in plain standard errors")
    if len(table) <= MOST_LABELS:
        texts = map(with_error, table["mean"], table["mcse_mean"])
        axes.secondary_yaxis("right").set_yticks(rows, list(texts), fontsize="small")
    legend(axes)
    return axes
