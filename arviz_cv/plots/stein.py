"""The plot of the test of Stein's identity."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from arviz_cv.checks.identity import FIELDS
from arviz_cv.plots.canvas import legend
from arviz_cv.plots.rows import FEW_ENTRIES, Rows
from arviz_cv.plots.series import stein_scores
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Coords, Names, entries


def plot_stein_check(
    idata: Trace,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Axes:
    """Show whether control variates average to zero on the draws, as they must.

    Each unconstrained coordinate has six test control variates, whose means are shown in standard
    errors. One outside the shaded band says that the draws and the gradient disagree. Of more
    than 128 coordinates, the most doubtful and an even spread of the rest are shown.

    Parameters
    ----------
    idata, var_names, filter_vars, coords, ax
        As for `plot_vrf`. Only free variables can be chosen.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> len(azcv.plot_stein_check(idata).lines)
    6
    """
    whole = var_names is None and not coords
    layout = None if whole else entries(idata, var_names, filter_vars, coords)
    labels, scores, limit = stein_scores(idata, layout)
    few = len(labels) <= FEW_ENTRIES
    names = labels if few else [label.partition("[")[0] for label in labels]
    rows = Rows.of(np.array(names), np.abs(scores).max(0), grow=True)
    axes = rows.panel(ax, height=0.32, width=8.0)
    places = rows.places(spread=0.9)
    axes.axvspan(-limit, limit, color="0.5", alpha=0.15, linewidth=0)
    for field, marker, values in zip(FIELDS, "os^Dv*", scores, strict=False):  # format 1 has four
        axes.plot(values, places, marker, ms=5 if few else 2.5, alpha=0.8, label=field)
    reach = 1.15 * max(limit, np.abs(scores).max())
    if reach > 5 * limit:
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(limit)), linscale=2)
    axes.set(xlim=(-reach, reach), xlabel="mean of the control variate, in standard errors")
    legend(axes)
    return axes
