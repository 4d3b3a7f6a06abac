"""Multivariate Hermite polynomials and Gaussian moments, from one recursion.

A term of degree k is a sorted tuple of k coordinates: (0, 0, 2) stands for y₀²y₂.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from arviz_cv.sample.sample import Array


def count_terms(dimension: int, degree: int) -> int:
    """How many terms have exactly this degree."""
    return comb(dimension + degree - 1, degree) if degree else 1


@lru_cache(maxsize=64)
def terms(dimension: int, degree: int) -> tuple[Array, Array]:
    """The terms of one degree, and the index of each, one degree lower, without its i-th factor."""
    lower = combinations_with_replacement(range(dimension), degree - 1)
    index = {term: i for i, term in enumerate(lower)}
    listed = list(combinations_with_replacement(range(dimension), degree))
    without = [[index[term[:i] + term[i + 1 :]] for i in range(degree)] for term in listed]
    return np.array(listed), np.array(without)


def gaussian_moments(mean: Array, covariance: Array, degree: int) -> list[Array]:
    """E[y^term] for y ~ N(mean, covariance): an array (terms, draws) for each degree from 0.

    ``mean`` is (dimension, draws) and ``covariance`` (dimension, dimension, 1 or draws). The
    recursion is algebraic, so the covariance need not be positive: with -I it gives Hermite
    polynomials at ``mean``, and with S - I their expectations under N(mean, S).
    """
    dimension, draws = mean.shape
    moments = [np.ones((1, draws)), mean]
    for k in range(2, degree + 1):
        factors, without = terms(dimension, k)
        first = factors[:, 0]
        rest = without[:, 0]
        current = mean[first] * moments[k - 1][rest]
        for i in range(1, k):
            weight = covariance[first, factors[:, i]]
            used = np.flatnonzero(weight.any(axis=1))
            lower = terms(dimension, k - 1)[1][rest[used], i - 1]
            current[used] += weight[used] * moments[k - 2][lower]
        moments.append(current)
    return moments[: degree + 1]


def hermite(y: Array, degree: int, spread: Array | float = 0.0) -> list[Array]:
    """Probabilists' Hermite polynomials at y, averaged over N(y, spread) if that is given."""
    if degree < 2:
        return [np.ones((1, y.shape[1])), y][: degree + 1]
    return gaussian_moments(y, spread - np.eye(len(y))[..., None], degree)
