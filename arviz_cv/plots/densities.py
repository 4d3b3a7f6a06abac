"""`plot_dist`."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from arviz_cv.api.densities import continuous
from arviz_cv.api.density import POINTS, density_table
from arviz_cv.api.fitted import Fitted
from arviz_cv.api.quantile import corrected_quantiles, require_draws
from arviz_cv.checks.messages import warn
from arviz_cv.errors import require_between
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.plan.question import Asked
from arviz_cv.plots.canvas import CORRECTED, PLAIN, legend, panels, title, within_limit
from arviz_cv.sample.sample import Array
from arviz_cv.sample.strides import thin
from arviz_cv.store.container import Trace, kernel_density
from arviz_cv.store.diagnostics import usual_probability
from arviz_cv.store.layout import Coords, Names, entries
from arviz_cv.threads import keeps_filters

FEW = (12, 4)
"""Each entry has its own panel if there are no more in all, or no more in its variable."""
MOST_TICKS = 12


class _DrawnDensities(NamedTuple):
    """Arrays (entry, point), and the intervals' ends as (entry, end)."""

    x: Array
    value: Array
    mcse: Array
    plain: Array
    ends: Array
    plain_ends: Array

    def some(self, chosen: Any) -> "_DrawnDensities":
        return _DrawnDensities(*(part[chosen] for part in self))


@keeps_filters
def plot_dist(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """The corrected marginal densities and intervals, over the plain ones.

    Each of a few entries has a panel, with a band of two errors about its density. The entries of a
    long variable stand side by side in one panel, the plain density to the left of each and the
    corrected one to the right.

    Parameters
    ----------
    idata, model, var_names, filter_vars, coords
        As in `density`.
    ci_prob : float, optional
        Of the equal-tailed intervals. The default is ``az.rcParams["stats.ci_prob"]``.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw.
    progressbar, random_seed
        As in `density`.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Or ``ax``, if that was given.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Normal("x", shape=2)
    ...     axes = azcv.plot_dist(idata, progressbar=False)
    >>> [each.get_title() for each in axes]
    ['x[0]', 'x[1]']
    """
    probability = usual_probability() if ci_prob is None else ci_prob
    require_between("ci_prob", probability, 0, 1)
    layout = continuous(entries(idata, var_names, filter_vars, coords), named=False)
    fitted = Fitted.of(idata, model, progressbar, seed_from(random_seed))
    inputs = fitted.inputs
    tails = np.array([1 - probability, 1 + probability]) / 2
    require_draws(inputs, tails)
    table, findings = density_table(fitted, layout, POINTS, progressbar)
    x, value, mcse = np.concatenate([v.values.reshape(3, POINTS, -1) for v in table.values()], 2)
    ends = corrected_quantiles(Asked(inputs.approximated(inputs), layout), tails)[0]
    draws = thin(inputs.holding(values=layout.flat()).only("values")).fields["values"]
    plain = [_plain(draws[..., i].ravel(), x[:, i]) for i in range(x.shape[1])]
    curves = _DrawnDensities(
        x.T, value.T, mcse.T, np.array(plain), ends["value"].T, ends["plain_value"].T
    )

    shown: list[tuple[str, Any]] = []
    for name, _, place in layout:
        if len(layout.labels) <= FEW[0] or place.stop - place.start <= FEW[1]:
            shown += [(layout.labels[i], i) for i in range(place.start, place.stop)]
        else:
            shown.append((name, place))
    shown = shown[: within_limit(len(shown))]
    shown.sort(key=lambda panel: isinstance(panel[1], slice))
    long = sum(isinstance(place, slice) for _, place in shown)
    result, each = panels(_rows(len(shown) - long, long) if ax is None and long else ax, len(shown))
    for axes, (name, place) in zip(each, shown, strict=True):
        title(axes, name)
        if isinstance(place, slice):
            _side_by_side(axes, curves.some(place), layout.labels[place], probability)
        else:
            _alone(axes, curves.some(place), probability)
    legend(each[0], above=False)
    warn(findings)
    return result


def _rows(single: int, long: int) -> Array:
    """Axes for single entries, three in a row, and then a whole row for each long variable."""
    above = -(-single // 3)
    figure = plt.figure(figsize=(13, 2.6 * (above + long)), layout="constrained")
    grid = figure.add_gridspec(above + long, 3)
    cells = [
        *(grid[divmod(i, 3)] for i in range(single)),
        *(grid[above + i, :] for i in range(long)),
    ]
    return np.array([figure.add_subplot(cell) for cell in cells])


def _plain(draws: Array, x: Array) -> Array:
    if not np.ptp(draws) > 0:
        return np.full(len(x), np.nan)
    return np.where((draws.min() <= x) & (x <= draws.max()), kernel_density(draws, x), 0)


def _alone(axes: Axes, curve: _DrawnDensities, probability: float) -> None:
    axes.plot(curve.x, curve.plain, color=PLAIN, alpha=0.6, label="plain")
    axes.plot(curve.x, curve.value, color=CORRECTED, label="corrected")
    band = np.maximum(curve.value + np.outer([-2, 2], curve.mcse), 0)
    axes.fill_between(curve.x, *band, color=CORRECTED, alpha=0.25, linewidth=0)
    top = np.nanmax(np.r_[curve.value, curve.plain], initial=0)
    for ends, colour, depth in ((curve.plain_ends, PLAIN, 0.1), (curve.ends, CORRECTED, 0.05)):
        label = f"{probability:.0%} interval" if colour == CORRECTED else None
        axes.plot(ends, [-depth * top] * 2, color=colour, linewidth=3.5, label=label)
    axes.set_yticks([])
    axes.spines[["left", "top", "right"]].set_visible(False)


def _side_by_side(
    axes: Axes, curves: _DrawnDensities, labels: list[str], probability: float
) -> None:
    places = np.arange(len(labels))
    heights = 0.45 / np.nanmax(np.c_[curves.value, curves.plain], axis=1, initial=1e-300)
    sides = (
        (-1, curves.plain, curves.plain_ends, PLAIN, "plain"),
        (1, curves.value, curves.ends, CORRECTED, "corrected"),
    )
    for side, values, ends, colour, label in sides:
        for place, x, value, height in zip(places, curves.x, values, heights, strict=True):
            outline = place + side * height * value
            axes.fill_betweenx(x, place, outline, color=colour, alpha=0.4, linewidth=0)
        bars = axes.vlines(
            places + 0.1 * side, ends[:, 0], ends[:, 1], colour, label=f"{label}, {probability:.0%}"
        )
        bars.set_linewidth(np.clip(60 / len(labels), 0.6, 2))
    ticks = places[:: -(-len(places) // MOST_TICKS)]
    texts = [labels[i].partition("[")[2].removesuffix("]") for i in ticks]
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if max(map(len, texts)) > 3 else {}
    axes.set_xticks(ticks, texts, **slanted)
    axes.set_xlim(-1, len(places))
