"""Box plots of the estimates from independent runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.arguments import stored_options
from arviz_cv.plan.options import Options
from arviz_cv.plan.question import Question
from arviz_cv.plots.canvas import CORRECTED, PLAIN, panels, times, title, within_limit
from arviz_cv.plots.series import in_turn, table_of
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Coords, Names


def plot_replications(
    traces: Sequence[Trace] | Mapping[str, Sequence[Trace]],
    *,
    values: Any = None,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Any:
    """Compare methods by the spread of their estimates over independent runs.

    Beside the plain means there is a box for each method, labelled with the variance of the plain
    means over that of its own, up to a million. A bias that all runs share does not show in that.

    Parameters
    ----------
    traces : list of traces, or dict from a name to such a list
        Independent runs. Those in a list are grouped by the settings that
        `add_control_variates` stored in them.
    values : callable, optional
        A function of a trace, as in `summary`.
    var_names, filter_vars, coords, ax
        As for `plot_running_mean`.

    Returns
    -------
    array of matplotlib.axes.Axes
        Or ``ax``, if that was given.

    Examples
    --------
    >>> runs = [idata.sel(chain=[chain]) for chain in range(4)]
    >>> len(azcv.plot_replications(runs))
    2
    """
    tables = {
        name: [
            table_of(trace, Question.of(trace, values, None, var_names, filter_vars, coords))
            for trace in runs
        ]
        for name, runs in _by_method(traces).items()
    }
    labels = next(iter(tables.values()))[0].index
    if not all(labels.isin(table.index).all() for runs in tables.values() for table in runs):
        raise ControlVariateError(
            "The traces hold different entries. Pass runs of one model, or choose those that "
            "they share with var_names."
        )
    labels = labels[
        in_turn([label.partition("[")[0] for label in labels], within_limit(len(labels)))
    ]
    result, grid = panels(ax, len(labels), height=3.2, width=max(4.0, 1.5 * len(tables) + 1.5))
    for axes, label in zip(grid, labels, strict=True):
        rows = {name: pd.DataFrame([t.loc[label] for t in runs]) for name, runs in tables.items()}
        boxes = {"plain": pd.concat(rows.values())["plain_mean"].unique()}
        for name, row in rows.items():
            spread = row["mean"].var()
            gain = f"\nVRF {times(row['plain_mean'].var() / spread)}" if spread > 0 else ""
            boxes[name + gain] = row["mean"].to_numpy()
        drawn = axes.boxplot(list(boxes.values()), patch_artist=True, widths=0.6)
        for i, (box, median) in enumerate(zip(drawn["boxes"], drawn["medians"], strict=True)):
            box.set(facecolor=CORRECTED if i else PLAIN, alpha=0.6)
            median.set(color=CORRECTED if i else PLAIN, linewidth=2)
        axes.set_xticks(1 + np.arange(len(boxes)), list(boxes), fontsize="small", parse_math=False)
        title(axes, label)
    grid[0].set_ylabel("estimate of the mean")
    return result


def _by_method(traces: Any) -> Mapping[str, Sequence[Trace]]:
    groups: dict[str, Any] = traces if isinstance(traces, dict) else {}
    for trace in traces if isinstance(traces, list | tuple) else ():
        options = stored_options(trace) or Options()
        name = options.method
        if options.basis is not None:
            given = ", ".join(f"{k}={v}" for k, v in vars(options.basis).items() if v is not None)
            name += f"\n{type(options.basis).__name__}\n{given}"
        name += "" if options.window == "auto" else f"\n{options.window}"
        name += "" if options.bandwidth == "auto" else f"\nb={options.bandwidth}"
        groups.setdefault(name, []).append(trace)
    if not groups or not all(isinstance(g, list | tuple) and len(g) > 1 for g in groups.values()):
        raise ControlVariateError(
            "plot_replications compares independent runs. Pass a list of traces, with at least "
            "two for each method."
        )
    return groups
