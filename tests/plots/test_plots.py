from itertools import combinations
from unittest.mock import patch

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from matplotlib.text import Text
from scipy import stats

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.api.test_log_density import given, stuck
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
from tests.integrated import CENTRED, centred_model, centred_trace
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
    assert ticks(axes) == ["x (2)", "fixed"]
    np.testing.assert_allclose(
        line(axes, "corrected").get_xdata(), entry(trace["cv_stats"]["x"], "vrf")
    )
    assert line(axes, "plain estimate kept").get_xydata().round().tolist() == [[1, 1]]
    worst = entry(trace["cv_stats"]["x"], "vrf").argmin()
    assert axes.texts[0].get_text().startswith(f"worst: x[{worst}], ")


def test_estimates(trace):
    axes, found = azcv.plot_estimates(trace, var_names="x"), trace["cv_stats"]["x"]
    gap = (entry(found, "plain_mean") - entry(found, "mean")) / entry(found, "plain_mcse_mean")
    np.testing.assert_allclose(line(axes, "_plain").get_xdata(), gap)
    widths = [np.ptp(np.array(bars.get_segments())[..., 0], axis=1) for bars in axes.collections]
    np.testing.assert_allclose((widths[0] / widths[1]) ** 2, entry(found, "vrf"))
    margin = axes.child_axes[0].get_yticklabels()[0].get_text()
    said = float(margin.split("\n")[1].removesuffix("× narrower"))
    assert said == pytest.approx(entry(found, "vrf")[0] ** 0.5, rel=0.05)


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


def test_an_estimate_from_the_model_gets_no_corrected_series():
    trace = azcv.add_control_variates(centred_trace(), centred_model(), progressbar=False)
    (running,) = azcv.plot_running_mean(trace, var_names="tau")
    assert [each.get_label() for each in running.lines] == ["plain"] * 4 + ["from the model"]
    np.testing.assert_allclose(running.lines[-1].get_ydata(), CENTRED.moments[0][0], rtol=1e-3)
    (lags,) = azcv.plot_autocorr(trace, var_names="tau")
    assert [each.get_label() for each in lags.lines] == ["plain"]
    azcv.add_control_variates(trace, basis=2, var_names="mu", progressbar=False)
    (lags,) = azcv.plot_autocorr(trace, var_names="mu")
    assert [each.get_label() for each in lags.lines] == ["plain", "corrected"]


def test_bandwidth(trace):
    found = line(azcv.plot_bandwidth(trace, bandwidths=[1, 20]), "x[1]").get_ydata()
    wanted = [table_of(trace, basis=2, bandwidth=b).loc["x[1]", "vrf"] for b in (1, 20)]
    np.testing.assert_allclose(found, wanted)


def test_the_bandwidth_plot_shows_the_draws_also_where_the_model_gave_the_answer():
    trace = azcv.add_control_variates(centred_trace(), centred_model(), progressbar=False)
    gains = azcv.plot_bandwidth(trace, var_names="total", bandwidths=[1, 20]).lines[0].get_ydata()
    assert azcv.summary(trace)["vrf"]["total"] > 1e5
    assert 1 < gains.min() < gains.max() < 1e4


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
    ratio = float(f"{np.var(plain) / np.var(means[0]):.2g}")
    assert axes.get_xticklabels()[1].get_text().endswith(f"VRF {ratio:g}×")
    with refused("list of traces"):
        azcv.plot_replications(runs[0])


def test_replications_show_the_ceiling_where_the_basis_is_exact():
    runs = [normal_trace(draws=100, seed=seed) for seed in range(5)]
    assert azcv.plot_replications(runs)[0].get_xticklabels()[1].get_text().endswith("VRF >1e6×")


@pytest.fixture(scope="module", params=[3, 174, 1003])
def wide(request):
    x = ar1(0, (4, 100, request.param))
    trace = scored(x, -x, mu=x[..., 0], effect=x[..., 1:-1], tau=np.exp(x[..., -1]))
    return azcv.add_control_variates(trace, progressbar=False)


