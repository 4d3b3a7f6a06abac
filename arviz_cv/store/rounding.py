"""The digits that errors support."""

import numpy as np
import pandas as pd


def shortest(number: float) -> str:
    """With every digit that it has."""
    if abs(number) >= 1e5 and float(f"{number:.3g}") == number:
        return f"{number:.3g}"
    return f"{number:.15g}"


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Errors to two digits, estimates to the last of those, and ratios to three."""
    result = table.copy()
    for name in table.select_dtypes("number").columns:
        error = "plain_mcse_mean" if name == "plain_mean" else f"mcse_{name}"
        digits = 3 if name in ("vrf", "ess_mean", "ess_bulk", "ess_tail") else 2
        pairs = zip(table[name], table[error if error in table else name], strict=True)
        result[name] = [_to_digits_of(value, scale, digits) for value, scale in pairs]
    return result.assign(r_hat=table["r_hat"].round(2)) if "r_hat" in table else result


def with_error(value: float, error: float) -> str:
    """An estimate and its error as text, rounded as in the table."""
    return f"{_to_digits_of(value, error, 2):.15g} ± {error:.2g}"


def _to_digits_of(value: float, scale: float, digits: int) -> float:
    if not (np.isfinite(value) and 0 < scale < np.inf):
        return value
    return round(float(value), digits - 1 - int(np.floor(np.log10(scale)))) + 0.0
