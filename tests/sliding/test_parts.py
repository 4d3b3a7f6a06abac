"""Supports, angles and means of conditional densities, against closed forms."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from arviz_cv.sample.sample import Sample
from arviz_cv.sliding.angles import Angles
from arviz_cv.sliding.at_draws import over_draws
from arviz_cv.sliding.lines import Conditionals
from arviz_cv.sliding.supports import supports


def test_a_support_is_the_image_of_the_whole_line():
    def function(x):
        share = scipy.special.expit(x[1])
        return np.array([x[0], np.exp(x[0]), 2 + 3 * share, np.tanh(x[0]), 1 - np.exp(x[1])])

    with np.errstate(all="ignore"):
        found = supports(function, np.random.default_rng(0).normal(size=(2, 200)))
    inf = np.inf
    assert found.tolist() == [[-inf, inf], [0, inf], [2, 5], [-1, 1], [-inf, 1]]


@given(st.floats(-5, 5))
def test_an_opened_angle_has_the_score_of_its_own_density(v):
    angles = Angles(np.array([0]))

    def log_density(v):
        return np.cos(angles.closed(v)[0] - 1) + angles.log_jacobian(v)

    at = np.array([[v]])
    score = angles.score(at, -np.sin(angles.closed(at) - 1))
    slope = (log_density(at + 1e-6) - log_density(at - 1e-6)) / 2e-6
    assert score[0] == pytest.approx(slope, abs=1e-6)
    assert angles.opened(angles.closed(at) + 2 * np.pi) == pytest.approx(at, abs=1e-9)


def test_control_variates_sharpen_a_mean_of_conditional_densities():
    """Normal kernels at normal draws add up to a wider normal."""
    x, places = np.random.default_rng(0).normal(size=(4, 500, 1)), np.array([-2.0, 0, 1])
    each = scipy.stats.norm.pdf(places, x.reshape(-1, 1), 2)
    kernels = Conditionals(each, np.zeros(3), np.zeros((0, *each.shape)), np.zeros(len(each)))
    (plain,) = over_draws(Sample({"position": x}), [kernels])
    (sharp,) = over_draws(Sample({"position": x, "gradient": -x}), [kernels])
    for curve in (plain, sharp):
        misses = curve.logs - scipy.stats.norm.logpdf(places, 0, 5**0.5)
        assert (np.abs(misses) < 4 * curve.errors).all()
    assert (sharp.errors < plain.errors / 3).all()
