"""How many digits stored numbers have, which a file may have cut below those of their type."""

from typing import Any

import numpy as np

from arviz_cv.sample.sample import Array

_DIGITS = np.arange(1, 13)
"""The numbers of decimal digits that are tried."""
_EXAMINED = 200
"""Values."""
FEWEST_DIGITS = 5
"""Values with fewer, such as proportions of a count, are more likely exact than rounded."""
FEWEST_VALUES = 12
"""So many distinct values do not all end early by chance."""


def precision(dtype: Any) -> float:
    """The relative rounding error of a type."""
    return float(max(np.finfo(dtype if np.dtype(dtype).kind == "f" else float).eps, 2.0**-52))


def precision_of(values: Array, continuous: bool = False) -> float:
    """The relative rounding error of some numbers, from their type and their digits.

    Unless they are known to be ``continuous``, whole and very short numbers count as exact.
    """
    own = precision(values.dtype)
    values = np.asarray(values)
    some = values.flat[np.linspace(0, values.size - 1, min(values.size, _EXAMINED)).astype(int)]
    size = np.unique(np.abs(some.astype(float)))
    size = size[(size > 1e-30) & (size < 1e30)]
    if values.dtype.kind != "f" or len(size) < FEWEST_VALUES:
        return own
    if not continuous and (size == size.round()).all():
        return own
    if (size == size.astype(np.float32)).all():
        own = max(own, precision(np.float32))
    leading = size / 10 ** np.floor(np.log10(size))
    shifted = leading * 10.0 ** (_DIGITS[:, None] - 1)
    whole = (np.abs(shifted - shifted.round()) <= np.minimum(4 * own * shifted, 0.05)).all(1)
    if not whole.any() or (digits := _DIGITS[whole.argmax()]) < FEWEST_DIGITS * (not continuous):
        return own
    return max(own, float(np.median(0.5 * 10.0 ** (1 - digits) / leading)))


def within_rounding(low: Array, high: Array) -> Array:
    """Whether the least and the largest of some values differ only in their last few bits."""
    return high - low <= max(8 * precision(low.dtype), 1e-14) * np.abs(high)


def is_residue(values: Array) -> Array:
    """Which columns of (draw, entry) are zero but for rounding, as a sum that cancels is.

    Such numbers are tiny, and have lost all but a few of their bits.
    """
    leading = np.frexp(values)[0] * 2.0**12
    short = (leading != np.round(leading)).sum(0) < np.count_nonzero(values, axis=0) / 4
    return short & (np.abs(values).max(0) < largest_residue(values.dtype))


def largest_residue(dtype: Any) -> float:
    """What cancelling numbers of any ordinary size leaves at most."""
    return precision(dtype) ** (2 / 3)
