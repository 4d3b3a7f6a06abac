import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import arviz_cv as azcv
from arviz_cv.sample import sample as samples
from arviz_cv.stein.fitting.folds import cut_folds
from arviz_cv.stein.fitting.solve import solve_nested
from arviz_cv.store.container import group
from tests.helpers import (
    GAMMA_MEAN,
    GAMMA_SD,
    ar1,
    assert_honest,
    gamma_draws,
    gamma_trace,
    normal_trace,
    refused,
    scored,
    table_of,
)


def corrections(trace, **options):
    result = azcv.add_control_variates(trace, inplace=False, progressbar=False, **options)
    return group(result, "control_variates")["x"].values


@pytest.mark.parametrize(("method", "bandwidth"), [("evm", 1), ("esvm", 12)])
def test_closed_form_is_the_numerical_minimum(method, bandwidth):
    (x, s), (new_x, new_s) = (gamma_draws(rho=0.8, seed=seed) for seed in (1, 2))
    window = {"window": "bartlett", "bandwidth": bandwidth}

    def loss(theta):
        return azcv.spectral_variance(x[..., 0] - s @ theta, **window)

    best = scipy.optimize.minimize(loss, np.zeros(2), method="Powell", tol=1e-14).x
    found = corrections(scored(new_x, new_s), method=method, basis=1, train=scored(x, s), **window)
    np.testing.assert_allclose(found[..., 0], new_s @ best, atol=1e-5)


def test_diffusion_coefficients_of_order_one_are_the_covariance():
    (x, s), (new_x, new_s) = (gamma_draws(seed=seed) for seed in (1, 2))
    found = corrections(scored(new_x, new_s), method="diffusion", basis=1, train=scored(x, s))
    np.testing.assert_allclose(found, -new_s @ np.cov(x.reshape(-1, 2).T, ddof=0), atol=1e-8)


@pytest.mark.parametrize("basis", ["auto", 2, azcv.Kernel(), azcv.RBF(3)])
def test_a_normal_target_leaves_no_variance(basis):
    root, mean = np.array([[2.0, 0], [1.5, 0.1]]), np.array([10.0, -3.0])
    z = ar1(0.5, (4, 300, 2))
    table = table_of(scored(mean + z @ root.T, -z @ np.linalg.inv(root)), basis=basis)
    assert_honest(table, mean, np.linalg.norm(root, axis=1), gain=1e12)


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({}, 1000),
        ({"method": "evm"}, 1000),
        ({"method": "diffusion"}, 10),
        ({"basis": 1}, 3),
        ({"basis": 3}, 100),
        ({"basis": azcv.RBF(6)}, 30),
        ({"basis": azcv.Kernel()}, 100),
        ({"basis": azcv.Kernel(order=0)}, 30),
        ({"train": gamma_trace(rho=0.7, seed=5)}, 1000),
    ],
)
def test_a_skewed_target(options, gain):
    assert_honest(table_of(gamma_trace(rho=0.7, draws=1000), **options), GAMMA_MEAN, GAMMA_SD, gain)


@pytest.mark.parametrize("window", ["trapezoid", "tukey-hanning", "truncated"])
def test_an_indefinite_window_with_many_columns(window):
    shapes = np.arange(20.0, 32.0)
    table = table_of(gamma_trace(shapes=shapes), basis=2, window=window, bandwidth=10)
    assert_honest(table, scipy.special.digamma(shapes), gain=200)


def test_collinear_and_constant_columns(gamma):
    class Repeated:
        def columns(self, position, gradient):
            return np.hstack([gradient, 2 * gradient, 0 * gradient])

    found, plain = table_of(gamma, basis=Repeated()), table_of(gamma, basis=1)
    np.testing.assert_allclose(found["mean"], plain["mean"], rtol=1e-8)


def test_more_columns_than_draws():
    shapes = np.arange(20.0, 40.0)
    table = table_of(gamma_trace(shapes=shapes, chains=2, draws=100), basis=2)
    assert_honest(table, scipy.special.digamma(shapes), gain=10)


def test_an_unrelated_target_gains_nothing():
    x, noise = ar1(0, (4, 250, 8)), ar1(0, (4, 250, 50), seed=1)
    table = table_of(scored(x, -x, noise=noise))
    assert table["vrf"].between(1, 1.3).all()
    assert (table["basis"] == "none").mean() > 0.6


def test_no_draw_is_corrected_by_a_fit_that_saw_its_value():
    x, s = gamma_draws()
    other = x.copy()
    other[0] += 0.2 * np.sin(5 * x[0])
    before, after = (corrections(scored(x, s, x=values), basis=2) for values in (x, other))
    np.testing.assert_allclose(before[0], after[0], atol=1e-9)
    assert np.abs(before[1] - after[1]).max() > 1e-3


def test_small_blocks_give_the_same_result(monkeypatch):
    trace = gamma_trace(chains=1, draws=12_000, rho=0.9)
    whole = table_of(trace, basis=2, bandwidth=20)
    monkeypatch.setattr(samples, "BLOCK_ELEMENTS", 1)
    np.testing.assert_allclose(table_of(trace, basis=2, bandwidth=20)["mean"], whole["mean"])


def test_a_request_too_large_is_refused():
    with refused(r"Order 6 in 200 dimensions needs [\d,]+ control variates, .* 6,000.*auto"):
        table_of(normal_trace(200, draws=50), basis=6)


@pytest.mark.parametrize("columns", [np.zeros(3), np.full((2000, 1), np.nan)])
def test_bad_columns_of_the_users_own(gamma, columns):
    class Broken:
        def columns(self, position, gradient):
            return columns

    with refused("Broken.columns gave"):
        table_of(gamma, basis=Broken())


@given(st.integers(1, 20), st.integers(10, 99))
def test_folds_cover_each_draw_once(chains, draws):
    seen, spans = np.zeros((chains, draws)), cut_folds(chains, draws)
    for span in spans:
        seen[span.chain, span.start : span.stop] += 1
    assert (seen == 1).all()
    assert len({span.fold for span in spans}) >= 4


@given(st.integers(0, 99), st.integers(1, 6))
def test_a_nested_solve_is_least_squares_on_the_first_columns(seed, size):
    columns, f = np.split(np.random.default_rng(seed).normal(size=(30, 8)), [6], axis=1)
    found = solve_nested(columns.T @ columns, columns.T @ f, [size, 6])[0]
    np.testing.assert_allclose(found[:, :size].T, np.linalg.lstsq(columns[:, :size], f)[0], 1e-7)


@given(st.integers(-7, 6), st.floats(-50, 50))
def test_estimates_follow_a_change_of_units(power, shift):
    (x, s), scale = gamma_draws(draws=100), 10.0**power
    found = table_of(scored(scale * (x + shift), s / scale), basis=2)
    wanted = table_of(scored(x, s), basis=2)
    np.testing.assert_allclose(found["mean"] / scale - shift, wanted["mean"], 1e-7)
    np.testing.assert_allclose(found["mcse_sd"] / scale, wanted["mcse_sd"], 1e-5)


def test_errors_hold_where_short_runs_miss_a_tail():
    tables = [table_of(gamma_trace(draws=150, seed=seed), basis=3) for seed in range(100)]
    misses = np.abs([(t["mean"] - GAMMA_MEAN) / t["mcse_mean"] for t in tables])
    assert (misses < 1.96).mean() > 0.9
    assert misses.max() < 4
