"""Groups of draws with a deep valley between them."""

import numpy as np

from arviz_cv.sample.frames import whitening_frame
from arviz_cv.sample.sample import Array

DEPTH = 12
"""How far the density of the draws falls in a valley. Chance alone reaches about 5."""
MOST_CLUSTERS = 12
"""Splitting stops there."""
_SEEN = 3000
"""The draws that are split."""
_WINDOWS = (10, 40)
"""Draws that measure the density in a valley, and at a peak."""


def find_clusters(x: Array, chains: Array, score: Array | None) -> Array:
    """A label for each of some distinct draws (draw, coordinate), which come from ``chains``."""
    labels = np.zeros(len(x), dtype=int)
    waiting = [0]
    while waiting and labels.max() + 1 < MOST_CLUSTERS:
        label = waiting.pop()
        own = np.flatnonzero(labels == label)
        beyond = _split(x[own], chains[own], None if score is None else score[own])
        if beyond is not None:
            labels[own[beyond]] = labels.max() + 1
            waiting += [label, labels.max()]
    return labels


def _split(x: Array, chains: Array, score: Array | None) -> Array | None:
    """Which draws lie past the deepest valley along some likely directions."""
    if len(x) < 4 * _WINDOWS[1] or not x.std(0).all():
        return None
    frame = whitening_frame(x)
    few = slice(None, None, -(-len(x) // _SEEN))
    every = frame.position(x)
    y = every[:, few]
    means = np.array([every[:, chains == chain].mean(1) for chain in np.unique(chains)])
    matrices = [(y * (y * y).sum(0)) @ y.T, means.T @ means]
    if score is not None:  # it is far larger across a valley than the spread there suggests
        u = frame.dual @ score[few].T
        matrices.append(u @ u.T)
    directions = np.concatenate([frame.dual.T, *(np.linalg.eigh(m)[1].T for m in matrices)])
    for _ in range(3):  # in whitened coordinates, a difference of means is Fisher's discriminant
        along = directions @ y
        depths, cuts = _valleys(along)
        best = np.argsort(-depths)[:3]
        found = directions[best[0]]
        cut = cuts[best[0]]
        depth = depths[best[0]]
        sides = along[best] > cuts[best, None]
        directions = np.vstack([found, (sides - sides.mean(1, keepdims=True)) @ y.T])
    return found @ every > cut if depth > DEPTH else None


def _valleys(along: Array) -> tuple[Array, Array]:
    """For each series, the lower of the peaks on either side over a valley's density, and where."""
    ordered = np.sort(along, axis=1)
    short, long = _WINDOWS
    peaks = (ordered[:, long:] - ordered[:, :-long]) / long
    left = np.minimum.accumulate(peaks, axis=1)[:, : -long - short]
    right = np.minimum.accumulate(peaks[:, ::-1], axis=1)[:, ::-1][:, long + short :]
    spans = ordered[:, long + short : -long] - ordered[:, long : -long - short]
    depths = spans / short / np.maximum(np.maximum(left, right), 1e-300)
    starts = depths.argmax(1)
    rows = np.arange(len(along))
    inside = ordered[rows[:, None], (long + starts)[:, None] + np.arange(short + 1)]
    widest = np.diff(inside, axis=1).argmax(1)
    return depths[rows, starts], (inside[rows, widest] + inside[rows, widest + 1]) / 2
