"""The proposal's triangular map, and the quantiles of a mixture."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from arviz_cv.importance.mixture import roots
from arviz_cv.importance.shape import Shape


def banana(count=4000):
    a, b, c = np.random.default_rng(0).normal(size=(3, count))
    return np.array([a, (a * a - 1) / 2 + b / 3, c * np.exp(a / 2) / 2])


def test_a_curve_and_a_funnel_become_independent():
    y = banana()
    v = Shape.of(y, np.ones(4000), 4000).white(y)[0]
    np.testing.assert_allclose(np.cov(v), np.eye(3), atol=0.1)
    assert abs(stats.spearmanr(v[0] ** 2, v[1])[0]) < 0.15 < stats.spearmanr(y[0] ** 2, y[1])[0]
    assert abs(stats.spearmanr(v[0], v[2] ** 2)[0]) < 0.1 < stats.spearmanr(y[0], y[2] ** 2)[0]


def test_the_map_has_its_inverse_and_its_jacobian():
    y = banana()
    shape = Shape.of(y, np.ones(4000), 4000)
    some = 2 * y[:, :20]
    v, logs = shape.white(some)
    np.testing.assert_allclose(shape.scores(v), some, atol=1e-9)
    slopes = [(shape.white(some + 1e-6 * e[:, None])[0] - v) / 1e-6 for e in np.eye(3)]
    np.testing.assert_allclose(np.linalg.slogdet(np.transpose(slopes))[1], logs, atol=1e-4)


def test_a_normal_gets_no_curve():
    y = np.random.default_rng(0).multivariate_normal(np.zeros(4), np.eye(4) / 2 + 0.5, 2000).T
    laws = Shape.of(y, np.ones(2000), 2000).laws
    assert [law.curves + law.stretches for law in laws] == [[(), ()]] * 4


@given(st.floats(0.001, 0.999), st.floats(-50, 50))
def test_roots_from_any_start(probability, start):
    smooth, counts = stats.lognorm([0.1, 1, 2]), stats.nbinom([0.5, 3, 200], 0.2)
    both = np.full(3, start), np.ones(3)
    found = roots(lambda x: (smooth.cdf(x), np.zeros(3)), probability, *both, False).value
    assert smooth.cdf(found) == pytest.approx(probability, abs=1e-5)
    found = roots(lambda x: (counts.cdf(x), np.zeros(3)), probability, *both, True).value
    np.testing.assert_array_equal(found, counts.ppf(probability))
