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
from arviz_cv.plan.arguments import as_before
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.plan.posterior_points import calibrated_draws
from arviz_cv.plan.question import Asked, Question
from arviz_cv.plots.canvas import CORRECTED, PLAIN, legend, panels, title, within_limit
from arviz_cv.sample.sample import Array
from arviz_cv.sample.strides import thin
from arviz_cv.sliding.smoothing import SmoothedLaw, atoms_of
from arviz_cv.store.container import Trace, kernel_density
from arviz_cv.store.diagnostics import usual_probability
from arviz_cv.store.layout import Coords, Layout, Names
from arviz_cv.threads import keeps_filters

FEW = (12, 4)
"""Each entry has its own panel if there are no more in all, or no more in its variable."""
MOST_TICKS = 12
VISIBLE = 0.01
"""Of a density's peak: about the width of its line. A smaller error is not worth more work."""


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
    values: Any = None,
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
    values : DataArray, Dataset or callable, optional
        As in `summary`. They need no model. Their densities are smoothed within the range of the
        values, and a value with a chance of its own, such as a loss of zero, is marked with that.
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
    tails = np.array([1 - probability, 1 + probability]) / 2
    question = Question.of(idata, values, None, var_names, filter_vars, coords)
    layout = continuous(Layout(question.data), named=False)
    seed = seed_from(random_seed)
    if question.derived:
        question.require_numbers()
        inputs = as_before(idata, model, progressbar, seed, whole=question.function is not None)
        require_draws(inputs, tails)
        asked = question.answered(idata, inputs, model).some(list(layout.data.data_vars))
        ends, findings = corrected_quantiles(asked, tails)
        sample = asked.points.largest if asked.points else calibrated_draws(inputs, layout.flat())
        laws = [SmoothedLaw.of(sample, each, POINTS) for each in sample.values]
        x, value, mcse = np.transpose([law[:3] for law in laws], (1, 2, 0))
    else:
        fitted = Fitted.of(idata, model, progressbar, seed, layout.data)
        inputs, laws = fitted.inputs, []
        require_draws(inputs, tails)
        table, findings = density_table(fitted, layout, POINTS, VISIBLE, progressbar)
        columns = [variable.values.reshape(3, POINTS, -1) for variable in table.values()]
        x, value, mcse = np.concatenate(columns, 2)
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
            _mark_atoms(axes, laws[place] if laws else None)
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
    """Of the draws that are at no atom."""
    spread = draws[~np.isin(draws, atoms_of(draws))]
    if not (len(spread) and np.ptp(spread) > 0):
        return np.full(len(x), np.nan)
    found = kernel_density(spread, x) * len(spread) / len(draws)
    return np.where((draws.min() <= x) & (x <= draws.max()), found, 0)


def _mark_atoms(axes: Axes, law: SmoothedLaw | None) -> None:
    """Each as a stem whose height, as a share of the panel's, is its chance."""
    for atom, chance in zip(law.atoms, law.chances, strict=True) if law else ():
        where: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "color": CORRECTED}
        axes.plot([atom, atom], [0.13, 0.13 + 0.8 * chance], "-o", markevery=[1], **where)
        axes.text(atom, 0.13 + 0.8 * chance, f"  P = {chance:.3f}", va="center", **where)


def _alone(axes: Axes, curve: _DrawnDensities, probability: float) -> None:
    axes.plot(curve.x, curve.plain, color=PLAIN, alpha=0.6, label="plain")
    axes.plot(curve.x, curve.value, color=CORRECTED, label="corrected")
    band = np.maximum(curve.value + np.outer([-2, 2], curve.mcse), 0)
    axes.fill_between(curve.x, *band, color=CORRECTED, alpha=0.25, linewidth=0)
    top = np.nanmax(np.r_[curve.value, curve.plain], initial=0)
    for ends, colour, depth in ((curve.plain_ends, PLAIN, 0.1), (curve.ends, CORRECTED, 0.05)):
        label = f"{probability:.0%} credible interval" if colour == CORRECTED else None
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
    axes.set_xticks(ticks, texts, parse_math=False, **slanted)
    axes.set_xlim(-1, len(places))
