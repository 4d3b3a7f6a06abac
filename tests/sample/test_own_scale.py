"""The coordinates of positive variables and simplexes, against differences."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from arviz_cv.sample.own_scale import OwnScale


def differences(function, v, step=1e-5):
    """Along each coordinate, which comes last."""
    moves = step * np.eye(len(v))
    return (function(v[:, None] + moves) - function(v[:, None] - moves)) / (2 * step)


@given(st.integers(2, 5), st.integers(0, 999))
def test_the_chart_has_its_inverse_its_jacobian_and_its_score(shares, seed):
    rng = np.random.default_rng(seed)
    logs = np.log(rng.dirichlet(np.r_[30, np.ones(shares - 1)], 300).T)
    x = np.r_[(logs - logs.mean(0))[:-1], np.log(rng.exponential(size=(2, 300)))]
    simplex = OwnScale.of_simplexes(x, [np.arange(shares - 1)])
    assert len(simplex.simplexes) == 1
    places, knees = np.r_[simplex.coordinates, shares], np.r_[simplex.knees, rng.uniform(0.1, 2)]
    scale = OwnScale(places, knees, simplex.simplexes)
    np.testing.assert_allclose(scale.outward(scale.inward(x)), x, atol=1e-9)

    v = scale.inward(x[:, :1])
    volume = np.linalg.slogdet(differences(scale.outward, v[:, 0]))[1]
    np.testing.assert_allclose(scale.log_jacobian(v), volume, atol=1e-6)
    slope = differences(lambda v: np.sin(scale.outward(v)).sum(0) + scale.log_jacobian(v), v[:, 0])
    np.testing.assert_allclose(scale.score(v, np.cos(x[:, :1]))[:, 0], slope, atol=1e-5)
