"""Which entries of two arrays of draws are the same quantity, where no name tells."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.sample.sample import Array
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute, seen_draws

COMPARED = 64
"""So many draws are compared one by one. All are, through their mean and sd."""


def compared_draws(chains: int, draws: int) -> tuple[Array, Array]:
    """Their places, in no rhythm that the values could share."""
    chosen = np.random.default_rng(0).permutation(chains * draws)[:COMPARED]
    return np.divmod(np.sort(chosen), draws)


def plain_moments(values: Any) -> Array:
    """(mean or sd, entry), of values (chain, draw, entry)."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array(compute(values.mean((0, 1), dtype=float), values.std((0, 1), dtype=float)))


def signature(values: Any) -> Array:
    """(row, entry): the `compared_draws` of values (chain, draw, entry), their mean and sd."""
    (values,) = compute(values)
    return np.r_[values[compared_draws(*values.shape[:2])], plain_moments(values)]


def equal_columns(known: Array, asked: Array, sds: Array, epsilon: Array) -> Array:
    """For each column that is ``asked`` for, the ``known`` one that equals it, or -1.

    ``sds`` are those of the known quantities, and ``epsilon`` is the precision of the others.
    """
    mixing = np.random.default_rng(0).normal(size=len(known))
    with np.errstate(invalid="ignore", over="ignore"):
        keys = np.nan_to_num(mixing @ known, nan=np.inf)
        order = np.argsort(keys)
        middles = np.convolve(keys[order], [0.5, 0.5])[1:-1]
        nearest = order[np.searchsorted(middles, mixing @ asked)]
        return np.where(are_equal(known[:, nearest], asked, sds[nearest], epsilon), nearest, -1)


def are_equal(ours: Array, theirs: Array, sds: Array, epsilon: Array) -> Array:
    """Column by column, but for rounding."""
    slack = 1e-9 * sds + (4 * epsilon + 1e-12) * np.abs(theirs).max(0)
    return (np.abs(ours - theirs) <= slack).all(0)


def located(layout: Layout, posterior: xr.Dataset) -> Array:
    """The entry of the whole posterior that each of a layout's is, or -1.

    A variable of the posterior is known by its name. Any other array has to equal its entries.
    """
    places = {name: place for name, _, place in Layout(posterior)}
    found = np.full(len(layout.labels), -1)
    others = []
    for name, _, place in layout:
        if name in posterior and layout.data[name].data is posterior[name].data:
            found[place] = np.arange(places[name].start, places[name].stop)
        elif name in posterior:
            own = _by_value(Layout(layout.data[[name]]), Layout(posterior[[name]]))
            found[place] = np.where(own >= 0, places[name].start + own, -1)
        else:
            others.append(name)
    if others:
        found[np.isin(layout.names, others)] = _by_value(
            Layout(layout.data[others]), Layout(posterior)
        )
    return found


def _by_value(asked: Layout, known: Layout) -> Array:
    values = asked.flat(), known.flat()
    theirs, ours = (signature(each[seen_draws(*values)]) for each in values)
    return equal_columns(ours, theirs, ours[-1], asked.epsilon)
