"""`spectral_variance`."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.stein.variance import spectral
from arviz_cv.stein.variance.windows import check_window
from arviz_cv.store.draws import SAMPLE_DIMS


def spectral_variance(values: Any, *, window: str = "auto", bandwidth: int | str = "auto") -> Any:
    """Estimate the limit of n times the variance of the mean of n correlated draws.

    This is the sum of w(k / b) times the autocovariance at lag k, over both signs of k. Lagged
    products stay within a chain, and all chains are centred on their common mean.

    Parameters
    ----------
    values : DataArray, Dataset or array
        With ``chain`` and ``draw`` dimensions. An array is chain x draw x ..., or one chain.
    window : {"auto", "trapezoid", "tukey-hanning", "bartlett", "truncated"}
        ``"auto"`` is Geyer's initial monotone sequence, or the trapezoid if a bandwidth is given.
        Only that sequence and Bartlett's window cannot give a negative result.
    bandwidth : "auto" or int
        b. Lags below it count. 0 and 1 give the plain variance.

    Returns
    -------
    DataArray, Dataset or array
        Like ``values``, without chain and draw. Divide by the number of draws in all chains
        for the variance of their mean.

    Examples
    --------
    >>> float(azcv.spectral_variance(np.array([1.0, -1.0, 1.0, -1.0]), bandwidth=1))
    1.0
    """
    if isinstance(values, xr.DataTree):
        values = values.to_dataset()
    if isinstance(values, xr.Dataset):
        return values.map(spectral_variance, window=window, bandwidth=bandwidth)
    if isinstance(values, xr.DataArray):
        if "draw" not in values.dims:
            raise ControlVariateError(
                f"{values.name or 'values'} has dimensions {values.dims}. Pass chain and draw."
            )
        if "chain" not in values.dims:
            values = values.drop_vars("chain", errors="ignore").expand_dims("chain")
        return xr.apply_ufunc(
            _reduce,
            values,
            input_core_dims=[list(SAMPLE_DIMS)],
            kwargs={"window": window, "bandwidth": bandwidth},
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
    array = np.atleast_2d(values)
    return _reduce(np.moveaxis(array, (0, 1), (-2, -1)), window, bandwidth)[()]


def _reduce(series: Any, window: str, bandwidth: int | str) -> Any:
    if series.dtype.kind not in "biuf" or series.shape[-1] < 4 or not np.isfinite(series).all():
        raise ControlVariateError(
            "values must be finite real numbers, with at least 4 draws in a chain. Drop the "
            "entries that are not, or draw more."
        )
    check_window(window, bandwidth, series.shape[-1])
    flat = series.astype(float).reshape(-1, *series.shape[-2:])
    return spectral.spectral_variance(flat, window, bandwidth).reshape(series.shape[:-2])
