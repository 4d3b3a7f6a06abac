"""A target tells a point outside its support from one at which its function fails."""

import numpy as np

from arviz_cv.sample.target import Target


def function(points):
    if (points[:, 0] > 5).any():
        raise KeyError("no table")
    if (points[:, 0] < -5).any():
        raise OverflowError
    return np.log(points[:, 0]), 1 / points


def test_each_point_has_its_own_outcome():
    target = Target(function, 1e-16)
    points = np.array([2, -1, -6, 6, np.inf]).reshape(5, 1, 1)
    values, score = target(points)
    np.testing.assert_array_equal(values[:, 0], [np.log(2), -np.inf, -np.inf, np.nan, -np.inf])
    np.testing.assert_array_equal(score[:, 0, 0], [0.5, *[np.nan] * 4])
    assert target.failures == {"KeyError: 'no table'"}
    assert target.calls == 4
    assert target.log_density(points)[3] == -np.inf
