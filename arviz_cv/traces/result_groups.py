"""The ``cv_stats`` group: its form, and the table rows that it still holds for the posterior."""

import json
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.core.fitting.table import ENTRIES
from arviz_cv.core.options import Options
from arviz_cv.traces.container import Trace, group
from arviz_cv.traces.draws import SAMPLE_DIMS, posterior_of
from arviz_cv.traces.gradient_group import require_readable, stored_gradients
from arviz_cv.traces.layout import Layout, entry_labels

_TEXTS = ("basis", "note")


def make_stats(layout: Layout, rows: pd.DataFrame, columns: Sequence[str] = ENTRIES) -> xr.Dataset:
    """The numeric entries along ``summary``, with the texts in each variable's attrs."""
    stats = layout.like_entries(rows[list(columns)].to_numpy().T, {"summary": columns})
    for key in _TEXTS:
        for name, _, place in layout:
            stats[name].attrs[key] = pack(layout.labels[place], rows[key].iloc[place].tolist())
    return stats


def pack(labels: Sequence[str], texts: Sequence[str]) -> str:
    """JSON from each text to its labels. The most common has none, and stands for the rest."""
    found: dict[str, list[str]] = {}
    for label, text in zip(labels, texts, strict=True):
        found.setdefault(text, []).append(_key(label))
    if found:
        found[max(found, key=lambda text: len(found[text]))] = []
    return json.dumps(found)


def _unpack(packed: str, labels: Sequence[str]) -> list[str]:
    found = json.loads(packed)
    usual = next((text for text, held in found.items() if not held), "")
    texts = {label: text for text, held in found.items() for label in held}
    return [texts.get(_key(label), usual) for label in labels]


def _key(label: str) -> str:
    """A file may change the resolution of times, and with it the zeros that end their labels."""
    return re.sub(r"(T\d\d:\d\d:\d\d(\.\d*[1-9])?)\.?0*", r"\1", label)


def stored_options(idata: Trace) -> Options | None:
    """The settings of the last call of `add_control_variates`."""
    stats = group(idata, "cv_stats")
    if stats is None or "settings" not in stats.attrs:
        return None
    require_readable(stats, "cv_stats")
    return Options.from_json(stats.attrs["settings"])


def stored_rows(idata: Trace, layout: Layout) -> pd.DataFrame:
    """The stored rows for those variables of ``layout`` whose draws have not changed."""
    stats = group(idata, "cv_stats")
    tables = []
    shape = [layout.data.sizes[dim] for dim in SAMPLE_DIMS]
    if stats is None or [stats.attrs.get("chains"), stats.attrs.get("draws")] != shape:
        return pd.DataFrame()
    require_readable(stats, "cv_stats")
    weighted = stats.attrs["weighted"] and group(idata, "gradients") is not None
    if weighted and stored_gradients(idata, posterior_of(idata)) is None:  # no mean can tell
        return pd.DataFrame()
    for name, variable, place in layout:
        if name not in stats or set(stats[name].dims) != {"summary", *variable.dims[2:]}:
            continue
        held = stats[name].sel(summary=list(ENTRIES)).transpose("summary", *variable.dims[2:])
        labels = entry_labels(name, [held[dim].values for dim in held.dims[1:]])
        table = pd.DataFrame(held.values.reshape(len(ENTRIES), -1).T, labels, list(ENTRIES))
        for key in _TEXTS:
            table[key] = _unpack(stats[name].attrs.get(key, "{}"), labels)
        # Format 1 holds the bandwidth in the name of the basis alone.
        table["bandwidth"] = [int(name.partition(", b=")[2] or 1) for name in table["basis"]]
        wanted = layout.labels[place]
        if wanted != labels:
            if not (table.index.is_unique and set(wanted) <= set(labels)):
                continue
            table = table.loc[wanted]
        if stats.attrs["weighted"] or _same_draws(variable, table):
            tables.append(table)
    return pd.concat(tables) if tables else pd.DataFrame()


def _same_draws(variable: xr.DataArray, table: pd.DataFrame) -> bool:
    with np.errstate(invalid="ignore"):
        means = variable.astype(float).mean(SAMPLE_DIMS, skipna=False).values.ravel()
    stored = table["plain_mean"].to_numpy()
    slack = 1e-4 * table["plain_mcse_mean"].to_numpy() + 1e-12 * np.abs(stored)
    return bool(
        np.where(np.isnan(stored), ~np.isfinite(means), np.abs(means - stored) <= slack).all()
    )
