"""The ``gradients`` group: its form, and whether it still belongs to the posterior."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.traces.container import Trace, group
from arviz_cv.traces.draws import SAMPLE_DIMS, aligned, sample_coords
from arviz_cv.traces.layout import precision
from arviz_cv.traces.lazy import compute, is_lazy

PARAMETER = "unconstrained_parameter"
FORMAT_VERSION = 2


def provenance() -> dict[str, Any]:
    """The attrs that all our groups carry."""
    return {"creation_library": "arviz_cv", "format_version": FORMAT_VERSION}


def require_readable(data: xr.Dataset, name: str) -> None:
    """Refuse a group that a later release wrote in a later format."""
    if int(data.attrs.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise ControlVariateError(
            f"The {name} group has format version {data.attrs['format_version']}, and this "
            f"release reads up to {FORMAT_VERSION}. Upgrade arviz_cv."
        )


def make_gradients(
    posterior: xr.Dataset,
    position: Any,
    gradient: Any,
    labels: Sequence[Any],
    *,
    epsilon: float = 0.0,
    discrete: Sequence[str] = (),
) -> xr.Dataset:
    """The group, for arrays (chain, draw, parameter)."""
    if not is_lazy(gradient):
        require_finite(position, gradient, labels)
    floats = [name for name, v in posterior.data_vars.items() if v.dtype.kind == "f"]
    finite = [n for n in floats if np.isfinite(posterior[n].isel(draw=slice(10))).all()]
    witness = str([*finite, *posterior.data_vars][0])
    dims = (*SAMPLE_DIMS, PARAMETER)
    coords = sample_coords(posterior) | {
        PARAMETER: np.asarray(labels),
        "usable": (PARAMETER, np.ones(len(labels), dtype=bool)),
        "checksum": (SAMPLE_DIMS, _checksum(posterior[witness]).data),
    }
    attrs = provenance() | {
        "checksum_of": witness,
        "checksum_entries": _entries(posterior[witness]),
        "doubt": "",
        "bias": 0.0,
        "epsilon": max(epsilon, precision(position.dtype), precision(gradient.dtype)),
        "discrete": json.dumps(list(discrete)),
    }
    return xr.Dataset({"position": (dims, position), "gradient": (dims, gradient)}, coords, attrs)


def usable_coordinates(gradients: xr.Dataset) -> Array:
    """Which parameters a field may move."""
    return np.broadcast_to(gradients.get("usable", True), gradients.sizes[PARAMETER]).astype(bool)


def require_finite(position: Array, gradient: Array, labels: Sequence[Any]) -> None:
    """Refuse positions or gradients that are not all finite."""
    remedies = {
        "position": "Drop those draws; one on a bound needs more digits than were stored.",
        "gradient": "Check that the log density is differentiable at every draw, or drop those.",
    }
    for (name, remedy), values in zip(remedies.items(), (position, gradient), strict=True):
        bad = ~np.isfinite(values).reshape(-1, len(labels))
        if bad.any():
            raise ControlVariateError(
                f"The {name} of {labels[int(bad.any(0).argmax())]} is not finite at "
                f"{bad.any(1).sum()} draws. {remedy}"
            )


def _entries(variable: xr.DataArray) -> int:
    return int(np.prod([size for dim, size in variable.sizes.items() if dim not in SAMPLE_DIMS]))


def _checksum(variable: xr.DataArray) -> xr.DataArray:
    entries = [dim for dim in variable.dims if dim not in SAMPLE_DIMS]
    return abs(variable.astype(float)).sum(entries, skipna=False).transpose(*SAMPLE_DIMS)


def stored_gradients(idata: Trace, posterior: xr.Dataset) -> xr.Dataset | None:
    """The trace's own group at the posterior's draws, unless it was made for other draws."""
    stored = aligned(group(idata, "gradients"), posterior)
    if stored is None or not {"position", "gradient"} <= set(stored.data_vars):
        return None
    require_readable(stored, "gradients")
    stored = stored.transpose(*SAMPLE_DIMS, ...)
    witness = stored.attrs.get("checksum_of")
    if witness in posterior and stored.attrs["checksum_entries"] == _entries(posterior[witness]):
        some = {"draw": slice(None, None, max(1, posterior.sizes["draw"] // 1000))}
        now, then = compute(
            _checksum(posterior[witness].isel(some)).data, stored["checksum"].isel(some).data
        )
        if not np.allclose(now, then, rtol=3e-7, atol=0, equal_nan=True):
            return None
    return stored
