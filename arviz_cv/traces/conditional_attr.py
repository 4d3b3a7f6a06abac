"""A conditional normal as one attribute, which slicing, stacking and joining leave whole."""

import base64
import io
from typing import Any

import numpy as np

from arviz_cv.core.laplace.cones import Cones
from arviz_cv.core.laplace.terms import Terms
from arviz_cv.core.laplace.transport import Conditional, Transport
from arviz_cv.core.laplace.tree import Tree


def encode(conditional: Conditional) -> str:
    """Its arrays in NumPy's npz format, as base64 text."""
    transport, file = conditional.transport, io.BytesIO()
    parts = (conditional, conditional.cones, transport, transport.tree, transport.terms)
    fields = [(name, getattr(part, name)) for part in parts for name in part.__dataclass_fields__]
    arrays: dict[str, Any] = {k: v for k, v in fields if isinstance(v, np.ndarray)}
    np.savez(file, **arrays)
    return base64.b64encode(file.getvalue()).decode()


def decode(text: object, dimension: int) -> Conditional | None:
    """None unless the text is there, and is for this many coordinates."""
    if not (isinstance(text, str) and text):
        return None
    arrays: dict[str, Any] = dict(np.load(io.BytesIO(base64.b64decode(text))))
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
