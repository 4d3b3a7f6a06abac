"""Axes, labels and limits that all plots share. Colours and fonts come from the active style."""

import warnings
from collections.abc import Sequence
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.error_constants import LARGEST_GAIN
from arviz_cv.store.printing import CEILING

PLAIN = "C0"
CORRECTED = "C1"
MARKED = "C3"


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


def title(axes: Axes, label: str) -> None:
    """Name a panel. One that holds several entries names the first few."""
    before = axes.get_title()
    if not before.endswith("…"):
        text = f"{before}, {label if len(before) < 40 else '…'}" if before else label
        axes.set_title(text, parse_math=False)


def times(factor: float) -> str:
    """A gain to two digits, or its ceiling."""
    if factor >= LARGEST_GAIN:
        return f"{CEILING}×"
    return f"{float(f'{factor:.2g}'):,.15g}×"


def legend(
    axes: Axes, above: bool = True, also: Sequence[Axes] = (), named: Sequence[Artist] = ()
) -> Legend:
    """One entry for each label, ``also`` of other axes. By default it is clear of the data.

    Those ``named`` by the user are shown even if the name begins with an underscore.
    """
    unique = {str(each.get_label()): each for each in named} | {
        label: handle
        for each in (axes, *also)
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 6}
    if above and axes.get_title():
        place |= {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12)}
    how: dict[str, Any] = {"fontsize": "small", "frameon": False} | (place if above else {})
    found = axes.legend(unique.values(), [" "] * len(unique), **how)
    for text, label in zip(found.get_texts(), unique, strict=True):
        text.set(text=label, parse_math=False)
    return found
