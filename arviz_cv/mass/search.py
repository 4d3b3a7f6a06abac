"""Following the density out from the draws, along hyperparameters, funnels and lines."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.mass.curves import Curves, first_grid, slopes_at, trace_out
from arviz_cv.mass.directions import lines
from arviz_cv.mass.funnels import find_scales, funnel_path
from arviz_cv.mass.marginal import Marginal, relative_masses
from arviz_cv.mass.paths import DensityAtDraws, Path, hyper_path, line, statistic
from arviz_cv.sample.sample import Array

CURVES = (8, 32)
"""For a first estimate of a marginal law, and for one whose halves disagree where it matters."""
MOST_LINES = 3
"""Of the lines on which one curve shows something odd, so many are measured."""
NEGLIGIBLE = 1e-10
"""A share of the mass that moves no estimate by more than the least error that is reported."""
SUSPICIOUS = 12
"""Draws that should lie beyond the outermost one. By chance it is about one."""


class Search(NamedTuple):
    """What was found beyond the draws."""

    marginals: list[Marginal]
    cliffs: Array
    """The relative density where the gradient fails along each coordinate that was followed."""
    finished: bool = True
    """False if the gradient failed between the draws on some line."""


def search(
    at_draws: DensityAtDraws,
    interpolated: InterpolatedNormal | None,
    movable: Array,
    scales: Array,
    known: Sequence[Marginal] = (),
    complete: bool = False,
) -> Search | None:
    """None if the gradient fails even between the draws, before anything is found.

    Only ``movable`` coordinates move. ``scales`` marks those that may be the log of a scale.
    Some laws may be ``known`` from weighted points. If those were ``complete``, they can only have
    missed another mode.
    """
    x = at_draws.x
    score = at_draws.score
    found = list(known)
    movable = movable & (x.min(0) < x.max(0))
    hypers = np.empty(0, dtype=int)
    if known:
        hypers = np.array([marginal.coordinate for marginal in known])
    elif interpolated is not None:
        hypers = interpolated.transport.hypers
        movable[hypers] = False
        for hyper in np.flatnonzero(~np.isin(hypers, interpolated.cones.narrowed)).tolist():
            marginal = _measure(hyper_path(at_draws, interpolated, hyper), x)
            found.append(marginal or Marginal.from_scores(x, score, int(hypers[hyper])))
    for scale, side in find_scales(x, score, movable & scales & (not known), hypers).items():
        path = funnel_path(at_draws, scale, side, movable)
        found.append((path and _measure(path, x)) or Marginal.from_scores(x, score, scale))
    cliffs = np.zeros(len(movable))
    if not movable.any():
        return Search(found, cliffs)

    # A hyperparameter has its own path, so its axis can only add other modes, and walls.
    paths = [line(at_draws, j, 1.0 * (np.arange(len(movable)) == j)) for j in hypers.tolist()]
    paths += lines(at_draws, movable)
    only_modes = np.arange(len(paths)) < (len(paths) if complete else len(hypers))
    only_modes |= [path.weights is None and path.coordinate in hypers for path in paths]
    screened = _screen(paths, x)
    if screened is None:
        return Search(found, cliffs, finished=False) if found else None
    finished = True
    signs, falls = screened
    np.maximum.at(cliffs, [path.coordinate for path in paths], falls)
    signs[:2, only_modes] = 0
    oddness = signs.max(0)
    for i in np.argsort(-oddness)[: min(MOST_LINES, (oddness > 1).sum())]:
        marginal = _measure(paths[i], x)
        if marginal is None:
            finished = False
            continue
        modes = marginal.unexpected[[1, 1]]
        found.append(replace(marginal, unexpected=modes) if only_modes[i] else marginal)
    # A gradient that fails between the draws shows no wall by failing beyond them.
    return Search(found, cliffs * finished, finished)


def _measure(path: Path, x: Array) -> Marginal | None:
    first = Marginal.along(path, x, CURVES[0])
    if first is None:
        return None
    values = statistic(x, path.coordinate, path.weights)
    outside = (first.edges[1:] <= values.min()) | (first.edges[:-1] >= values.max())
    least, most = np.sort(first.halves[:, outside].sum(1))
    unsure = most * len(x) > SUSPICIOUS and most > 1.5 * least
    return (Marginal.along(path, x, CURVES[1]) if unsure else None) or first


def _screen(paths: list[Path], x: Array) -> tuple[Array, Array] | None:
    """From one coarse curve on each path: signs of a gap, an excess and a mode, and its cliff.

    A sign is odd above 1.
    """
    values = np.array([statistic(x, path.coordinate, path.weights) for path in paths])
    low = values.min(1, keepdims=True)
    high = values.max(1, keepdims=True)
    grids = np.array([first_grid(each, np.inf) for each in values])
    slopes = np.empty(grids.shape)
    origins = []
    for i, path in enumerate(paths):
        some = (np.arange(8) * 131 + 37 * i) % len(x)
        origins.append(some[[np.abs(values[i, some] - values[i].mean()).argmin()]])
        slopes[i] = slopes_at(path, origins[i], grids[i], low[i], high[i])[0]
    if np.isnan(slopes).all(1).any():
        return None
    curves = Curves.of(grids, slopes, low, high)
    masses, unexpected = relative_masses(curves, values)
    gap = (masses * ((curves.places[:, 1:] <= low) | (curves.places[:, :-1] >= high))).sum(1)
    signs = [
        gap * (gap * len(x) > SUSPICIOUS) / NEGLIGIBLE,
        unexpected[0].sum(1) / NEGLIGIBLE,
        (unexpected[1].sum(1) > 0) * 2.0,  # the grid is too coarse to tell the height of a mode
    ]
    cliffs = np.zeros(len(paths))
    for i in np.flatnonzero(curves.cliff > NEGLIGIBLE).tolist():
        cliffs[i] = trace_out(paths[i], origins[i], values[i]).cliff.item()
    return np.nan_to_num(signs), cliffs
