"""Groups with no chain, with which an ``InferenceData`` could not be joined or exported.

They are packed into one attr of another group: NumPy's npz format, as base64, with their dims and
attrs as JSON.
"""

import binascii
import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr


def arrays_of(text: str) -> Mapping[str, Any]:
    """Those in a base64 text. An array is read when it is asked for."""
    return np.load(io.BytesIO(binascii.a2b_base64(text)))


def packed(groups: Mapping[str, xr.Dataset]) -> str:
    """Labels that NumPy has no type for become text."""
    arrays = dict[str, Any]()

    def described(variable: xr.Variable) -> list[Any]:
        values = variable.values
        arrays[key := f"a{len(arrays)}"] = values.astype(str) if values.dtype == object else values
        return [key, variable.dims, variable.attrs]

    contents = {
        name: {
            "variables": {k: described(v.variable) for k, v in data.data_vars.items()},
            "coords": {
                k: described(data[k].variable.to_base_variable())
                for k in data.sizes
                if k in data.coords
            },
            "attrs": data.attrs,
        }
        for name, data in groups.items()
    }
    file = io.BytesIO()
    np.savez(file, contents=json.dumps(contents, default=str), **arrays)
    return binascii.b2a_base64(file.getbuffer(), newline=False).decode()


class Unpacked(Mapping[str, xr.Dataset]):
    """A group is read when it is asked for."""

    def __init__(self, text: str) -> None:
        self._arrays = arrays_of(text)
        self._contents = json.loads(self._arrays["contents"].item())

    def __getitem__(self, name: str) -> xr.Dataset:
        own = self._contents[name]
        variables, coords = (
            {k: (dims, self._arrays[key], attrs) for k, (key, dims, attrs) in own[kind].items()}
            for kind in ("variables", "coords")
        )
        return xr.Dataset(variables, coords, own["attrs"])

    def __contains__(self, name: object) -> bool:
        return name in self._contents

    def __iter__(self) -> Iterator[str]:
        return iter(self._contents)

    def __len__(self) -> int:
        return len(self._contents)
