"""Conditional normals and curvature, from the public functions, against quadrature."""

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import (
    QUIET,
    assert_honest,
    changed,
    entry,
    gamma_draws,
    gamma_trace,
    learned_of,
    one_warning,
    sample,
    scored,
    table_of,
    trace_of,
)
from tests.hierarchy import Groups

CENTRED, NON_CENTRED = Groups(), Groups(centred=False)


@pytest.fixture(scope="module")
def trace():
    return NON_CENTRED.trace()


@pytest.mark.parametrize("model", [CENTRED, NON_CENTRED, Groups(400, centred=False)], ids=str)
def test_means_and_sds_of_the_scale_and_the_effects(model):
    table = table_of(model.trace())
    assert_honest(table, *model.moments, gain=1e6)
    assert set(table["basis"]) == {"interpolated normal"}
    assert (table["mcse_sd"] < 1e-4 * table["sd"]).all()


def test_a_neck_that_the_sampler_missed_is_recovered():
    mean, sd = CENTRED.moments
    with one_warning("missed about 5.*tau below.*estimates include it"):
        table = table_of(CENTRED.trace(missed=0.05, shape=(4, 250)))
    assert table["plain_mean"].iloc[0] - mean[0] > 0.01
    assert_honest(table, mean, sd)
    assert (table["mcse_mean"] < 1e-3 * sd).all()


def test_intervals_cover_over_independent_runs():
    truth = NON_CENTRED.moments[0]
    tables = [table_of(NON_CENTRED.trace(seed=seed, shape=(4, 250))) for seed in range(20)]
    z = np.array([(table["mean"] - truth) / table["mcse_mean"] for table in tables])
    assert np.mean(np.abs(z) < 1.96) > 0.88
    assert all((table["vrf"] > 1e5).all() for table in tables)


def test_quantiles_of_the_scale_and_the_effects(trace):
    wanted = [0.05, 0.5, 0.95]
    found = azcv.quantile(trace, wanted).isel(theta_dim_0=0)
    for i, name in enumerate(["tau", "mu", "theta"]):
        exact = [
            scipy.optimize.brentq(
                lambda v, i=i, p=p: NON_CENTRED.chance(i, v) - p, 1e-6 if i == 0 else -30, 30
            )
            for p in wanted
        ]
        assert (np.abs(entry(found[name], "value") - exact) < 4 * entry(found[name], "mcse")).all()
        assert (entry(found[name], "vrf") > 1000).all()


def test_probabilities_and_functions(trace):
    posterior, (means, variances) = group(trace, "posterior"), NON_CENTRED.normals
    tau, theta = posterior["tau"], posterior["theta"].isel(theta_dim_0=0, drop=True)
    values = {
        "small": tau < 1,
        "high": theta > 2,
        "share": tau**2 / (tau**2 + 9),
        "square": theta**2,
        "rate": np.exp(theta / 4),
    }
    exact = [
        NON_CENTRED.chance(0, 1),
        1 - NON_CENTRED.chance(2, 2),
        means[0] ** 2 / (means[0] ** 2 + 9) @ NON_CENTRED.mass,
        (means[2] ** 2 + variances[2]) @ NON_CENTRED.mass,
        np.exp(means[2] / 4 + variances[2] / 32) @ NON_CENTRED.mass,
    ]
    found = azcv.expectation(trace, xr.Dataset(values)).to_dataarray()
    assert (np.abs(entry(found, "mean") - exact) < 4 * entry(found, "mcse_mean")).all()
    assert (entry(found, "vrf") > [200, 200, 1e4, 100, 300]).all()


def test_a_saved_or_sliced_trace_keeps_its_gains(trace, round_trip):
    opened = round_trip(trace)
    for each in (opened, opened.isel(draw=slice(100, None)).sel(chain=[0, 2])):
        assert_honest(
            table_of(each, var_names=["tau", "mu", "theta"]), *NON_CENTRED.moments, gain=1e6
        )
    gradients = group(opened, "gradients")
    assert learned_of(trace).groups["interpolated_normal"].nbytes < 2 * gradients.nbytes


