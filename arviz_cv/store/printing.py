"""The summary as it is shown: every row, the columns that fit, and each note once."""

import html
import shutil
import textwrap
from collections.abc import Callable
from typing import Any

import pandas as pd

from arviz_cv.sample.error_constants import LARGEST_GAIN
from arviz_cv.store.rounding import shortest

CEILING = ">1e6"
_ESSENTIAL = ("mean", "mcse_mean", "vrf", "note")
_BY_IMPORTANCE = (
    *("eti_", "hdi_", "sd", "mcse_sd", "r_hat", "mcse_eti_", "mcse_hdi_", "ess_tail"),
    *("ess_bulk", "plain_", "ess_mean", "basis"),
)
"""Beginnings of names. Columns that share one are shown together, or not at all."""
_SHORTEST_LABEL = 12


class SummaryTable(pd.DataFrame):
    """Pandas hides middle rows and columns, and all but six decimals. This shows what matters."""

    @property
    def _constructor(self) -> Callable[..., "SummaryTable"]:
        return SummaryTable

    def _is_summary(self) -> bool:
        """Whether it still has that shape, which transposing or pivoting takes away."""
        named = self.columns.is_unique and all(isinstance(name, str) for name in self.columns)
        return named and len(self) > 0 and any(name in self for name in _ESSENTIAL)

    def __repr__(self) -> str:
        if not self._is_summary():
            with pd.option_context("display.float_format", shortest):
                return super().__repr__()
        wide = pd.get_option("display.width")
        fallback = wide or 80, 24
        return _as_text(
            self, shutil.get_terminal_size(fallback).columns if wide in (80, None) else wide
        )

    def _repr_html_(self) -> str:
        if not self._is_summary():
            most = pd.get_option("display.max_rows")
            return pd.DataFrame(self).to_html(notebook=True, max_rows=most, float_format=shortest)
        cells, notes = _cells(self)
        table = pd.DataFrame(cells, self.index).to_html()
        below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f'<div style="max-height: 36em; overflow: auto">{table}</div>{below}'

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        """As in pandas: all columns, and with every digit unless a format is given."""
        kwargs["float_format"] = kwargs.get("float_format") or shortest
        return super().to_string(*args, **kwargs)


def _cells(table: pd.DataFrame) -> tuple[dict[str, list[str]], list[str]]:
    """Each column as text, with marks in place of the notes; and the lines that go below."""
    cells = {
        str(name): [shortest(v) if isinstance(v, float) else str(v) for v in column.tolist()]
        for name, column in table.items()
    }
    if "r_hat" in cells and table["r_hat"].dtype.kind == "f":
        cells["r_hat"] = [f"{v:.2f}" if round(v, 2) == v else shortest(v) for v in table["r_hat"]]
    if "vrf" in cells and table["vrf"].dtype.kind == "f":
        pairs = zip(table["vrf"], cells["vrf"], strict=True)
        cells["vrf"] = [CEILING if vrf >= LARGEST_GAIN else text for vrf, text in pairs]
    notes = cells.pop("note", [])
    marks = {note: f"[{i}]" for i, note in enumerate(filter(None, dict.fromkeys(notes)), 1)}
    if marks:
        cells["note"] = [marks.get(note, "") for note in notes]
    below = [f"{mark} {note}" for note, mark in marks.items()]
    return cells, below + [f"Unchecked: {text}" for text in table.attrs.get("unchecked", ())]


def _as_text(table: pd.DataFrame, width: int) -> str:
    cells, below = _cells(table)
    for name in {"mean", "sd"} & cells.keys():
        cells[name] = _on_the_point(cells[name])
    widths = {name: max(map(len, [name, *texts])) for name, texts in cells.items()}
    labels = list(map(str, table.index))
    margin = max(map(len, labels))

    def needed(names: list[str], gap: int = 1) -> int:
        return sum(widths[name] + gap for name in names)

    shown = [name for name in cells if name in _ESSENTIAL]
    margin = min(margin, max(width - needed(shown), _SHORTEST_LABEL))
    groups = [[name for name in cells if name.startswith(start)] for start in _BY_IMPORTANCE]
    added = [[name] for name in cells if not name.startswith(_ESSENTIAL + _BY_IMPORTANCE)]
    for group in [*added, *groups, *([name] for name in cells)]:
        more = [name for name in cells if name in shown + group]
        if margin + needed(more) > width:
            break
        shown = more
    gap = 2 if margin + needed(shown, 2) <= width else 1
    columns = [[text.rjust(widths[n] + gap) for text in (n, *cells[n])] for n in shown]
    first = [_shortened(label, margin).ljust(margin) for label in ("", *labels)]
    lines = ["".join(row).rstrip() for row in zip(first, *columns, strict=True)]
    if hidden := [name for name in cells if name not in shown]:
        below.append(f"Also in the table: {', '.join(hidden)}")
    how: dict[str, Any] = {"subsequent_indent": "    ", "break_on_hyphens": False}
    if below:
        lines.append("")
    return "\n".join(lines + [textwrap.fill(t, width, **how) for t in below])


def _on_the_point(numbers: list[str]) -> list[str]:
    """Padded so that the decimal points line up, if that takes little room."""
    tails = [len(number.lstrip("-0123456789")) for number in numbers]
    padded = [n + " " * (max(tails) - tail) for n, tail in zip(numbers, tails, strict=True)]
    return padded if max(map(len, padded)) <= max(map(len, numbers)) + 1 else numbers


def _shortened(label: str, width: int) -> str:
    kept = (width - 1) // 2
    return label if len(label) <= width else f"{label[: width - 1 - kept]}…{label[-kept:]}"
