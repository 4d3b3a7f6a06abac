"""Plots of the gain against one setting, refitted at each value: a line for each entry."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from arviz_cv.errors import ControlVariateError, require_count
from arviz_cv.plan.arguments import as_before, stored_options
from arviz_cv.plan.options import Martingale, Options, within_limits
from arviz_cv.plan.pipeline import prepare
from arviz_cv.plots.canvas import CORRECTED, legend, one_panel, panels, within_limit
from arviz_cv.plots.series import first_entries, gains
from arviz_cv.sample.sample import Array
from arviz_cv.stein.bases.lags import truncations as usual_truncations
from arviz_cv.stein.hermite import count_terms
from arviz_cv.stein.variance.windows import check_window
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Coords, Names, entries

_MOST_NAMED = 8
MOST_SETTINGS = 200
"""Each takes a fit."""


def plot_bandwidth(
    idata: Trace,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    bandwidths: Sequence[int] | None = None,
    ax: Any = None,
) -> Axes:
    """Show how the variance reduction depends on the bandwidth b of the fit's lag window.

    Parameters
    ----------
    idata, var_names, filter_vars, coords, ax
        As for `plot_vrf`. The fits keep the trace's other settings, and are cross-fitted.
    bandwidths : sequence of int, optional
        By default from 1, which is least squares, to well past the chain's correlation time.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> azcv.plot_bandwidth(idata, bandwidths=[1, 5]).lines[0].get_xdata().tolist()
    [1, 5]
    """
    layout = entries(idata, var_names, filter_vars, coords)
    layout = first_entries(layout, within_limit(len(layout.labels)))
    _some("bandwidths", [1] if bandwidths is None else bandwidths)
    inputs = as_before(idata)
    options = inputs.options
    draws = inputs.pilot.chain_length
    if options.method in ("evm", "diffusion"):
        options = replace(options, method="esvm")
    if getattr(options.basis, "scheme", "poisson") != "poisson":
        options = replace(options, basis=None)
    if bandwidths is None:
        widest = min(max(30, 10 * inputs.pilot.correlation_time), draws // 4)
        bandwidths = np.unique(np.geomspace(1, widest, 8).round().astype(int)).tolist()
    for bandwidth in bandwidths:
        check_window(options.window, bandwidth, draws)
    vrf = gains(inputs, layout, [replace(options, bandwidth=b) for b in bandwidths])
    axes = one_panel(ax)
    _curves(axes, np.maximum(bandwidths, 1), vrf, layout.labels)
    axes.set(xlabel="bandwidth $b_n$", ylabel="variance reduction factor")
    return axes


def plot_truncation(
    idata: Trace,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    truncations: Sequence[int] | None = None,
    ax: Any = None,
) -> Any:
    """Show a martingale's variance reduction, and its cost-to-variance ratio, against the lags n₀.

    It is the martingale decomposition control variate (MAD-CV). The ratio is the papers': the gain
    over n₀ times the number of Hermite terms, which counts their algorithm's work for each draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with recorded noise.
    var_names, filter_vars, coords
        As in `add_control_variates`.
    truncations : sequence of int, optional
        By default a range around the chain's correlation time.
    ax : Axes or pair of Axes, optional
        Where to draw. One Axes gets the VRF, and a twin of it the ratio.

    Returns
    -------
    array of two matplotlib.axes.Axes
        Or ``ax``, if that was given.

    Examples
    --------
    >>> trace = azcv.simulate_sde(lambda x: -x, 0.0, step_size=0.2, draws=500, random_seed=1)
    >>> gain, ratio = azcv.plot_truncation(trace, truncations=[2, 10])
    >>> gain.lines[0].get_xdata().tolist()
    [2, 10]
    """
    layout = entries(idata, var_names, filter_vars, coords)
    layout = first_entries(layout, within_limit(len(layout.labels)))
    inputs = prepare(idata, None, Options("martingale"), progressbar=False)
    stored = (stored_options(idata) or Options()).basis
    if not isinstance(stored, Martingale) or stored.scheme == "poisson":
        stored = Martingale(2 if inputs.pilot.dimension <= 30 else 1, "lags")
    lags = usual_truncations(inputs.pilot) if truncations is None else truncations
    bases = [within_limits(replace(stored, truncation=n)) for n in _some("truncations", lags)]
    vrf = gains(inputs, layout, [Options("martingale", basis) for basis in bases])
    degree = stored.degree or stored.order or 2
    terms = count_terms(inputs.pilot.rows["noise"].shape[1] + 1, degree) - 1

    result, (first, second) = panels(ax, 2, height=3.6)
    shared = first is second
    second = first.twinx() if shared else second
    _curves(first, np.array(lags), vrf, layout.labels)
    ratio = vrf / (terms * np.array(lags)[:, None])
    _curves(second, np.array(lags), ratio, [], "--" if shared else "-")
    first.set(xlabel="truncation $n_0$", ylabel="variance reduction factor")
    second.set(xlabel="truncation $n_0$", ylabel="cost-to-variance ratio")
    return result


def _some(name: str, values: Sequence[int]) -> Sequence[int]:
    if np.ndim(values) != 1 or not len(values):
        raise ControlVariateError(f"{name} is {values!r}. Pass a list of whole numbers.")
    require_count(f"The number of {name}", len(values), most=MOST_SETTINGS)
    return values


def _curves(axes: Axes, x: Array, y: Array, labels: list[str], style: str = "-") -> None:
    """Lines in their own colours, or if they are many, pale ones around their median."""
    if y.shape[1] <= _MOST_NAMED:
        named = axes.plot(x, y, style, marker="o", ms=4, label=labels or None)
    else:
        named = []
        axes.plot(x, y, style, color="0.5", alpha=0.3, linewidth=1)
        axes.plot(x, np.nanmedian(y, axis=1), style, marker="o", color=CORRECTED, label="median")
    axes.set(xscale="log", yscale="log")
    if labels:
        legend(axes, named=named)
