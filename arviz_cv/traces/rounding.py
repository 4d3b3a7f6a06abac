"""A table that holds, and prints, the digits that its errors support."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


class RoundedTable(pd.DataFrame):
    """Pandas prints six decimals, which would hide the digits gained. This prints them all."""

    @property
    def _constructor(self) -> Callable[..., "RoundedTable"]:
        return RoundedTable

    def __repr__(self) -> str:
        with pd.option_context("display.float_format", _shortest):
            return super().__repr__()

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.float_format", _shortest):
            return pd.DataFrame(self).to_html(
                notebook=True, max_rows=pd.get_option("display.max_rows")
            )

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        """As in pandas, with every digit unless a format is given."""
        kwargs["float_format"] = kwargs.get("float_format") or _shortest
        return super().to_string(*args, **kwargs)


def _shortest(number: float) -> str:
    if abs(number) >= 1e5 and float(f"{number:.3g}") == number:
        return f"{number:.3g}"
    return f"{number:.15g}"


def rounded(table: pd.DataFrame) -> RoundedTable:
    """Errors to two digits, estimates to the last of those, and ratios to three."""
    result = RoundedTable(table.copy())
    for name in table.select_dtypes("number").columns:
        error = "plain_mcse_mean" if name == "plain_mean" else f"mcse_{name}"
        digits = 3 if name in ("vrf", "ess_mean") else 2
        pairs = zip(table[name], table[error if error in table else name], strict=True)
        result[name] = [_to_digits_of(value, scale, digits) for value, scale in pairs]
    return result


def with_error(value: float, error: float) -> str:
    """An estimate and its error as text, rounded as in the table."""
    return f"{_to_digits_of(value, error, 2):.15g} ± {error:.2g}"


def _to_digits_of(value: float, scale: float, digits: int) -> float:
    if not (np.isfinite(value) and 0 < scale < np.inf):
        return value
    return round(float(value), digits - 1 - int(np.floor(np.log10(scale)))) + 0.0
