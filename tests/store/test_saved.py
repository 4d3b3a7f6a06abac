"""Traces that each stack saved open on both."""

import json
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import scipy

import arviz_cv as azcv
from tests.helpers import SHAPES, assert_honest, entry, names_of, table_of
from tests.saved.routes import HERE, answers


@pytest.mark.parametrize("name", ["format1-pymc5.nc", "format1-pymc6.nc"])
def test_a_saved_trace_opens_whole(name):
    trace = az.from_netcdf(str(Path(__file__).parents[1] / "saved" / name))
    assert {"gradients", "control_variates", "cv_stats"} <= names_of(trace)
    table = azcv.summary(trace, round_to="none")
    assert list(table.index) == ["x[a]", "x[b]"]
    assert set(table["basis"]) == {"order 2"}
    np.testing.assert_array_equal(table["mcse_sd"], entry(trace["cv_stats"]["x"], "mcse_sd"))
    assert_honest(table_of(trace), SHAPES, gain=1e6)
    assert_honest(table_of(trace, method="martingale"), SHAPES, gain=2)


@cache
def scale_by_quadrature():
    """The posterior mean and sd of tau in the model of ``saved/make.py``."""
    tau, z = np.linspace(1e-3, 4, 2000), np.linspace(-8, 8, 801)
    rate = np.exp(2 + tau[:, None, None] * z[:, None])
    groups = np.exp(-(z**2) / 2) @ scipy.stats.poisson.pmf([3, 12, 7, 5, 16, 8], rate)
    mass = scipy.stats.gamma.pdf(tau, 4, scale=1 / 8) * groups.prod(1)
    mean = np.average(tau, weights=mass)
    return mean, np.average((tau - mean) ** 2, weights=mass) ** 0.5


@pytest.mark.parametrize("name", ["format2-pymc5.nc", "format2-pymc6.nc"])
def test_a_saved_trace_keeps_its_conditional_normal_and_curvature(name):
    trace = az.from_netcdf(str(Path(__file__).parents[1] / "saved" / name))
    assert {"position", "gradient", "curvature"} == set(trace["gradients"].data_vars)
    stored = azcv.summary(trace, var_names="tau", round_to="none")
    assert stored["mcse_sd"].item() == entry(trace["cv_stats"]["tau"], "mcse_sd")
    renewed = table_of(trace, var_names="tau")
    for table, label in ((stored, "conditional normal"), (renewed, "interpolated normal")):
        assert table["basis"].item() == label
        assert_honest(table, *scale_by_quadrature(), gain=30)
    assert entry(azcv.quantile(trace, 0.5, var_names="tau")["tau"], "vrf") > 5


@pytest.mark.usefixtures("figures")
@pytest.mark.parametrize("name", ["format2-pymc5-searched.nc", "format2-pymc6-searched.nc"])
def test_a_saved_trace_keeps_its_log_density_and_marginals(name):
    trace = az.from_netcdf(str(Path(__file__).parents[1] / "saved" / name))
    gap = (trace["gradients"]["log_density"] - trace["sample_stats"]["lp"]).values
    assert np.ptp(gap) < 1e-8
    assert_honest(table_of(trace, var_names="tau"), *scale_by_quadrature(), gain=30)
    (axes,) = azcv.plot_missed_mass(trace)
    assert axes.get_title() == "tau: no gap found"
    tau, density = axes.lines[0].get_data()
    assert np.average(tau, weights=density) == pytest.approx(scale_by_quadrature()[0], rel=0.03)


@pytest.mark.parametrize("name", ["format3-pymc5.nc", "format3-pymc6.nc"])
def test_a_saved_trace_keeps_what_its_points_measured(name):
    trace = az.from_netcdf(str(Path(__file__).parents[1] / "saved" / name))
    stored = azcv.summary(trace, var_names="tau", round_to="none")
    assert stored["mcse_sd"].item() == entry(trace["cv_stats"]["tau"], "mcse_sd")
    renewed = table_of(trace, var_names="tau")
    for table, label in ((stored, "lattice"), (renewed, "importance sample (quadrature)")):
        assert table["basis"].item() == label
        assert_honest(table, *scale_by_quadrature(), gain=1e5)
    found = azcv.quantile(trace, 0.5, var_names=["tau", "effect"])
    assert entry(found["tau"], "vrf") > 1e4
    assert np.median(entry(found["effect"], "vrf")) > 30


@pytest.mark.parametrize("name", ["format4-pymc5.nc", "format4-pymc6.nc"])
def test_a_saved_trace_keeps_its_importance_sample_and_its_plan(name):
    trace = az.from_netcdf(str(HERE / name))
    for table in (azcv.summary(trace, ["tau"], round_to="none"), table_of(trace, var_names="tau")):
        assert table["basis"].item() == "importance sample (quadrature)"
        assert_honest(table, *scale_by_quadrature(), gain=1e5)
    assert "kept: importance sample (quadrature" in str(azcv.explain(trace))
    mean, sd = scale_by_quadrature()
    square = azcv.expectation(trace, lambda each: each["posterior"]["tau"] ** 2)["tau"]
    assert abs(entry(square, "mean") - mean**2 - sd**2) < 4 * entry(square, "mcse_mean")
    assert entry(square, "vrf") > 1e3


@pytest.mark.filterwarnings("ignore:.*(the sampler missed|new draws come from)")
@pytest.mark.parametrize("name", sorted(path.stem for path in HERE.glob("format*.json")))
def test_each_route_of_a_saved_trace_keeps_its_answers_and_gains(name):
    path = HERE / f"{name}.nc"
    then = json.loads(path.with_suffix(".json").read_text())
    now = answers(az.from_netcdf(str(path)))
    for key in ("labels", "basis", "sd", "summary"):
        assert now[key] == then[key]
    for key in ("quantile", "event", "slice"):
        (value, _, gain), (before, error, earlier) = np.array(now[key]), np.array(then[key])
        assert (np.abs(value - before) <= 2 * error).all(), key
        assert (gain >= earlier / 2).all(), key
    assert abs(now["thin"]["new_draws"] - then["thin"]["new_draws"]) <= 2
    for key in ("mean_gap", "sd_gap"):
        assert now["thin"][key] < 3 * then["thin"][key] + 1e-3
