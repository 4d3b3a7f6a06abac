"""One number for each draw of a variable, by which a slice of it is told from an edit."""

import json
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import CHECKED_DRAWS, compute, is_lazy

DIMS = ("run_chain", "run_draw")
"""They are not the trace's own, so slicing leaves them whole."""
MOST_DRAWS = 20_000
"""Of a longer run, so many are chosen at random."""


def _of(values: Any) -> Any:
    """(chain, draw): a fixed mixture of the entries."""
    flat = values.reshape(*values.shape[:2], prod(values.shape[2:]))
    with np.errstate(all="ignore"):
        return flat @ (1.5 + np.cos(np.arange(flat.shape[2])) / 2)


def fingerprints(layout: Layout) -> xr.Dataset:
    """Under the variables' own names."""
    chains, draws = (layout.data.get_index(dim) for dim in SAMPLE_DIMS)
    most = CHECKED_DRAWS if any(is_lazy(v.data) for _, v, _ in layout) else MOST_DRAWS
    chosen = np.sort(np.random.default_rng(0).permutation(len(draws))[: -(-most // len(chains))])
    some = slice(None) if len(chosen) == len(draws) else chosen
    prints = compute(*(_of(v.data[:, some]) for _, v, _ in layout))
    variables = {
        name: (DIMS, own, {"shape": json.dumps(variable.shape[2:])})
        for (name, variable, _), own in zip(layout, prints, strict=True)
    }
    return xr.Dataset(
        variables, dict(zip(DIMS, (chains.values, draws.values[chosen]), strict=True))
    )


def is_unchanged(prints: xr.Dataset, variable: xr.DataArray) -> bool:
    """Whether a variable is as it was, at those of its draws that are left."""
    variable = variable.transpose(*SAMPLE_DIMS, ...)
    stored = prints.get(variable.name)
    if stored is None or stored.attrs.get("shape") != json.dumps(variable.shape[2:]):
        return False
    indexes = [prints.get_index(dim) for dim in DIMS]
    if not all(index.is_unique for index in indexes):
        return False
    chains, draws = (
        index.get_indexer(variable.get_index(dim))
        for index, dim in zip(indexes, SAMPLE_DIMS, strict=True)
    )
    then = stored.transpose(*DIMS).values[np.ix_(chains[chains >= 0], draws[draws >= 0])]
    values = variable.data
    if min(chains.min(), draws.min()) < 0:
        values = values[chains >= 0][:, draws >= 0]
    now, size = compute(_of(values), _of(np.abs(values)))
    slack = 8 * max(Layout(variable.to_dataset()).epsilon.max(initial=0), 1e-13) * size
    with np.errstate(invalid="ignore"):
        return then.size > 1 and bool((~np.isfinite(size) | (np.abs(now - then) <= slack)).all())
