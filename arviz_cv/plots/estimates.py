"""Plots of the summary table."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from arviz_cv.plan.question import Question
from arviz_cv.plots.canvas import CORRECTED, MARKED, PLAIN, legend, times
from arviz_cv.plots.rows import FEW_ENTRIES, Rows
from arviz_cv.plots.series import table_of
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Coords, Layout, Names
from arviz_cv.store.rounding import with_error


def plot_vrf(
    idata: Trace,
    *,
    values: Any = None,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Axes:
    """Show where control variates helped: the variance reduction, on a log scale.

    Each variable has a row, along which its entries are spread, with the worst one labelled.
    Entries that kept their plain estimate are marked with a cross.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace from `add_control_variates` or `add_gradients`.
    values : DataArray, Dataset or callable, optional
        As in `summary`.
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
    question = Question.of(idata, values, None, var_names, filter_vars, coords)
    layout = Layout(question.data)
    vrf = table_of(idata, question)["vrf"].fillna(1.0).to_numpy()
    rows = Rows.of(layout.names, -vrf)
    axes = rows.panel(ax, height=0.5)
    top = max(vrf[rows.shown].max(), 10)
    places = rows.places(spread=0.3) + 0.12
    for kept, marker, colour, label in (
        (False, "o", CORRECTED, "corrected"),
        (True, "x", MARKED, "plain estimate kept"),
    ):
        chosen = rows.shown & ((vrf == 1) == kept)
        if chosen.any():
            dots = axes.plot(vrf[chosen], places[chosen], marker, color=colour, label=label)[0]
            dots.set(markersize=6 if chosen.sum() <= FEW_ENTRIES else 4, alpha=0.7)
    for row, members in enumerate(rows.members):
        worst = members[vrf[members].argmin()]
        text = times(vrf[worst])
        if len(members) > 1:
            text = f"worst: {layout.labels[worst]}, {text}"
        axes.plot(vrf[worst], places[worst], "o", ms=8, color="0.2", fillstyle="none")
        side = "left" if vrf[worst] ** 2 < top else "right"
        axes.text(
            vrf[worst], row - 0.14, text, ha=side, va="bottom", fontsize="small", parse_math=False
        )
    axes.set(xscale="log", xlim=(top**-0.05, top**1.05), xlabel="variance reduction factor")
    axes.vlines(1, 0, 1, transform=axes.get_xaxis_transform(), color="0.5", linewidth=0.8)
    if (vrf[rows.shown] == 1).any():
        legend(axes)
    return axes


def plot_estimates(
    idata: Trace,
    *,
    values: Any = None,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Axes:
    """Compare the plain and the corrected mean, each with its 95% Monte Carlo interval.

    Distances are from the corrected mean, in plain standard errors. The right margin says how
    much the interval shrank. Up to 24 entries have a row each, with their corrected mean and its
    standard error; more share a row for each variable.

    Parameters
    ----------
    idata, values, var_names, filter_vars, coords, ax
        As for `plot_vrf`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> azcv.plot_estimates(idata).get_xscale()
    'linear'
    """
    question = Question.of(idata, values, None, var_names, filter_vars, coords)
    layout = Layout(question.data)
    table = table_of(idata, question)
    few = len(layout.labels) <= FEW_ENTRIES
    unit = table["plain_mcse_mean"].where(lambda error: error > 0)
    shrunk = (unit / table["mcse_mean"]).fillna(1.0).to_numpy()
    rows = Rows.of(np.array(layout.labels) if few else layout.names, -shrunk, grow=True)
    axes = rows.panel(ax, height=0.5 if few else 0.36, width=9.0)
    shown = rows.shown
    places = rows.places(spread=0.8)[shown]
    thickness = rows.thickness(most=9.0)[shown]
    for prefix, colour, label, share in (
        ("plain_", PLAIN, "plain", 1),
        ("", CORRECTED, "corrected", 0.6),
    ):
        centre = ((table[f"{prefix}mean"] - table["mean"]) / unit).to_numpy()[shown]
        half = 1.96 * (table[f"{prefix}mcse_mean"] / unit).to_numpy()[shown]
        bars = axes.hlines(
            places,
            centre - half,
            centre + half,
            colour,
            label=f"{label} mean, 95% Monte Carlo interval",
        )
        bars.set(linewidth=share * thickness, alpha=0.35 if prefix else 1)
        for own, size in ((thickness > 5, 13), (thickness <= 5, 2.5)):
            if own.any():
                axes.plot(
                    centre[own], places[own], "|", c=colour, ms=size, mew=2, label=f"_{label}"
                )
    texts = [_narrowing(shrunk[members]) for members in rows.members]
    if few:
        means = map(with_error, table["mean"], table["mcse_mean"])
        texts = [f"{mean}\n{text}" for mean, text in zip(means, texts, strict=True)]
    axes.secondary_yaxis("right").set_yticks(rows.centres, texts, fontsize="small")
    axes.set_xlabel("distance from the corrected mean, in plain standard errors")
    for handle in legend(axes).get_lines():
        handle.set_linewidth(6)
    return axes


def _narrowing(factors: Array) -> str:
    if factors.max() < 1.05:
        return "no narrower" if factors.min() > 0.95 else "widened: see the note"
    ends = dict.fromkeys(times(end) for end in (factors.min(), factors.max()))
    return " to ".join(ends) + " narrower"
