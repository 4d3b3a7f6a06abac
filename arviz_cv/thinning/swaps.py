"""Making |r|² small, for r = Σ_S φ and centred features φ, by swapping one draw at a time.

Putting draw j in the place of draw i changes |r|² by c_j - c_i, where

    c_j = |φ_j|² + 2 φ_j·(r - φ_i).

Each member of S in turn gives way to the best of a random block of other draws, if that is better.
The blocks have a fixed size, so no matrix grows with the square of anything.
"""

from collections.abc import Callable

import numpy as np

from arviz_cv.sample.sample import Array

SWEEPS = 10
"""Through all the chosen draws."""
MEMBERS = 200
"""Chosen draws that are considered together."""
RIVALS = 800
"""The sweeps over S, and the draws of S and from outside it in one block."""


def balanced(
    phi: Array, start: Array, rng: np.random.Generator, advance: Callable[[float], None]
) -> Array:
    """The rows of ``phi``, (draw, feature), that the swaps lead to from the rows ``start``."""
    members = start.copy()
    outside = np.setdiff1d(np.arange(len(phi)), start)
    squares = np.einsum("ij,ij->i", phi, phi)
    groups = -(-len(members) // MEMBERS)
    for _ in range(SWEEPS if len(outside) else 0):
        rng.shuffle(members)
        residual = phi[members].sum(0)
        for inside in np.array_split(members, groups):
            places = rng.choice(len(outside), min(RIVALS, len(outside)), replace=False)
            rivals = outside[places]
            residual = _swap(phi, squares, residual, inside, rivals)
            outside[places] = rivals
        advance(1 / SWEEPS)
    return members


def _swap(phi: Array, squares: Array, residual: Array, inside: Array, rivals: Array) -> Array:
    """One pass, which exchanges entries of ``inside`` and ``rivals``. Returns the new r."""
    own = phi[inside]
    others = phi[rivals]
    kernel = 2 * (own @ others.T)
    costs = squares[rivals] + 2 * (others @ residual)
    for i, member in enumerate(own):
        without = costs - kernel[i]
        j = without.argmin()
        if without[j] < 2 * (member @ residual) - squares[inside[i]]:
            residual = residual + others[j] - member
            costs = without + 2 * (others @ others[j])
            costs[j] = np.inf  # the draw that leaves waits for another block
            inside[i], rivals[j] = rivals[j], inside[i]
    return residual
