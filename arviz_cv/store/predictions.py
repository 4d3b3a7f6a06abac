"""The form of what `predict` returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.names import distinct
from arviz_cv.sample.sample import Array

OBSERVED = "_observed"
"""It follows a variable's name, in that of the coordinate that holds its observations."""


def end_names(probability: float, kind: str = "eti") -> list[str]:
    """Of an interval's two ends."""
    return [f"{kind}_{50 * (1 + side * probability):g}%" for side in (-1, 1)]


def labelled(results: Mapping[str, Array], rows: Sequence[str], model: Any) -> xr.Dataset:
    """Arrays (row, ...) with a model's dims, and with its labels where they fit."""
    variables = {}
    coords: dict[str, Any] = {}
    for name, values in results.items():
        named = distinct(model.named_vars_to_dims.get(name, (None,) * (values.ndim - 1)))
        dims = []
        for i, (dim, size) in enumerate(zip(named, values.shape[1:], strict=True)):
            labels = model.coords.get(dim)
            fits = labels is None or len(labels) == size
            dims.append(dim if dim and fits else f"{name}_dim_{i}")
            coords[dims[-1]] = list(labels if labels is not None and fits else range(size))
        variables[name] = ("summary", *dims), values
    if "summary" in coords or "summary" in variables:
        raise ControlVariateError("The name 'summary' is needed for results. Rename it.")
    return xr.Dataset(variables, coords | {"summary": list(rows)})
