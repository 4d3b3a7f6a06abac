"""The plot of the mass that the sampler missed."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from arviz_cv.errors import ControlVariateError
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.missed import Missed
from arviz_cv.mass.paths import Route, statistic
from arviz_cv.plan.arguments import as_before
from arviz_cv.plan.missed import Seen, seen_by_search
from arviz_cv.plots.canvas import CORRECTED, MARKED, PLAIN, legend, panels, title, within_limit
from arviz_cv.plots.series import coordinates_of
from arviz_cv.sample.gaps import has_gap
from arviz_cv.sample.sample import Array
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Coords, Names, entries

WITHOUT_HYPERS = 3
"""So many coordinates are shown if none stands out."""
_BINS = 40
_UNSHOWN = 3e-3
"""The share of a tail, or of what was missed, that may lie outside the picture."""


class _Law(NamedTuple):
    """A marginal law, whether the density was followed for it, and what the draws lack of it."""

    marginal: Marginal
    followed: bool
    missed: list[Missed]


def plot_missed_mass(
    idata: Trace,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    ax: Any = None,
) -> Any:
    """Show draws under their marginal density, with the region that the sampler missed shaded.

    The density was computed from the model when the gradients were added. Where it was not, a
    dashed one comes from the gradients at the draws. A scale is shown on a log axis.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace from `add_control_variates` or `add_gradients`.
    var_names, filter_vars, coords
        Free variables. By default those that bear on many others, such as group scales, and any
        other that lacks mass.
    ax : Axes or array of Axes, optional
        Where to draw.

    Returns
    -------
    array of matplotlib.axes.Axes
        Or ``ax``, if that was given.

    Examples
    --------
    >>> azcv.plot_missed_mass(idata)[0].get_title()
    'x[0]: not searched'
    """
    inputs = as_before(idata)
    seen = seen_by_search(inputs)
    if seen is None or inputs.gradients is None:
        raise ControlVariateError(
            "Missed mass is found from exact gradients at unweighted draws, which this trace "
            "lacks. Call add_gradients with the model."
        )
    missed = [part for part in inputs.unseen.missed if part.told]
    lacking = [part.tail.marginal for part in missed]
    found = lacking + [m for m in seen.marginals or () if m.route != Route.LINE]
    chosen = list(dict.fromkeys(marginal.coordinate for marginal in found))
    if var_names is not None or coords:
        layout = entries(idata, var_names, filter_vars, coords)
        chosen = coordinates_of(layout, inputs.gradients, inputs.posterior)
    chosen = chosen or list(range(min(WITHOUT_HYPERS, seen.x.shape[2])))
    weight = None if inputs.pilot.modes is None else inputs.pilot.rows["weight"]
    count = within_limit(len(chosen))
    result, each = panels(ax, count, height=3.0)
    for axes, j in zip(each, chosen[:count], strict=True):
        marginal = next((m for m in found if m.coordinate == j), None) or _from_draws(
            seen, j, weight
        )
        own = [part for part in missed if part.tail.marginal is marginal]
        _draw(axes, seen, _Law(marginal, marginal.route != Route.SCORES, own))
    legend(each[0], also=each[1:])
    return result


def _from_draws(seen: Seen, j: int, weight: Array | None) -> Marginal:
    """Any direction that moves coordinate j by one has its marginal score as a conditional mean.

    Scores cannot cross a valley. There the law comes from the modes' ``weight``, or is unknown.
    """
    x, score = (a.reshape(-1, a.shape[2]).astype(float) for a in (seen.x, seen.score))
    if weight is not None or has_gap({"position": x[:, [j]], "gradient": score[:, [j]]}):
        masses, edges = np.histogram(x[:, j], _BINS, weights=weight)
        masses = masses[None] / (np.nan if weight is None else masses.sum())
        return Marginal(Route.SCORES, j, None, edges, masses, 0 * masses)
    sd = x[:, j].std() or 1.0
    y = (x[:, j] - x[:, j].mean()) / sd
    least_noisy = min(score[:, j] * sd, score @ (y @ x) / len(x), key=np.var)
    law = Marginal.from_scores(x[:, [j]] / sd, least_noisy[:, None], 0)
    return Marginal(law.route, j, None, law.edges * sd, law.halves[:1], law.unexpected)


def _draw(axes: Axes, seen: Seen, law: _Law) -> None:
    marginal = law.marginal
    edges = law.marginal.edges
    values = statistic(seen.x, marginal.coordinate, marginal.weights).ravel()
    name, own = seen.naming(marginal.coordinate)
    on_log = marginal.weights is None and np.allclose(np.exp(values.clip(max=700)), own, 1e-4, 0)
    if on_log:
        axes.set_xscale("log")
        axes.minorticks_off()
    elif marginal.weights is not None:
        name = f"a main axis of {name}"
    elif not np.allclose(values, own, 1e-4):
        name = f"{name}, unconstrained"
    shown = np.exp if on_log else np.asarray
    reaches = [_bulk(edges, part.cells) for part in law.missed]
    ends = np.concatenate([values, _bulk(edges, marginal.masses), *reaches])
    heights, bins = np.histogram(values, _BINS, density=True)
    axes.stairs(heights, shown(bins), fill=True, color=PLAIN, alpha=0.45, label="draws")
    grid = np.linspace(np.nanmin(ends), np.nanmax(ends), 400)
    density = np.interp(grid, edges[1:] - np.diff(edges) / 2, marginal.masses / np.diff(edges))
    axes.plot(shown(grid), density, "-" if law.followed else "--", color=CORRECTED, label="density")
    for part, reach in zip(law.missed, reaches, strict=True):
        border = reach[int(part.tail.side < 0)] if part.apart else part.tail.border
        span = shown([border, grid[0] if part.tail.side < 0 else grid[-1]])
        axes.axvspan(*span, color=MARKED, alpha=0.15, linewidth=0, label="missed")
    share = sum(part.share for part in law.missed)
    none = "not searched" if seen.marginals is None else "no gap found"
    title(axes, f"{name}: " + (f"{100 * share:.2g}% missed" if law.missed else none))
    axes.set(xlim=shown(grid[[0, -1]]), ylim=(0, None), yticks=[])
    axes.set_ylabel("density of its log" if on_log else "density")
    if not on_log or np.ptp(grid) < 4:  # too few powers of ten to mark those alone
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(ScalarFormatter())


def _bulk(edges: Array, masses: Array) -> Array:
    below = np.r_[0, masses.cumsum()] / masses.sum()
    return np.interp([_UNSHOWN, 1 - _UNSHOWN], below, edges)
