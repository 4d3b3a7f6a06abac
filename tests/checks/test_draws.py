"""Draws that cannot be trusted keep their plain estimate, with one warning and a note."""

import numpy as np
import pytest
import scipy

import arviz_cv as azcv
from arviz_cv.store.container import with_groups
from tests.helpers import (
    SHAPES,
    ar1,
    assert_honest,
    dataset,
    gamma_draws,
    normal_trace,
    one_warning,
    scored,
    table_of,
)


def assert_vetoed(trace, match):
    with one_warning(match):
        table = table_of(trace)
    assert (table["mean"] == table["plain_mean"]).all()
    assert (table["basis"] == "none").all()
    assert table["note"].str.contains(match).all()
    return table


def test_wrong_sign():
    x, s = gamma_draws()
    assert_vetoed(scored(x, -s), "Stein's identity fails")


def test_no_jacobian():
    x, _ = gamma_draws()
    assert_vetoed(scored(x, SHAPES - 1 - np.exp(x)), "Stein's identity fails")


def test_no_jacobian_in_one_of_many_coordinates():
    x, s = gamma_draws(shapes=np.full(600, 5.0), draws=250)
    s[..., 1] -= 1
    assert_vetoed(scored(x, s, x=x[..., :2]), r"position\[1\]")


def test_mean_field_draws_of_a_correlated_normal():
    x = ar1(0, (1, 1000, 2))
    assert_vetoed(scored(x, -x @ np.array([[1, 0.6], [0.6, 1]])), "correlations")


def test_prior_draws():
    x = 3 * ar1(0, (1, 500, 2))
    assert_vetoed(scored(x, 1 - x), "Stein's identity fails")


def test_warm_up():
    x = ar1(0.5, (4, 1000, 2)) + 30 * 0.8 ** np.arange(1000)[:, None]
    assert_vetoed(scored(x, -x), "warm-up")


def test_a_stuck_chain():
    x = ar1(0.5, (4, 500, 2))
    x[2] = 1.5
    assert_honest(assert_vetoed(scored(x, -x), "chain 2 is stuck"), 0)


def test_chains_in_different_modes():
    centres = np.array([-6, 6, 6, 6])[:, None]
    x = ar1(0.5, (4, 500)) + centres
    assert_honest(assert_vetoed(scored(x, centres - x), "chains disagree"), 0)


@pytest.mark.parametrize("every", [10, 500])
def test_divergences(every):
    stats = dataset(diverging=np.arange(2000).reshape(4, 500) % every == 0)
    trace = with_groups(normal_trace(), {"sample_stats": stats}, inplace=True)
    if every == 10:
        assert_vetoed(trace, "divergences")
    else:
        assert_honest(table_of(trace), 0, 1, gain=1e6)


def student(nu):
    x = np.random.default_rng(0).standard_t(nu, (4, 1000))
    return x, -(nu + 1) * x / (nu + x * x)


def test_a_target_with_no_variance_is_left_plain_beside_one_that_gains():
    x, s = student(1)
    with one_warning("x: its tail is too heavy"):
        table = table_of(scored(x, s, x=x, bounded=1 / (1 + x * x)))
    assert table.loc["x", "basis"] == "none"
    assert_honest(table.loc[["bounded"]], 0.5, gain=10)


def test_a_high_order_is_held_back():
    with one_warning("order was held"):
        assert_honest(table_of(scored(*student(2.5)), basis=5), 0)


def test_moderately_heavy_tails_stay_quiet():
    assert_honest(table_of(scored(*student(5))), 0, np.sqrt(5 / 3), gain=10)


def test_flexible_bases_say_that_a_gap_hides_the_weights_of_modes():
    rng = np.random.default_rng(0)
    x = rng.choice([-8.0, 8.0], (4, 1000)) + rng.standard_normal((4, 1000))
    trace = scored(x, 8 * np.tanh(8 * x) - x)
    assert_honest(table_of(trace), 0)
    with one_warning("valley"):
        table_of(trace, basis=azcv.RBF(10))


def test_modes_that_touch_get_bumps_by_default():
    rng = np.random.default_rng(0)
    x = rng.choice([-2.0, 2.0], (4, 1000), p=[0.3, 0.7]) + rng.standard_normal((4, 1000))
    table = table_of(scored(x, 4 * scipy.special.expit(4 * x + np.log(7 / 3)) - 2 - x))
    assert_honest(table, 0.8, gain=100)
    assert table["basis"].str.startswith("RBF").all()


def test_columns_of_the_users_own_that_lack_their_divergence():
    class Careless:
        def columns(self, position, gradient):
            return position * gradient

    with one_warning("control variate . of Careless does not average to zero"):
        assert (table_of(normal_trace(), basis=Careless())["basis"] == "none").all()
