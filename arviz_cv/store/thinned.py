"""A trace of one chain, made of some draws of a run and of new ones; and how one is recognised."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace, group, group_names
from arviz_cv.store.draws import SAMPLE_DIMS, SOURCES, aligned
from arviz_cv.store.learned import GROUPS
from arviz_cv.store.result_groups import ERRORS

OURS = ("gradients", "control_variates", "cv_stats", ERRORS, *GROUPS)
NEW = -1
"""The place of a draw that is not the run's."""


def is_of_the_prior(name: str) -> bool:
    """Whether a group's draws are the prior's."""
    return name != "log_prior" and "prior" in name.split("_")


class KeptDraws(NamedTuple):
    """Of each draw that is kept, along the posterior's chains and draws, or `NEW`."""

    chains: Array
    draws: Array

    @property
    def new(self) -> Array:
        """Which are not the run's."""
        return self.chains == NEW


class Groups(NamedTuple):
    """A trace's groups, by what thinning does to them. Ours and the warm-up's are in none."""

    drawn: dict[str, xr.Dataset]
    """Those with a row for each of the posterior's draws, in the posterior's order."""
    whole: dict[str, xr.Dataset]
    """Those without draws, or with the prior's."""
    unmatched: list[str]
    """Those that lack some of the posterior's draws."""

    @classmethod
    def of(cls, idata: Trace, posterior: xr.Dataset) -> "Groups":
        """For the draws of ``posterior``."""
        groups = cls({}, {}, [])
        for name in group_names(idata):
            data = group(idata, name)
            if data is None or name in OURS or name.startswith("warmup_"):
                continue
            if is_of_the_prior(name) or "draw" not in data.dims:
                groups.whole[name] = data.copy()
            elif (rows := aligned(data, posterior)) is not None:
                groups.drawn[name] = rows
            else:
                groups.unmatched.append(name)
        return groups


def at_places(data: xr.Dataset, places: KeptDraws, new: Mapping[str, Array]) -> xr.Dataset:
    """One chain in memory. ``new`` holds each variable at the new draws, with those first.

    A variable with draws that ``new`` lacks is left out, unless no draw is new.
    """
    chains, draws = (xr.Variable("draw", np.maximum(place, 0)) for place in places)
    variables = {}
    for name, array in data.data_vars.items():
        whole = array.variable
        if not set(SAMPLE_DIMS) & set(whole.dims):
            variables[name] = whole.copy()
        elif name in new or not places.new.any():
            some = whole.isel(chain=chains, draw=draws, missing_dims="ignore")
            some = some.transpose("draw", ...)
            values = np.array(some.values)
            if places.new.any():
                values[places.new] = new[str(name)].reshape(-1, *values.shape[1:])
            variables[name] = xr.Variable(("chain", *some.dims), values[None], dict(whole.attrs))
    coords = {k: v.variable for k, v in data.coords.items() if not set(SAMPLE_DIMS) & set(v.dims)}
    own = {"chain": [0], "draw": np.arange(len(places.new))}
    return xr.Dataset(variables, own | coords, dict(data.attrs))


def of_new_draws(
    data: xr.Dataset, rows: Mapping[str, Array], copies: Array, chains: int
) -> xr.Dataset:
    """A group whose draws are all new. ``copies`` has the place of each among the ``rows``."""
    variables = {}
    for name, array in data.data_vars.items():
        if not set(SAMPLE_DIMS) & set(array.dims):
            variables[name] = array.variable.copy()
        elif name in rows:
            old = array.variable.transpose(*SAMPLE_DIMS, ...)
            values = rows[str(name)][copies].reshape(chains, -1, *old.shape[2:]).astype(old.dtype)
            variables[name] = xr.Variable(old.dims, values, dict(old.attrs))
    coords = {k: v.variable for k, v in data.coords.items() if not set(SAMPLE_DIMS) & set(v.dims)}
    own = {"chain": np.arange(chains), "draw": np.arange(len(copies) // chains)}
    return xr.Dataset(variables, own | coords, dict(data.attrs))


def with_sources(thinned: xr.Dataset, posterior: xr.Dataset, places: KeptDraws) -> xr.Dataset:
    """With the labels of each draw in the run. Places stand in for labels that are no numbers.

    They are attrs, as Bambi cannot predict from a posterior that has more coordinates.
    """
    sources = {}
    for name, dim, place in zip(SOURCES, SAMPLE_DIMS, places, strict=True):
        labels = posterior.get_index(dim).to_numpy()
        labels = labels[place].astype(int) if labels.dtype.kind in "iu" else place
        sources[name] = np.where(places.new, NEW, labels)
    return thinned.assign_attrs(sources)