def test_a_short_slice_and_odd_targets_are_no_trouble(trace):
    assert_honest(table_of(trace.isel(draw=slice(12))), NON_CENTRED.moments[0])
    assert azcv.quantile(trace.isel(draw=slice(50)), 0.5)["tau"].notnull().all()
    tau = group(trace, "posterior")["tau"]
    values = {"tau": tau, "still": 0 * tau + 2, "holed": tau.where(tau.draw > 0), "count": tau // 1}
    found = azcv.expectation(trace, xr.Dataset(values)).to_dataarray()
    counts = sum(1 - NON_CENTRED.chance(0, edge) for edge in range(1, 30))
    exact, error = [NON_CENTRED.moments[0][0], 2, np.nan, counts], entry(found, "mcse_mean")
    assert (np.abs(entry(found, "mean") - exact) <= 4 * error).tolist() == [True, True, False, True]
    assert np.isnan(entry(found, "mean")[2])


def test_a_training_trace_lends_its_conditional_normal(trace):
    x, variables = NON_CENTRED.draws(seed=1)
    arrays = scored(x, np.apply_along_axis(NON_CENTRED.gradient, 2, x), **variables)
    assert_honest(table_of(arrays, train=trace), *NON_CENTRED.moments, gain=1e6)
    for table in (table_of(arrays), table_of(trace, train=arrays), table_of(trace, basis=1)):
        assert_honest(table, NON_CENTRED.moments[0])
        assert "interpolated normal" not in set(table["basis"])


def test_a_lazy_trace_gains_too():
    x, variables = NON_CENTRED.draws()
    lazy = changed(trace_of(x=x, **variables), how=lambda data: data.chunk(chain=1, draw=250))
    position = group(lazy, "posterior")["x"]
    azcv.add_gradients(lazy, position=position, gradient=NON_CENTRED.gradient, progressbar=False)
    assert group(lazy, "gradients")["gradient"].chunks
    assert_honest(table_of(lazy, var_names=list(variables)), *NON_CENTRED.moments, gain=1e6)


@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: np.full(10, np.nan)])
def test_a_gradient_that_fails_away_from_the_draws_costs_only_the_gain(failure):
    x, variables = NON_CENTRED.draws()
    visited = set(x[..., 0].ravel())

    def gradient(point):
        return NON_CENTRED.gradient(point) if point[0] in visited else failure()

    trace = azcv.add_gradients(trace_of(**variables), position=x, gradient=gradient)
    assert learned_of(trace).interpolated is None
    assert_honest(table_of(trace), NON_CENTRED.moments[0], gain=2)


def test_a_model_that_polynomials_solve_is_not_surveyed():
    (x, _), calls = gamma_draws(shapes=np.array([300.0, 500.0])), []

    def gradient(point):
        calls.append(point)
        return [300, 500] - np.exp(point)

    trace = azcv.add_gradients(trace_of(x=x), position=x, gradient=gradient, progressbar=False)
    assert learned_of(trace).interpolated is None
    assert len(calls) < 2000 + 200  # the checks of the function, and the search for missed mass


def test_curvature_serves_a_wide_dense_posterior():
    shapes = np.linspace(20, 40, 60)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    logs, score = gamma_draws(shapes=shapes, draws=1000)
    x, exact = logs @ mixing, scipy.special.digamma(shapes) @ mixing
    trace = azcv.add_gradients(
        trace_of(x=x), position=x, gradient=lambda p: (shapes - np.exp(mixing @ p)) @ mixing
    )
    table, before = table_of(trace), table_of(scored(x, score @ mixing))
    assert_honest(table, exact)
    assert table["basis"].str.startswith("curvature").all()
    assert np.mean((table["mean"] - exact) ** 2) < np.mean((before["mean"] - exact) ** 2) / 5


