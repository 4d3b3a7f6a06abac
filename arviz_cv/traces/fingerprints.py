"""One number for each draw of each variable, by which a slice of it is told from an edit."""

import json
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.traces.draws import SAMPLE_DIMS
from arviz_cv.traces.layout import Layout
from arviz_cv.traces.lazy import compute, seen_draws

VARIABLE = "posterior_variable"


def _of(variable: xr.DataArray, sizes: bool = False) -> Any:
    """(chain, draw): a fixed mixture of its entries, or of their ``sizes``."""
    values = variable.data.reshape(*variable.shape[:2], prod(variable.shape[2:]))
    mixture = 1.5 + np.cos(np.arange(values.shape[2])) / 2
    with np.errstate(all="ignore"):
        return (np.abs(values) if sizes else values) @ mixture


def with_fingerprints(gradients: xr.Dataset, posterior: xr.Dataset) -> xr.Dataset:
    """The group, with those of the posterior. It is then sliced and joined along with that."""
    variables = {name: variable for name, variable, _ in Layout(posterior)}
    prints = np.stack([_of(variable) for variable in variables.values()], axis=2)
    shapes = {name: variable.shape[2:] for name, variable in variables.items()}
    found = gradients.assign(fingerprint=((*SAMPLE_DIMS, VARIABLE), prints))
    return found.assign_coords({VARIABLE: list(variables)}).assign_attrs(shapes=json.dumps(shapes))


def is_unchanged(gradients: xr.Dataset, variable: xr.DataArray) -> bool | None:
    """Whether the group was made with a variable as it is now, at the draws that are left.

    None if that cannot be told: the group is of an earlier format, or some entries were dropped.
    """
    if "fingerprint" not in gradients or "shapes" not in gradients.attrs:
        return None
    variable = variable.transpose(*SAMPLE_DIMS, ...)
    shape = json.loads(gradients.attrs["shapes"]).get(variable.name)
    if shape is None:
        return False
    if tuple(shape) != variable.shape[2:]:
        return None
    stored = gradients["fingerprint"].sel({VARIABLE: variable.name}).data
    seen = seen_draws(variable.data, stored)
    now, size, then = compute(_of(variable[seen]), _of(variable[seen], True), stored[seen])
    slack = 8 * max(Layout(variable.to_dataset()).epsilon.max(initial=0), 1e-13) * size
    with np.errstate(invalid="ignore"):
        return bool((~np.isfinite(size) | (np.abs(now - then) <= slack)).all())
