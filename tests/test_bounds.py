"""The AR(1) chain x' = x / 2 + √(3/4) z, whose sums are normal with a known variance."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from arviz_cv import bounds
from tests.helpers import refused

# With V = e + x², the test below confirms these constants on a grid.
CHAIN = bounds.Ergodicity(rate=0.5, constant=1.0, mean_v=np.e + 1)


def variance(n):
    return 3 * n - 4 * (1 - 0.5**n)


def test_the_constants_hold():
    y = np.linspace(-40, 40, 16_001)
    for x in (0, 0.5, 2, 10, 50):
        for n in range(1, 12):
            gap = np.abs(norm.pdf(y, x / 2**n, np.sqrt(1 - 0.25**n)) - norm.pdf(y))
            distance = np.trapezoid(gap * (np.e + y**2), y)
            assert distance <= CHAIN.constant * (np.e + x**2 + CHAIN.mean_v) * CHAIN.rate**n


def test_fourth_moment_by_hand():
    # q = 2 has one partition, k = 4, so B = 4! 4!².
    extra = (2 * CHAIN.mean_v * 2.0) ** 4 * 24**3 * 100 / (0.5**0.5 * np.log(2) ** 3)
    found = bounds.rosenthal(100, 2, CHAIN, variance=7.0, norm=2.0)
    assert found == pytest.approx(3 * 49 + extra)


@pytest.mark.parametrize(("q", "moment"), [(1, 1), (2, 3), (3, 15)])
def test_moment_bounds_tend_to_the_normal_moment(q, moment):
    ratios = [
        bounds.rosenthal(n, q, CHAIN, variance=variance(n), norm=1.0) / variance(n) ** q / moment
        for n in (10, 10**6, 10**16)
    ]
    assert ratios[0] >= ratios[1] >= ratios[2] >= 1 - 1e-12
    assert ratios[2] == pytest.approx(1, rel=1e-4)


@given(st.integers(1, 12), st.floats(0.5, 0.999), st.sampled_from([None, 5.0]))
def test_intervals_invert_the_tail_bound_and_hold_the_true_ones(digits, prob, start_v):
    n = 10**digits  # g is x clipped at ±10, which no double can tell from x here
    known = {"variance": variance(n), "norm": 10.0, "start_v": start_v}
    width = bounds.half_width(n, prob, CHAIN, **known)
    assert bounds.bernstein(n, n * width, CHAIN, **known) == pytest.approx(1 - prob)
    assert width > norm.ppf(0.5 + prob / 2) * np.sqrt(variance(n)) / n


def test_wasserstein_needs_its_factors_away_from_stationarity():
    known = {"variance": 300.0, "norm": 1.0, "start_v": 3.0}
    with refused("h1 and h2"):
        bounds.bernstein(100, 1e6, bounds.Ergodicity(0.5, 1.0, 3.0, wasserstein=True), **known)
    chain = bounds.Ergodicity(0.5, 1.0, 3.0, wasserstein=True, h1=2.0, h2=2.0)
    assert (
        0 < bounds.bernstein(100, 1e8, chain, **known) < bounds.bernstein(100, 1e6, chain, **known)
    )


def test_bad_constants():
    with refused("rate is 1"):
        bounds.Ergodicity(1.0, 1.0, 3.0)