def test_a_very_long_run_is_fitted_on_fewer_draws_and_corrected_on_all():
    trace = azcv.add_control_variates(gamma_trace(draws=50_000), progressbar=False)
    table = azcv.summary(trace, round_to="none")
    assert_honest(table, scipy.special.digamma([3, 5]), gain=1e4)
    corrected = group(trace, "posterior")["x"] - group(trace, "control_variates")["x"]
    np.testing.assert_allclose(corrected.mean(("chain", "draw")), table["mean"], rtol=1e-12)


def test_a_pymc_model_with_deterministics():
    y, noise = NON_CENTRED.data
    with pm.Model() as model:
        tau, mu = pm.HalfNormal("tau", 3), pm.Normal("mu", 0, 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, noise, observed=y)
    table = table_of(sample(model, target_accept=0.9), model, var_names=["tau", "mu", "theta"])
    assert_honest(table, *NON_CENTRED.moments, gain=1e6)


def test_a_random_walk_with_two_scales():
    """Exact draws on a fine grid of the scales, which also gives the answer."""
    rng, size = np.random.default_rng(2), 60
    y = np.cumsum(rng.normal(0, 0.5, size)) + rng.normal(0, 0.7, size)
    steps = np.eye(size) - np.eye(size, k=-1)
    stiffness, modes = np.linalg.eigh(steps.T @ steps)

    def given(t):
        walk, noise = np.exp(2 * t[..., :1]) / stiffness, np.exp(2 * t[..., 1:])
        fit = ((y @ modes) ** 2 / (walk + noise) + np.log(walk + noise)).sum(-1)
        shrink = walk / (walk + noise)
        return (
            (t - np.exp(2 * t) / 2).sum(-1) - fit / 2 - (t[..., 1] + 0.4) ** 2 * 4,
            shrink * (y @ modes),
            shrink * noise,
        )

    def gradient(x):
        (tau, sigma), f = np.exp(x[:2]), x[2:]
        rough, left = steps @ f / tau, (y - f) / sigma
        own = np.array([rough @ rough - tau**2, left @ left - sigma**2 - 8 * (x[1] + 0.4)])
        return np.r_[own + 1 - size, left / sigma - rough @ steps / tau]

    grid = np.stack(np.meshgrid(np.arange(-4, 1, 0.01), np.arange(-3, 1, 0.01)), -1).reshape(-1, 2)
    logs, means, _ = given(grid)
    mass = scipy.special.softmax(logs)
    t = grid[rng.choice(len(grid), (4, 500), p=mass)] + rng.uniform(-0.005, 0.005, (4, 500, 2))
    _, mean, variance = given(t)
    f = rng.normal(mean, np.sqrt(variance)) @ modes.T
    trace = trace_of(scales=np.exp(t), f=f)
    azcv.add_gradients(trace, position=np.concatenate([t, f], -1), gradient=gradient)
    assert_honest(table_of(trace), np.r_[mass @ np.exp(grid), modes @ (mass @ means)], gain=1e4)


def test_bambi_with_varying_intercepts_and_slopes():
    rng, member = np.random.default_rng(3), np.repeat(np.arange(15), 8)
    x = rng.normal(1, 1, 120)
    y = rng.normal(0, 1, 15)[member] + rng.normal(0.5, 0.7, 15)[member] * x + rng.normal(size=120)
    model = bambi.Model("y ~ x + (x | g)", pd.DataFrame({"y": y, "x": x, "g": member}))
    tables = []
    for seed in (1, 2):
        options = QUIET | {"random_seed": seed, "target_accept": 0.9, "omit_offsets": False}
        tables.append(table_of(model.fit(500, 400, chains=2, **options), model.backend.model))
    one, other = tables
    assert (one["vrf"] > 1000).all()
    error = np.hypot(one["mcse_mean"], other["mcse_mean"])
    assert (np.abs(one["mean"] - other["mean"]) < 5 * error).all()
