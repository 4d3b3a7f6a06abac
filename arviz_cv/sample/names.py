"""Names for the dimensions of a variable that has one twice, as a covariance matrix may."""

from collections.abc import Sequence
from typing import Any


def distinct(dims: Sequence[Any]) -> tuple[Any, ...]:
    """("a", "a") becomes ("a", "a_2"). None stands for no name, and stays."""
    counts = [list(dims[: i + 1]).count(dim) for i, dim in enumerate(dims)]
    pairs = zip(dims, counts, strict=True)
    return tuple(dim if dim is None or count == 1 else f"{dim}_{count}" for dim, count in pairs)
