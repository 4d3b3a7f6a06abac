import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arviz_cv as azcv
from arviz_cv.stein.variance.windows import apply_filter, root_filter
from tests.helpers import ar1, dataset, refused

WINDOWS = {
    "trapezoid": lambda s: 1 if s <= 0.5 else 2 * (1 - s),
    "tukey-hanning": lambda s: 0.5 + 0.5 * np.cos(np.pi * s),
    "bartlett": lambda s: 1 - s,
    "truncated": lambda s: 1,
}


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("bandwidth", [1, 4, 13])
def test_matches_a_double_sum_within_chains(window, bandwidth):
    x = ar1(0.5, (3, 40))
    total = sum(
        WINDOWS[window](abs(i - j) / bandwidth) * chain[i] * chain[j]
        for chain in x - x.mean()
        for i in range(40)
        for j in range(40)
        if abs(i - j) < bandwidth
    )
    found = azcv.spectral_variance(x, window=window, bandwidth=bandwidth)
    assert found == pytest.approx(total / x.size)


@pytest.mark.parametrize("window", ["auto", *WINDOWS])
@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.9])
def test_automatic_bandwidth_finds_the_variance_of_an_ar1(window, rho):
    found = azcv.spectral_variance(ar1(rho, (4, 50_000)), window=window)
    assert found == pytest.approx((1 + rho) / (1 - rho), rel=0.12)


def test_labels_survive():
    data = dataset(x=ar1(0.3, (2, 100, 3))).transpose("x_dim_0", "draw", "chain")
    found = azcv.spectral_variance(data)["x"]
    assert found.dims == ("x_dim_0",)
    assert found[1] == pytest.approx(azcv.spectral_variance(ar1(0.3, (2, 100, 3))[..., 1]))


@given(st.integers(0, 99), st.floats(1e-3, 1e3), st.floats(-100, 100))
def test_scales_as_a_variance_and_ignores_the_order_of_chains(seed, scale, shift):
    x = ar1(0.6, (3, 60), seed)
    found = azcv.spectral_variance(scale * x[::-1] + shift)
    assert found == pytest.approx(scale**2 * azcv.spectral_variance(x), rel=1e-6)


@given(st.sampled_from(list(WINDOWS)), st.integers(2, 9), st.integers(40, 70))
def test_blocks_of_a_filter_join_up_to_the_whole(window, bandwidth, cut):
    x, taps = ar1(0.2, (1, 100))[0], root_filter(window, bandwidth)
    lead = len(taps) - 1
    blocks = [apply_filter(x[:cut], taps, last=False), apply_filter(x[cut - lead :], taps, lead)]
    np.testing.assert_allclose(np.concatenate(blocks), np.convolve(x, taps), atol=1e-12)


@pytest.mark.parametrize(
    ("values", "options", "match"),
    [
        (np.ones((2, 50)), {"window": "square"}, "Unknown window"),
        (np.ones((2, 50)), {"bandwidth": 51}, "50 draws"),
        (np.ones((2, 50)), {"bandwidth": 2.5}, "whole number"),
        (np.full((2, 50), np.nan), {}, "finite"),
    ],
)
def test_bad_input(values, options, match):
    with refused(match):
        azcv.spectral_variance(values, **options)
