"""Every size that a user can pass is refused beyond its limit, or held to what the draws allow."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import arviz_cv as azcv
from arviz_cv import bounds
from tests.helpers import assert_honest, names_of, normal_trace, refused, table_of

pytestmark = pytest.mark.usefixtures("figures")
HUGE = 10**10
CHAIN = bounds.Ergodicity(rate=0.5, constant=1, mean_v=4)


@cache
def model():
    with pm.Model() as found:
        pm.Normal("x", shape=2)
    return found


def euler(**options):
    return azcv.simulate_sde(lambda x: -x, np.zeros(2), **{"step_size": 0.1} | options)


def with_basis(basis, method="esvm"):
    return lambda trace: azcv.add_control_variates(trace, method=method, basis=basis)


OVERSIZED = {
    "order": with_basis(2000),
    "polynomial": with_basis(azcv.Polynomial(HUGE)),
    "bumps": with_basis(azcv.RBF(HUGE)),
    "kernel order": with_basis(azcv.Kernel(order=HUGE)),
    "kernel centres": with_basis(azcv.Kernel(centres=HUGE)),
    "martingale order": with_basis(azcv.Martingale(order=HUGE), "martingale"),
    "degree": with_basis(azcv.Martingale(degree=HUGE), "martingale"),
    "truncation": with_basis(azcv.Martingale(truncation=HUGE), "martingale"),
    "bandwidth": lambda trace: azcv.add_control_variates(trace, bandwidth=HUGE),
    "lag window": lambda trace: azcv.spectral_variance(np.zeros((2, 50)), bandwidth=HUGE),
    "importance points": lambda trace: azcv.add_gradients(trace, model(), importance_points=HUGE),
    "density points": lambda trace: azcv.density(trace, model(), points=HUGE),
    "density places": lambda trace: azcv.density(trace, model(), points=np.arange(2e5)),
    "probabilities": lambda trace: azcv.quantile(trace, np.linspace(0.1, 0.9, 10**4)),
    "decimals": lambda trace: azcv.summary(trace, round_to=HUGE),
    "resampled draws": lambda trace: azcv.resample(trace, model(), draws=HUGE),
    "kept draws": lambda trace: azcv.thin(trace, draws=HUGE),
    "bandwidths": lambda trace: azcv.plot_bandwidth(trace, bandwidths=[1] * 1000),
    "simulated draws": lambda trace: euler(draws=HUGE),
    "burn": lambda trace: euler(draws=10, burn=HUGE),
    "simulated chains": lambda trace: euler(draws=1, burn=0, chains=10**6),
    "moment": lambda trace: bounds.rosenthal(100, 10**6, CHAIN, variance=1, norm=1),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_request_is_refused_with_its_limit(name):
    trace = normal_trace()
    with refused(r"(limit is|at most|has|to) \d"):
        OVERSIZED[name](trace)
    assert names_of(trace) == {"posterior", "gradients"}


def test_more_lags_than_draws_are_held_to_the_chain():
    trace = euler(draws=100, step_size=0.8, random_seed=1)
    whole, beyond = (
        table_of(trace, method="martingale", basis=azcv.Martingale(1, truncation=lags))
        for lags in (100, 10**6)
    )
    np.testing.assert_array_equal(whole["mean"], beyond["mean"])
    axes = azcv.plot_autocorr(normal_trace(), max_lag=HUGE)[0]
    assert len(axes.lines[0].get_xdata()) == 500


def test_more_bumps_than_the_draws_can_train_are_cut_down():
    assert_honest(table_of(normal_trace(draws=100), basis=azcv.RBF(1900)), 0, gain=100)


def test_a_fine_grid_gives_the_density_at_every_place():
    places = np.linspace(-3, 3, 601)
    found = azcv.density(normal_trace(draws=100), model(), points=places, progressbar=False)["x"]
    exact = np.exp(-(places**2) / 2) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(found.sel(summary="value").values.T, [exact] * 2, rtol=1e-4)


def test_the_fast_table_has_all_but_the_diagnostics_of_the_draws():
    trace = azcv.add_control_variates(normal_trace())
    whole, fast = (azcv.summary(trace, kind=kind) for kind in ("all", "estimates"))
    assert set(whole) - set(fast) == {"ess_bulk", "ess_tail", "r_hat"}
    assert fast.equals(whole[fast.columns])
