import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import arviz_cv as azcv
from arviz_cv.traces.container import group
from tests.helpers import (
    ar1,
    entry,
    gamma_draws,
    gamma_trace,
    normal_trace,
    refused,
    scored,
    table_of,
    trace_of,
)
from tests.steps.test_martingales import ornstein_uhlenbeck

pytestmark = pytest.mark.usefixtures("figures")


@pytest.fixture(scope="module")
def trace():
    x, s = gamma_draws(rho=0.9, draws=1000)
    return azcv.add_control_variates(scored(x, s, x=x, fixed=0 * x[..., 0]), basis=2, bandwidth=9)


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def ticks(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def test_vrf_from_disk(trace, round_trip):
    axes = azcv.plot_vrf(round_trip(trace), var_names=["x", "fixed"])
    assert ticks(axes) == ["x[0]", "x[1]", "fixed"]
    np.testing.assert_allclose(
        line(axes, "corrected").get_xdata(), entry(trace["cv_stats"]["x"], "vrf")
    )
    assert line(axes, "plain estimate kept").get_xydata().tolist() == [[1, 2]]


def test_estimates(trace):
    axes, stats = azcv.plot_estimates(trace, var_names="x"), trace["cv_stats"]["x"]
    gap = (entry(stats, "plain_mean") - entry(stats, "mean")) / entry(stats, "plain_mcse_mean")
    np.testing.assert_allclose(line(axes, "plain").get_xdata(), gap)
    widths = [np.ptp(np.array(bars.get_segments())[..., 0], axis=1) for bars in axes.collections]
    np.testing.assert_allclose((widths[0] / widths[1]) ** 2, entry(stats, "vrf"))


@pytest.mark.parametrize("stored", [True, False])
def test_running_means_end_at_the_estimates(trace, stored):
    trace = trace if stored else trace.sel(draw=slice(200, None))
    (axes,) = azcv.plot_running_mean(trace, var_names="x", coords={"x_dim_0": [1]})
    plain, corrected = np.split(np.array([line.get_ydata()[-1] for line in axes.lines]), 2)
    assert axes.get_title() == "x[1]"
    np.testing.assert_allclose(plain, trace["posterior"]["x"][..., 1].mean("draw"))
    assert corrected.mean() == pytest.approx(
        azcv.summary(trace, round_to="none").loc["x[1]", "mean"]
    )


def test_autocorr(trace):
    axes = azcv.plot_autocorr(trace, max_lag=30)[0]
    residual = (group(trace, "posterior") - group(trace, "control_variates"))["x"].values[..., 0]
    residual = residual - residual.mean()
    wanted = (residual[:, 3:] * residual[:, :-3]).sum() / (residual**2).sum()
    assert line(axes, "corrected").get_ydata()[3] == pytest.approx(wanted)
    assert line(axes, "plain").get_ydata()[3] == pytest.approx(0.9**3, abs=0.05)
    assert axes.collections[0].get_paths()[0].vertices[:, 0].max() == 9


def test_bandwidth(trace):
    found = line(azcv.plot_bandwidth(trace, bandwidths=[1, 20]), "x[1]").get_ydata()
    wanted = [table_of(trace, basis=2, bandwidth=b).loc["x[1]", "vrf"] for b in (1, 20)]
    np.testing.assert_allclose(found, wanted)


def test_truncation(trace):
    chain = ornstein_uhlenbeck()
    gain, ratio = (
        axes.lines[0].get_ydata() for axes in azcv.plot_truncation(chain, truncations=[2, 12])
    )
    bases = [azcv.Martingale(truncation=n) for n in (2, 12)]
    np.testing.assert_allclose(
        gain, [table_of(chain, method="martingale", basis=b)["vrf"].item() for b in bases]
    )
    np.testing.assert_allclose(ratio, gain / [4, 24])
    with refused("no recorded noise"):
        azcv.plot_truncation(trace)


def test_stein_check_shows_the_coordinate_that_fails():
    with pm.Model():
        pm.Normal("right")
        pm.Normal("wrong", [0, 0.5])
        trace = azcv.add_gradients(trace_of(right=ar1(0, (4, 500)), wrong=ar1(0, (4, 500, 2), 1)))
    axes = azcv.plot_stein_check(trace, var_names="wrong")
    assert ticks(axes) == ["wrong[0]", "wrong[1]"]
    np.testing.assert_allclose(line(axes, "shift").get_xdata(), [0, 0.5 * 2000**0.5], atol=3)
    fresh = line(azcv.plot_stein_check(trace), "shift").get_xdata()
    with pytest.warns(azcv.ControlVariateWarning):
        azcv.add_control_variates(trace)
    np.testing.assert_allclose(
        line(azcv.plot_stein_check(trace), "shift").get_xdata(), fresh, atol=1e-3
    )


def test_replications_by_method():
    runs = [gamma_trace(draws=100, seed=seed) for seed in range(5)]
    done = [azcv.add_control_variates(t, basis=k, inplace=False) for k in (1, 2) for t in runs]
    axes = azcv.plot_replications(done)[0]
    means = [[entry(t["cv_stats"]["x"], "mean")[0] for t in ts] for ts in (done[:5], done[5:])]
    plain = [float(t["posterior"]["x"][..., 0].mean()) for t in runs]
    medians = [line.get_ydata()[0] for line in axes.lines if line.get_linewidth() == 2]
    np.testing.assert_allclose(medians, np.median([plain, *means], axis=1))
    assert "order=2" in axes.get_xticklabels()[2].get_text()
    with refused("list of traces"):
        azcv.plot_replications(runs[0])


def test_many_entries_stay_readable():
    wide = azcv.add_control_variates(normal_trace(1000, draws=50), basis="auto")
    assert ticks(azcv.plot_vrf(wide)) == ["x (1000)"]
    with az.rc_context({"plot.max_subplots": 5}), pytest.warns(UserWarning, match="5 of 1000"):
        assert len(azcv.plot_running_mean(wide)) == 5


@pytest.mark.parametrize(
    "name",
    ["vrf", "estimates", "running_mean", "autocorr", "bandwidth", "stein_check", "truncation"],
)
def test_given_axes_are_drawn_on(name):
    chain = ornstein_uhlenbeck(start=np.ones(2), draws=200)
    x = chain["posterior"]["x"]
    if name == "stein_check":
        azcv.add_gradients(chain, position=x, gradient=1.8 * (1 - x))
    figure, axes = plt.subplots()
    assert getattr(azcv, f"plot_{name}")(chain, ax=axes) is axes
    assert axes.lines
    figure.canvas.draw()
