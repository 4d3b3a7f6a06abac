"""The ``gradients`` group: its form, and whether it still belongs to the posterior."""

import json
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.conditional.approximations import CURVATURE_DIMENSIONS
from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.precision import precision_of
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace, group, is_tree
from arviz_cv.store.draws import SAMPLE_DIMS, aligned, sample_coords
from arviz_cv.store.lazy import FIRST_DRAWS, compute, is_lazy
from arviz_cv.store.naming import as_the_user_named

PARAMETER = "unconstrained_parameter"
FORMAT_VERSION = 4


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
    log_density: Any = None,
    epsilon: float = 0.0,
    discrete: Sequence[str] = (),
) -> xr.Dataset:
    """The group, for arrays (chain, draw, parameter). ``gradient`` may be None."""
    arrays = {"position": position, "gradient": gradient, "log_density": log_density}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    if not any(map(is_lazy, arrays.values())):
        require_finite(position, gradient, labels)
    floats = [name for name, v in posterior.data_vars.items() if v.dtype.kind == "f"]
    finite = [n for n in floats if np.isfinite(posterior[n].isel(draw=slice(10))).all()]
    witness = str([*finite, *posterior.data_vars][0])
    dims = (*SAMPLE_DIMS, PARAMETER)
    firsts = compute(*(a[0, :FIRST_DRAWS] for a in arrays.values() if a.ndim == 3))
    coords = sample_coords(posterior) | {
        PARAMETER: np.asarray(labels),
        "usable": (PARAMETER, np.ones(len(labels), dtype=bool)),
    }
    attrs = provenance() | {
        "checksum_of": witness,
        "checksum_entries": _entries(posterior[witness]),
        "doubt": "",
        "bias": 0.0,
        "epsilon": max(epsilon, *map(precision_of, firsts)),
        "discrete": json.dumps(list(discrete)),
    }
    variables = {name: (dims[: array.ndim], array) for name, array in arrays.items()}
    checksum = {"checksum": (SAMPLE_DIMS, _checksum(posterior[witness]).data)}
    return xr.Dataset(variables | checksum, coords, attrs)


def usable_coordinates(gradients: xr.Dataset) -> Array:
    """Which parameters a field may move."""
    return np.broadcast_to(gradients.get("usable", True), gradients.sizes[PARAMETER]).astype(bool)


def require_finite(position: Array, gradient: Array | None, labels: Sequence[Any]) -> None:
    """Refuse positions or gradients that are not all finite."""
    remedies = {
        "position": "Drop those draws; one on a bound needs more digits than were stored.",
        "gradient": "Check that the log density is differentiable at every draw, or drop those.",
    }
    for (name, remedy), values in zip(remedies.items(), (position, gradient), strict=True):
        bad = ~np.isfinite(position if values is None else values).reshape(-1, len(labels))
        if bad.any():
            raise ControlVariateError(
                f"The {name} of {as_the_user_named(str(labels[int(bad.any(0).argmax())]))} is not "
                f"finite at {bad.any(1).sum()} draws. {remedy}"
            )


def _entries(variable: xr.DataArray) -> int:
    return int(np.prod([size for dim, size in variable.sizes.items() if dim not in SAMPLE_DIMS]))


def _checksum(variable: xr.DataArray) -> xr.DataArray:
    entries = [dim for dim in variable.dims if dim not in SAMPLE_DIMS]
    return abs(variable.astype(float)).sum(entries, skipna=False).transpose(*SAMPLE_DIMS)


def for_storage(gradients: xr.Dataset, idata: Trace) -> xr.Dataset:
    """The group as a trace holds it. ArviZ 0.x exports no coordinate that is not an index."""
    labels = gradients[PARAMETER].values.astype(str)
    attrs = {"unusable": json.dumps(labels[~usable_coordinates(gradients)].tolist())}
    if "source" in gradients.coords:
        runs = groupby(map(str, gradients["source"].values))
        attrs["sources"] = json.dumps([[name, len(list(run))] for name, run in runs])
    stored = gradients.drop_vars(["usable", "source"], errors="ignore").assign_attrs(attrs)
    score = stored["position"]
    low, high = CURVATURE_DIMENSIONS
    optional = "gradient" in stored and low <= len(labels) <= high and not is_lazy(score.data)
    if optional and "curvature" not in stored and not is_tree(idata):
        # ArviZ 0.x joins only groups with the same variables. These zeros take no memory.
        stored["curvature"] = score.dims, np.broadcast_to(np.float32(0), score.shape)
    return stored


def stored_gradients(idata: Trace, posterior: xr.Dataset) -> xr.Dataset | None:
    """The trace's own group at the posterior's draws, unless it was made for other draws."""
    stored = aligned(group(idata, "gradients"), posterior)
    if stored is None or "position" not in stored or not {"gradient", "log_density"} & {*stored}:
        return None
    require_readable(stored, "gradients")
    stored = stored.transpose(*SAMPLE_DIMS, ...)
    if "checksum" in stored and "checksum_of" not in stored.attrs:
        return None  # a join or an export dropped the attrs, and with them the limits on its use
    witness = stored.attrs.get("checksum_of")
    if witness in posterior and stored.attrs["checksum_entries"] == _entries(posterior[witness]):
        some = {"draw": slice(None, None, max(1, posterior.sizes["draw"] // 1000))}
        now, then = compute(
            _checksum(posterior[witness].isel(some)).data, stored["checksum"].isel(some).data
        )
        if not np.allclose(now, then, rtol=3e-7, atol=0, equal_nan=True):
            return None
    return _in_use(stored)


def _in_use(stored: xr.Dataset) -> xr.Dataset:
    """The reverse of `for_storage`, also where ArviZ 0.x has joined runs with unlike attrs."""

    def every(name: str, default: Any) -> list[Any]:
        return list(np.ravel(stored.attrs.get(f"combined_{name}", stored.attrs.get(name, default))))

    if "unusable" in stored.attrs:
        unusable = [label for text in every("unusable", "[]") for label in json.loads(text)]
        usable = ~np.isin(stored[PARAMETER].values.astype(str), unusable)
        stored = stored.assign_coords(usable=(PARAMETER, usable))
    sources = [name for name, n in json.loads(stored.attrs.get("sources", "[]")) for _ in range(n)]
    if len(sources) == stored.sizes.get(PARAMETER):
        stored = stored.assign_coords(source=(PARAMETER, sources))
    if "curvature" in stored:
        ends = np.abs(stored["curvature"].isel(draw=[0, -1]).values).sum(-1)
        stored = stored if (ends > 0).all() else stored.drop_vars("curvature")
    worst = {name: float(max(every(name, 0.0))) for name in ("bias", "epsilon")}
    return stored.assign_attrs(worst, doubt=str(max(every("doubt", ""), key=len)))