def overlapping(figure):
    """Pairs of texts that were drawn over each other, and those that leave the figure."""
    drawn, draw = {}, Text.draw

    def noting(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn[id(text)] = text.get_text(), text.get_window_extent().padded(-0.5)

    figure.canvas.draw()  # settles the layout
    figure.set_layout_engine("none")
    with patch.object(Text, "draw", noting):
        figure.canvas.draw()
    assert drawn
    cut = [name for name, box in drawn.values() if figure.bbox.count_contains(box.corners()) < 4]
    return cut + [(a, b) for (a, x), (b, y) in combinations(drawn.values(), 2) if x.overlaps(y)]


@pytest.mark.filterwarnings("ignore:Showing")
@pytest.mark.parametrize(
    "name", ["vrf", "estimates", "missed_mass", "stein_check", "running_mean", "autocorr"]
)
def test_no_labels_overlap(wide, name):
    with az.rc_context({"plot.max_subplots": 5}):
        figure = np.ravel(getattr(azcv, f"plot_{name}")(wide))[0].figure
    assert overlapping(figure) == []


def test_long_vectors_do_not_hide_a_scale():
    x = ar1(0, (4, 100, 50))
    trace = scored(x, -x, effect=x[..., :-1], tau=x[..., -1])
    assert (
        ticks(azcv.plot_vrf(trace)) == ticks(azcv.plot_estimates(trace)) == ["effect (49)", "tau"]
    )
    with az.rc_context({"plot.max_subplots": 3}), pytest.warns(UserWarning, match="3 of 50"):
        titles = [axes.get_title() for axes in azcv.plot_running_mean(trace)]
    assert titles == ["effect[0]", "effect[1]", "tau"]


def test_of_many_variables_the_worst_are_shown():
    x = ar1(0, (4, 100, 2))
    trace = scored(
        x, -x, **{f"v{k}": k + x[..., 0] for k in range(50)}, rough=np.sin(9 * x[..., 1])
    )
    with pytest.warns(UserWarning, match="worst 40 of 51"):
        axes = azcv.plot_vrf(trace)
    assert ticks(axes)[-1] == "rough"
    assert overlapping(axes.figure) == []


@pytest.mark.filterwarnings("ignore::arviz_cv.ControlVariateWarning")
def test_missed_mass_of_a_funnel_whose_neck_was_cut_off(round_trip):
    z = np.random.default_rng(0).standard_normal((3000, 7))
    z = z[z[:, 0] > -1.2][:2000].reshape(4, 500, 7)
    with pm.Model():
        pm.Normal("effect", 0, pm.LogNormal("tau", 0, 1.5), shape=6)
        tau = np.exp(1.5 * z[..., 0])
        trace = azcv.add_gradients(trace_of(tau=tau, effect=tau[..., None] * z[..., 1:]))
    (axes,) = azcv.plot_missed_mass(round_trip(trace))
    at, density = line(axes, "density").get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(np.log(at), 0, 1.5), atol=0.005)
    assert axes.get_title() in ("tau: 11% missed", "tau: 12% missed")  # Φ(-1.2) is 0.115
    (shade,) = (p for p in axes.patches if p.get_label() == "missed")
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)
    assert corners[:, 0].max() == pytest.approx(tau.min(), 0.05)
    assert len(azcv.plot_missed_mass(trace, var_names="effect", coords={"effect_dim_0": [2]})) == 1


@pytest.mark.filterwarnings("ignore::arviz_cv.ControlVariateWarning")
def test_the_density_across_a_valley_comes_from_its_values_or_is_left_out():
    x, values, score = stuck()
    weighed, unknown = (
        line(azcv.plot_missed_mass(given(x, gradient=score, **more))[0], "density").get_data()
        for more in ({"log_density": values}, {})
    )
    assert np.average(weighed[0] > 5, weights=weighed[1]) == pytest.approx(0.7, abs=0.02)
    assert np.isnan(unknown[1]).all()


def test_missed_mass_from_arrays_alone(trace):
    (axes,) = azcv.plot_missed_mass(trace, var_names="x", coords={"x_dim_0": [1]})
    at, density = line(axes, "density").get_data()
    np.testing.assert_allclose(density, stats.loggamma.pdf(at, 5), atol=0.03)
    assert axes.get_title() == "x[1]: not searched"
    with refused("do not rise or fall"):
        azcv.plot_missed_mass(trace, var_names="fixed")
    with refused("exact gradients"):
        azcv.plot_missed_mass(ornstein_uhlenbeck())


@pytest.mark.parametrize(
    "name",
    [
        "vrf",
        "estimates",
        "running_mean",
        "autocorr",
        "bandwidth",
        "stein_check",
        "truncation",
        "missed_mass",
    ],
)
def test_given_axes_are_drawn_on(name):
    chain = ornstein_uhlenbeck(start=np.ones(2), draws=200)
    x = chain["posterior"]["x"]
    if name in ("stein_check", "missed_mass"):
        azcv.add_gradients(chain, position=x, gradient=1.8 * (1 - x))
    figure, axes = plt.subplots()
    assert getattr(azcv, f"plot_{name}")(chain, ax=axes) is axes
    assert axes.lines
    figure.canvas.draw()
