"""The labels of the observations or groups that cross-validation scores."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.sample.sample import Array
from arviz_cv.store.layout import entry_labels


class Labelled(NamedTuple):
    """The units of one observed variable."""

    name: str
    coords: dict[str, Any]
    present: Array
    """Which of them are observations."""

    @classmethod
    def of(
        cls,
        name: str,
        present: Array,
        stored: xr.DataArray | None,
        dims: Sequence[str | None],
        coords: Mapping[str, Any],
    ) -> "Labelled":
        """By the trace's ``stored`` data, or else by the model, or else as PyMC numbers them."""
        if stored is not None and stored.shape[: present.ndim] == present.shape:
            dims = list(map(str, stored.dims))
            coords = {str(dim): stored.get_index(dim).to_flat_index() for dim in stored.dims}
        found = dict[str, Any]()
        for axis, (dim, size) in enumerate(
            zip([*dims, *[None] * present.ndim], present.shape, strict=False)
        ):
            dim = f"{name}_dim_{axis}" if dim is None or dim in found else dim
            labels = coords.get(dim)
            usable = labels is not None and len(labels) == size
            found[dim] = pd.Index(labels if usable else range(size), tupleize_cols=False)
        return cls(name, found, present)

    @property
    def labels(self) -> list[str]:
        """One for each observation."""
        every = entry_labels(
            self.name,
            [own if getattr(own, "tz", None) else own.values for own in self.coords.values()],
        )
        return np.array(every)[self.present.ravel()].tolist()


def observation_coords(variables: Sequence[Labelled], taken: Collection[str]) -> dict[str, Any]:
    """One variable keeps its dimensions, unless gaps leave no rectangle. Others lie end to end."""
    first, *others = variables
    if not others and first.coords and first.present.all():
        return first.coords
    if not others and len(first.coords) == 1:
        return {dim: labels[first.present] for dim, labels in first.coords.items()}
    return {free_name("observation", taken): [label for each in variables for label in each.labels]}


def group_labels(axes: Sequence[Sequence[Any]], entries: Array) -> pd.Index | None:
    """The labels along the first axis of a variable that tells some of its entries apart."""
    places = np.unravel_index(entries, tuple(map(len, axes)))
    for labels, own in zip(axes, places, strict=True):
        if len(set(own)) == len(entries):
            return pd.Index(labels, tupleize_cols=False)[own]
    return None


def free_name(name: str, taken: Collection[str]) -> str:
    """For a dimension, which may not have the name of a variable."""
    return free_name(f"{name}_", taken) if name in taken else name
