"""Which entries of the Hessian are not zero, from which scores change when coordinates move."""

from collections.abc import Callable
from itertools import count, islice
from math import gcd, isqrt

import numpy as np
import scipy

from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target

MOST_ONE_BY_ONE = 300
"""Up to this many coordinates, testing them in groups saves nothing."""
_MODULI = 4
"""Two place a coordinate. The others, and symmetry, weed out chance matches."""

Change = Callable[[Array], Array]
"""From a mask of the coordinates that move to a mask of the scores that change."""


def probed_pattern(
    target: Target, base: Array, scale: Array, coordinates: Array, most: int
) -> scipy.sparse.csr_array | None:
    """The `hessian_pattern` of some coordinates at one point. ``scale`` is about each one's sd."""
    home = target.gradient(base)
    step = scale[coordinates] * np.random.default_rng(0).uniform(0.2, 0.5, len(coordinates))

    def changes(moving: Array) -> Array:
        point = base.copy()
        point[coordinates] += step * moving
        change = np.abs(target.gradient(point) - home) * scale
        return ~(change[coordinates] < 1e3 * target.epsilon)

    return hessian_pattern(changes, len(coordinates), most)


def hessian_pattern(changes: Change, dimension: int, most: int) -> scipy.sparse.csr_array | None:
    """The symmetric pattern, from about 5 √d gradients; None if it has over ``most`` entries.

    Coordinates move together with those that leave the same remainder. A score with few neighbours
    then names each of them by its remainders. The coordinates with many are moved one by one.
    """
    every = np.arange(dimension)
    busy = np.ones(dimension, dtype=bool)
    pairs = [np.empty((2, 0), dtype=int)]
    if dimension > MOST_ONE_BY_ONE:
        moduli = _coprime(isqrt(dimension) + 1)
        busy = _responses(changes, moduli[0], busy).mean(1) > 0.25
        if not busy.all():
            pairs.append(_decoded([_responses(changes, m, ~busy) for m in moduli], ~busy))
    size = pairs[-1].shape[1]
    for j in every[busy]:
        changed = every[changes(every == j)]
        pairs.append(np.stack([changed, np.full_like(changed, j)]))
        size = size + len(changed)
        if size > most:
            return None
    rows, columns = np.concatenate(pairs, axis=1)
    pattern = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (dimension,) * 2)
    return (pattern + pattern.T).astype(bool)


def _coprime(least: int) -> list[int]:
    found: list[int] = []
    for modulus in islice(count(least), 100):
        found += [modulus] * all(gcd(modulus, other) == 1 for other in found)
    return found[:_MODULI]


def _responses(changes: Change, modulus: int, movable: Array) -> Array:
    """(score, remainder): whether the score changes when the coordinates of a remainder move."""
    remainders = np.arange(len(movable)) % modulus
    return np.stack([changes(movable & (remainders == r)) for r in range(modulus)], axis=1)


def _decoded(responses: list[Array], quiet: Array) -> Array:
    """The pairs of quiet coordinates that agree with every response, in both directions."""
    p, q = (response.shape[1] for response in responses[:2])
    coordinate = np.empty((p, q), dtype=int)
    coordinate[np.arange(p * q) % p, np.arange(p * q) % q] = np.arange(p * q)
    named = [coordinate[np.ix_(responses[0][i], responses[1][i])] for i in np.flatnonzero(quiet)]
    rows = np.repeat(np.flatnonzero(quiet), [part.size for part in named])
    pairs = np.stack([rows, np.concatenate([part.ravel() for part in named])])
    pairs = pairs[:, pairs[1] < len(quiet)]
    for response in responses:
        i, j = pairs
        pairs = pairs[:, response[i, j % response.shape[1]] & response[j, i % response.shape[1]]]
    return pairs[:, quiet[pairs[1]]]
