"""`plot_predictions`."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from arviz_cv.errors import ControlVariateError
from arviz_cv.plots.canvas import CORRECTED, legend, panels, title, within_limit
from arviz_cv.sample.sample import Array
from arviz_cv.store.layout import Coords, Names, entry_labels, labels_along, select
from arviz_cv.store.predictions import OBSERVED

MOST_TICKS = 12


def plot_predictions(
    predictions: xr.Dataset | xr.DataArray,
    *,
    x: Any = None,
    var_names: Names = None,
    coords: Coords = None,
    ax: Any = None,
) -> Any:
    """The predictive mean and band along ``x``, with the observations where they fit.

    A variable with further dimensions gets a panel for each of their labels. Places that are no
    numbers or dates get a bar each.

    Parameters
    ----------
    predictions : xarray.Dataset or DataArray
        From `predict`.
    x : str or array, optional
        A dimension or coordinate, or a value for each place along one. By default, the labels of
        each variable's longest dimension.
    var_names, coords
        As in `add_control_variates`.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Or ``ax``, if that was given.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Normal("y", pm.Normal("x", shape=2)[0] * np.arange(5), 1)
    ...     found = azcv.predict(idata, var_names="y", progressbar=False)
    >>> azcv.plot_predictions(found)[0].get_title()
    'y'
    """
    if isinstance(predictions, xr.DataArray):
        predictions = predictions.to_dataset(name=predictions.name or "value")
    rows = predictions.get_index("summary") if "summary" in getattr(predictions, "dims", ()) else []
    ends = [row for row in rows if str(row).startswith("eti_")]
    if len(ends) != 2 or "mean" not in rows:
        raise ControlVariateError("predictions has no mean and band. Pass the result of predict.")
    mass = float(np.diff([float(end[4:-1]) for end in ends])[0])

    shown = []
    for name, variable in select(predictions, var_names, None, coords).items():
        variable = variable if variable.ndim > 1 else variable.expand_dims(entry=[name])
        dim, places, label = _along(variable, x)
        others = [other for other in variable.dims if other not in ("summary", dim)]
        titles = entry_labels(str(name), labels_along(variable, others))
        every = product(*(range(variable.sizes[other]) for other in others))
        for text, index in zip(titles, every, strict=True):
            shown.append(
                (text, variable.isel(dict(zip(others, index, strict=True))), places, label)
            )
    shown = shown[: within_limit(len(shown))]
    result, each = panels(ax, len(shown), 3.2, 5.0)
    for axes, (text, variable, places, label) in zip(each, shown, strict=True):
        title(axes, text)
        axes.set_xlabel(label, parse_math=False)
        observed = variable.coords.get(f"{variable.name}{OBSERVED}")
        _draw(axes, places, variable.sel(summary=["mean", *ends]).values, observed, mass)
    legend(each[0], above=False)
    return result


def _along(variable: xr.DataArray, x: Any) -> tuple[Any, pd.Index, str]:
    """The dimension, the places along it, and their name."""
    dims = [dim for dim in variable.dims if dim != "summary"]
    x = max(dims, key=variable.sizes.__getitem__) if x is None else x
    if isinstance(x, str) and (x in variable.coords or x in dims):
        x = variable[x]
    if np.ndim(x) == 1:
        named = [dim for dim in dims if (dim,) == getattr(x, "dims", None)]
        if fitting := [dim for dim in named or dims if variable.sizes[dim] == len(x)]:
            places = pd.Index(x.to_index() if isinstance(x, xr.DataArray) else x)
            return fitting[0], places, str(getattr(x, "name", None) or "")
    sizes = {dim: variable.sizes[dim] for dim in dims}
    raise ControlVariateError(
        f"x does not fit {variable.name}, which has the dimensions {sizes}. Name one of those, or "
        "pass a value for each place along one."
    )


def _draw(axes: Axes, places: pd.Index, rows: Array, observed: Any, mass: float) -> None:
    band = f"{mass:g}% predictive interval"
    ordered = pd.api.types.is_numeric_dtype(places) or isinstance(places, pd.DatetimeIndex)
    if ordered and len(places) > 1:
        order = places.argsort()
        x: Any = places[order]
        axes.fill_between(x, *rows[1:, order], color=CORRECTED, alpha=0.25, linewidth=0, label=band)
        axes.plot(x, rows[0, order], color=CORRECTED, label="predictive mean")
    else:
        x = order = np.arange(len(places))
        axes.vlines(x, *rows[1:], color=CORRECTED, alpha=0.4, linewidth=4, label=band)
        axes.plot(x, rows[0], "o", color=CORRECTED, label="predictive mean")
        ticks = x[:: -(-len(x) // MOST_TICKS)]
        axes.set_xticks(ticks, [str(places[i]) for i in ticks], parse_math=False)
    if observed is not None:
        values = np.ravel(observed)[order]
        axes.plot(x, values, ".", color="0.25", markersize=4, label="observed")
