"""Axes, labels and limits that all plots share. Colours and fonts come from the active style."""

import warnings
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from arviz_cv.core.errors import ControlVariateError

PLAIN, CORRECTED, MARKED = "C0", "C1", "C3"
MOST_LABELS = 40


def within_limit(count: int) -> int:
    """How many of ``count`` entries ArviZ's limit on subplots allows."""
    limit = az.rcParams["plot.max_subplots"] or count
    if count > limit:
        warnings.warn(
            f'Showing {limit} of {count} entries, as az.rcParams["plot.max_subplots"] says. '
            "Choose with var_names and coords, or raise it.",
            UserWarning,
            stacklevel=3,
        )
    return int(min(count, limit))


def panels(ax: Any, count: int, height: float = 2.8, width: float = 4.4) -> tuple[Any, list[Axes]]:
    """What a plot returns, and the axes for each panel. A single Axes takes them all."""
    if ax is None:
        columns = 2 if count == 4 else min(count, 3 if count <= 12 else 4)
        rows = -(-count // columns)
        size = (max(width * columns, 6.5), height * rows + 0.6)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])
    given = np.ravel(np.array(ax, dtype=object)).tolist()
    if not all(isinstance(a, Axes) for a in given) or (len(given) != 1 and len(given) < count):
        raise ControlVariateError(
            f"ax must be one Matplotlib Axes, or {count} of them. Pass those, or leave it out."
        )
    return ax, given * count if len(given) == 1 else given[:count]


def one_panel(ax: Any, height: float = 3.8, width: float = 7.0) -> Axes:
    """The axes of a plot that has only one."""
    return panels(ax, 1, height, width)[1][0]


def row_panel(ax: Any, labels: Sequence[str], width: float = 7.0) -> tuple[Axes, float]:
    """Axes with a row for each entry, and a marker size. Many rows are labelled by variable."""
    axes = one_panel(ax, 1.2 + 0.28 * min(len(labels), MOST_LABELS), width)
    places, names = list(map(float, range(len(labels)))), list(labels)
    if len(labels) > MOST_LABELS:
        places, names, start = [], [], 0
        for name, members in groupby(label.partition("[")[0] for label in labels):
            size = len(list(members))
            middle, start = start + (size - 1) / 2, start + size
            text = name if size == 1 else f"{name} ({size})"
            if not places or middle - places[-1] >= len(labels) / MOST_LABELS:
                places.append(middle)
                names.append(text)
            elif not names[-1].endswith("…"):
                names[-1] += f", {text}" if len(names[-1]) < 20 else ", …"
    axes.set_yticks(places, names)
    margin = 0.6 + len(labels) / 100
    axes.set_ylim(len(labels) - 1 + margin, -margin)
    return axes, 6.0 if len(labels) <= MOST_LABELS else 2.5


def title(axes: Axes, label: str) -> None:
    """Name a panel. One that holds several entries names the first few."""
    before = axes.get_title()
    if not before.endswith("…"):
        axes.set_title(f"{before}, {label if len(before) < 40 else '…'}" if before else label)


def legend(axes: Axes, above: bool = True) -> None:
    """One entry for each label, by default clear of the data."""
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4}
    axes.legend(unique.values(), unique, fontsize="small", frameon=False, **place if above else {})
