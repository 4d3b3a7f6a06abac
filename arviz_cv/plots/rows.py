"""Axes with a row for each variable, or for each of a few entries."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from arviz_cv.plots.canvas import one_panel
from arviz_cv.sample.sample import Array

FEW_ENTRIES = 24
MOST_ROWS = 40
_TALLEST = 8
"""In rows. A long vector gets more room, as the root of its length."""


@dataclass(frozen=True)
class Rows:
    """From top to bottom."""

    names: list[str]
    members: list[Array]
    """The places of each row's entries among all ``count``."""
    heights: Array
    count: int

    @classmethod
    def of(cls, names: Array, interest: Array, grow: bool = False) -> "Rows":
        """Entries with one name share a row. Of too many, those of most interest stay."""
        codes, unique = pd.factorize(np.asarray(names, dtype=object))
        members = [np.flatnonzero(codes == code) for code in range(len(unique))]
        kept = np.sort(np.argsort([-interest[m].max() for m in members], kind="stable")[:MOST_ROWS])
        if len(kept) < len(members):
            text = f"Showing the worst {len(kept)} of {len(members)} rows. Choose with var_names."
            warnings.warn(text, UserWarning, stacklevel=3)
        sizes = np.array([len(members[k]) for k in kept])
        heights = (sizes**0.5 / 2).clip(1, _TALLEST if grow else 1)
        return cls(list(unique[kept]), [members[k] for k in kept], heights, len(names))

    @property
    def centres(self) -> Array:
        """Of the rows. Those of unit height lie at 0, 1, 2 and so on."""
        return self.heights.cumsum() - self.heights / 2 - 0.5

    @property
    def shown(self) -> Array:
        """Which entries have a row."""
        return np.isin(np.arange(self.count), np.concatenate(self.members))

    def places(self, spread: float) -> Array:
        """Of the entries, in their order over a share ``spread`` of their row."""
        places = np.full(self.count, np.nan)
        for members, centre, height in zip(self.members, self.centres, self.heights, strict=True):
            steps = (np.arange(len(members)) + 0.5) / len(members) - 0.5
            places[members] = centre + spread * height * steps
        return places

    def thickness(self, most: float) -> Array:
        """In points, of a bar for each entry."""
        thickness = np.zeros(self.count)
        for members, height in zip(self.members, self.heights, strict=True):
            thickness[members] = np.clip(15 * height / len(members), 0.3, most)
        return thickness

    def panel(self, ax: Any, height: float, width: float = 7.0) -> Axes:
        """Labelled axes, with ``height`` inches for a row."""
        axes = one_panel(ax, 0.6 + height * self.heights.sum(), width)
        sizes = (f" ({len(members)})" if len(members) > 1 else "" for members in self.members)
        texts = [a + b for a, b in zip(self.names, sizes, strict=True)]
        axes.set_yticks(self.centres, texts, parse_math=False)
        axes.set_ylim(self.heights.sum() - 0.5, -0.5)
        axes.yaxis.grid(False)
        for top, tall in zip(self.centres[1::2], self.heights[1::2], strict=True):
            axes.axhspan(top - tall / 2, top + tall / 2, color="0.5", alpha=0.07, linewidth=0)
        return axes
