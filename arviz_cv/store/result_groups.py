"""The ``cv_stats`` group: its form, and the table rows that it still holds for the posterior."""

import json
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.table import ENTRIES
from arviz_cv.store.container import Trace, group
from arviz_cv.store.draws import SAMPLE_DIMS, posterior_of
from arviz_cv.store.gradient_group import provenance, require_readable, stored_gradients
from arviz_cv.store.layout import Layout, entry_labels, labels_along
from arviz_cv.store.lazy import compute
from arviz_cv.store.unit_labels import free_name

_TEXTS = ("basis", "note")
_ZONED = r"\d{4}-\d\d-\d\dT\d\d:\d\d:[\d.]+[+-]\d\d:\d\d(?!:)"
ERRORS = "cv_errors"
DRAWS = "draws"
MODEL = "model"
"""The sources of an estimate: the corrected draws, or integrals of the model."""


def make_stats(layout: Layout, rows: pd.DataFrame, columns: Sequence[str] = ENTRIES) -> xr.Dataset:
    """The numeric entries along ``summary``, with the texts in each variable's attrs."""
    stats = layout.like_entries(rows[list(columns)].to_numpy().T, {"summary": columns})
    for key in _TEXTS:
        for name, _, place in layout:
            stats[name].attrs[key] = pack(layout.labels[place], rows[key].iloc[place].tolist())
    return stats


def for_keeping(stats: xr.Dataset, layout: Layout, sources: Sequence[str]) -> xr.Dataset:
    """With each entry's source, and what shows later whether the draws are still these."""
    for name, variable, place in layout:
        stats[name].attrs["source"] = pack(layout.labels[place], sources[place])
        stats[name].attrs["fingerprint"] = json.dumps(_spread(variable))
    return stats


def make_errors(layout: Layout, budget: Array) -> xr.Dataset:
    """The group ``cv_errors``, from the parts of each mean's error (part, entry)."""
    dim = free_name("error_part", {*map(str, layout.data.dims), *map(str, layout.data.variables)})
    errors = layout.like_entries(budget, {dim: ErrorBudget._fields})
    return errors.assign_attrs(provenance(), leading_dims=json.dumps([dim]))


def _spread(variable: xr.DataArray) -> tuple[int, float]:
    """The number of its entries, and the sum of the logs of their plain sds."""
    with np.errstate(all="ignore"):
        (sds,) = compute(Layout(variable.to_dataset()).flat().std((0, 1), dtype=float))
        means = np.abs(compute(variable.data[0, 0])[0]).ravel()
        logs = np.log(sds[sds > 1e-12 * means])
    return len(sds), float(logs[np.isfinite(logs)].sum())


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
    """A file may change the resolution of times, and with it the zeros that end their labels.

    Times with a zone are kept in UTC.
    """
    label = re.sub(_ZONED, lambda time: pd.Timestamp(time[0]).tz_convert(None).isoformat(), label)
    return re.sub(r"(T\d\d:\d\d:\d\d(\.\d*[1-9])?)\.?0*", r"\1", label)


def stored_settings(idata: Trace) -> str | None:
    """Those of the last call of `add_control_variates`, as JSON."""
    stats = group(idata, "cv_stats")
    if stats is None or "settings" not in stats.attrs:
        return None
    require_readable(stats, "cv_stats")
    return str(stats.attrs["settings"])


def stored_rows(idata: Trace, layout: Layout) -> pd.DataFrame:
    """The stored rows for those variables of ``layout`` whose draws have not changed."""
    stats = group(idata, "cv_stats")
    tables = []
    shape = [layout.data.sizes[dim] for dim in SAMPLE_DIMS]
    if stats is None or [stats.attrs.get("chains"), stats.attrs.get("draws")] != shape:
        return pd.DataFrame()
    require_readable(stats, "cv_stats")
    posterior = posterior_of(idata)
    weighted = stats.attrs["weighted"] and group(idata, "gradients") is not None
    if weighted and stored_gradients(idata, posterior) is None:  # no mean can tell
        return pd.DataFrame()
    for name, variable, place in layout:
        if name not in stats or set(stats[name].dims) != {"summary", *variable.dims[2:]}:
            continue
        held = stats[name].sel(summary=list(ENTRIES)).transpose("summary", *variable.dims[2:])
        labels = entry_labels(name, labels_along(held, held.dims[1:]))
        table = pd.DataFrame(held.values.reshape(len(ENTRIES), -1).T, labels, list(ENTRIES))
        for key in _TEXTS:
            table[key] = _unpack(stats[name].attrs.get(key, "{}"), labels)
        # Format 1 holds the bandwidth in the name of the basis alone.
        table["bandwidth"] = [int(name.partition(", b=")[2] or 1) for name in table["basis"]]
        table["source"] = _sources(stats[name].attrs, table)
        wanted = layout.labels[place]
        if wanted != labels:
            if not (table.index.is_unique and set(wanted) <= set(labels)):
                continue
            table = table.loc[wanted]
        same = stats.attrs["weighted"] or _same_means(variable, table)
        if same and _are_rows(table) and _same_spread(posterior[name], held):
            tables.append(table)
    return pd.concat(tables) if tables else pd.DataFrame()


def _sources(attrs: Mapping[str, str], table: pd.DataFrame) -> list[str]:
    if "source" in attrs:
        return _unpack(attrs["source"], list(table.index))
    earlier = table["basis"].str.startswith(("weighted points", "Laplace", "lattice"))
    return np.where(earlier, MODEL, DRAWS).tolist()


def _are_rows(table: pd.DataFrame) -> bool:
    """Whether each still has ess = (sd / mcse)², which no sum or mean of rows has."""
    sd, error, effective = table[["sd", "mcse_mean", "ess_mean"]].to_numpy(float).T
    with np.errstate(all="ignore"):
        return bool(np.isclose(effective, (sd / error) ** 2, 1e-6, 0, equal_nan=True).all())


def _same_spread(variable: xr.DataArray, held: xr.DataArray) -> bool:
    """An edit may keep the means. Of a few of the entries that were stored, it cannot be told."""
    count, then = json.loads(held.attrs.get("fingerprint", "[-1, 0]"))
    if count != held[0].size:
        return True
    if variable[dict.fromkeys(SAMPLE_DIMS, 0)].size != count:
        try:
            variable = variable.sel(
                dict(zip(held.dims[1:], labels_along(held, held.dims[1:]), strict=True))
            )
        except (KeyError, ValueError):
            return True
    return abs(_spread(variable.transpose(*SAMPLE_DIMS, ...))[1] - then) < 1e-5


def _same_means(variable: xr.DataArray, table: pd.DataFrame) -> bool:
    with np.errstate(invalid="ignore"):
        (means,) = compute(Layout(variable.to_dataset()).flat().mean((0, 1), dtype=float))
    stored = table["plain_mean"].to_numpy()
    slack = 1e-4 * table["plain_mcse_mean"].to_numpy() + 1e-12 * np.abs(stored)
    return bool(
        np.where(np.isnan(stored), ~np.isfinite(means), np.abs(means - stored) <= slack).all()
    )
