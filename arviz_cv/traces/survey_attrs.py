"""What the survey found, as attributes, which slicing, stacking and joining leave whole."""

import binascii
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arviz_cv.core.laplace.cones import Cones
from arviz_cv.core.laplace.terms import Terms
from arviz_cv.core.laplace.transport import Conditional, Transport
from arviz_cv.core.laplace.tree import Tree
from arviz_cv.core.mass.marginal import Marginal
from arviz_cv.core.mass.paths import Route


def text_of(arrays: dict[str, Any]) -> str:
    """NumPy's npz format, as base64."""
    file = io.BytesIO()
    np.savez(file, **arrays)
    return binascii.b2a_base64(file.getbuffer(), newline=False).decode()


def arrays_of(text: str) -> Mapping[str, Any]:
    """The reverse. An array is read when it is asked for."""
    return np.load(io.BytesIO(binascii.a2b_base64(text)))


def encode(conditional: Conditional) -> str:
    """A conditional normal as text."""
    transport = conditional.transport
    parts = (conditional, conditional.cones, transport, transport.tree, transport.terms)
    fields = [(name, getattr(part, name)) for part in parts for name in part.__dataclass_fields__]
    return text_of({name: value for name, value in fields if isinstance(value, np.ndarray)})


def decode(text: object, dimension: int) -> Conditional | None:
    """None unless the text is there, and is for this many coordinates."""
    if not (isinstance(text, str) and text):
        return None
    arrays = dict(arrays_of(text))
    for name, kind in (
        ("cones", Cones),
        ("tree", Tree),
        ("terms", Terms),
        ("transport", Transport),
    ):
        arrays[name] = kind(**{field: arrays.pop(field) for field in kind.__dataclass_fields__})
    transport = arrays["transport"]
    return (
        Conditional(**arrays) if len(transport.hubs) + len(transport.others) == dimension else None
    )


def encode_marginals(marginals: Sequence[Marginal], dimension: int) -> str:
    """Marginal laws as text."""
    arrays: dict[str, Any] = {
        "dimension": dimension,
        "routes": np.array([str(marginal.route) for marginal in marginals], dtype=str),
        "coordinates": np.array([marginal.coordinate for marginal in marginals], dtype=int),
    }
    for i, marginal in enumerate(marginals):
        arrays[f"edges{i}"] = marginal.edges
        arrays[f"masses{i}"] = np.concatenate([marginal.halves, marginal.unexpected], dtype="f4")
        arrays |= {} if marginal.weights is None else {f"weights{i}": marginal.weights}
    return text_of(arrays)


def decode_marginals(text: object, dimension: int) -> list[Marginal] | None:
    """None unless the text is there, and is for this many coordinates."""
    if not (
        isinstance(text, str) and text and (arrays := arrays_of(text))["dimension"] == dimension
    ):
        return None
    marginals = []
    for i, (route, coordinate) in enumerate(
        zip(arrays["routes"], arrays["coordinates"], strict=True)
    ):
        halves, unexpected = np.split(arrays[f"masses{i}"].astype(float), 2)
        along = Route(route), int(coordinate), arrays.get(f"weights{i}")
        halves /= halves.sum(1, keepdims=True)
        marginals.append(Marginal(*along, arrays[f"edges{i}"], halves, unexpected))
    return marginals
