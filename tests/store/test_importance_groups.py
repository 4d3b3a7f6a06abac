"""Format 4: the importance sample as labelled groups, and what starts from them."""

import pickle
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special

import arviz_cv as azcv
from arviz_cv.importance import integration
from arviz_cv.store.container import group, group_names, with_groups
from arviz_cv.store.packing import Unpacked, packed
from tests.helpers import (
    changed,
    entry,
    learned_of,
    names_of,
    one_warning,
    refused,
    table_of,
    trace_of,
)
from tests.integrated import CENTRED, centred_model, centred_trace
from tests.ties import long_run, tied_draws, tied_model, tied_trace

OLD = az.__version__.startswith("0.")
QUIET = {"progressbar": False}


@cache
def stored():
    return azcv.add_control_variates(centred_trace(), centred_model(), **QUIET)


def test_the_points_have_the_variables_own_names_scales_and_dims(round_trip):
    groups = learned_of(round_trip(stored())).groups
    points, stats = groups["importance_sample"], groups["importance_stats"]
    assert set(points.data_vars) == {"tau", "mu", "theta"}
    assert points["theta"].dims == ("point", "theta_dim_0")
    total = groups["importance_deterministics"]["total"]
    np.testing.assert_allclose(total, points["theta"].sum("theta_dim_0"), atol=1e-9)
    for name, within in (("raw_log_weight", 0.05), ("log_weight", 0.002)):
        mean = special.softmax(stats[name].values) @ points["tau"].values
        assert mean == pytest.approx(CENTRED.moments[0][0], abs=within)
    if OLD:
        assert names_of(stored()) == {"posterior", "gradients", "control_variates", "cv_stats"}
    else:
        every = [group(stored(), name) for name in group_names(stored())]
        holders = [holder for data in every for holder in (data, *data.data_vars.values())]
        assert max(len(pickle.dumps(v)) for each in holders for v in each.attrs.values()) < 5000


def test_packing_keeps_a_group_as_it_is():
    days = np.array(["2020-01-01", "2021-01-01"], dtype="datetime64[ns]")
    data = xr.Dataset({"x": (("point", "day"), np.eye(2), {"a": "b"})}, {"day": days}, {"n": 1})
    xr.testing.assert_identical(Unpacked(packed({"some": data}))["some"], data)


def test_a_model_that_has_taken_the_name_point():
    trace = changed(tied_trace([]), how=lambda data: data.rename(theta_dim_0="point"))
    azcv.add_control_variates(trace, tied_model([]), **QUIET)
    assert learned_of(trace).groups["importance_sample"]["theta"].dims == ("point_", "point")
    assert table_of(trace.isel(draw=slice(9, None)))["vrf"].min() > 1e4


@pytest.mark.parametrize("count", [0, 600, 6000])
def test_the_points_can_be_counted_or_left_out(count):
    trace = azcv.add_gradients(tied_trace([]), tied_model([]), importance_points=count, **QUIET)
    groups = learned_of(trace).groups
    size = groups["importance_sample"].sizes["point"] if "importance_sample" in groups else 0
    assert 0.98 * count <= size <= count
    row = table_of(trace, var_names="mu").iloc[0]
    assert abs(row["mean"] - long_run("mu").mean()) < 4 * np.hypot(row["mcse_mean"], 1e-3)
    assert (row["basis"] == "importance sample (Laplace)") == (count > 0)


def test_a_number_renews_stored_points_and_zero_leaves_them_unused():
    more = azcv.add_control_variates(
        stored(), centred_model(), importance_points=900, inplace=False
    )
    assert 880 < learned_of(more).groups["importance_sample"].sizes["point"] <= 900
    assert "importance sample (Laplace)" not in set(
        table_of(stored(), importance_points=0)["basis"]
    )
    with one_warning("no importance sample of that size, as the trace has another"):
        table_of(stored(), importance_points=900)


@pytest.mark.parametrize("count", [-1, 100, 10**7, 1000.0, True, "many", None])
def test_a_number_of_points_that_cannot_be_used(count):
    with refused("importance_points is"):
        azcv.add_gradients(centred_trace(), centred_model(), importance_points=count)


def test_points_that_cannot_be_drawn_say_why():
    x = np.random.default_rng(0).normal(size=(2, 300))
    with one_warning("no importance sample .* the gradients came as arrays"):
        azcv.add_gradients(trace_of(x=x), position=x, gradient=-x, importance_points=1000)


def test_new_gradients_take_the_old_groups_with_them():
    x = group(stored(), "posterior")["mu"]
    trace = azcv.add_gradients(stored(), position=x, gradient=-x, inplace=False)
    assert names_of(trace) == {"posterior", "gradients"}
    assert learned_of(trace).integrated is None


@pytest.mark.skipif(OLD, reason="there they are packed into the gradients")
def test_groups_of_another_run_or_that_were_scaled_are_not_used():
    other = azcv.add_gradients(centred_trace(seed=5), centred_model(), **QUIET)
    mixed = with_groups(stored(), {"gradients": group(other, "gradients")}, inplace=False)
    mixed = with_groups(mixed, {"posterior": group(other, "posterior")}, inplace=False)
    assert learned_of(mixed).integrated is None
    scaled = stored()
    for name in ("posterior", "fingerprints", "integrated_moments"):
        scaled = changed(
            scaled, name, lambda d: d.assign(total=(2 * d["total"]).assign_attrs(d["total"].attrs))
        )
    table = table_of(scaled)
    assert table["basis"]["total"] != table["basis"]["rate"] == "importance sample (Laplace)"


def test_a_deterministic_that_comes_later_is_integrated_too():
    trace = azcv.add_gradients(tied_trace([]), tied_model([]), **QUIET)
    late = changed(trace, how=lambda d: d.assign(contrast=d["theta"][..., 5] - d["theta"][..., 3]))
    assert table_of(late, tied_model(["contrast"]), var_names="contrast")["vrf"].item() > 1e4


def test_the_other_functions_draw_no_new_sample(monkeypatch):
    trace, model = stored(), centred_model()
    monkeypatch.setattr(integration, "by_points", None)
    assert entry(azcv.log_evidence(trace, model, **QUIET), "vrf") > 100
    found = azcv.density(trace, model, var_names="tau", points=[0.5], **QUIET)["tau"]
    assert "importance sample" in found.attrs["basis"]
    assert entry(azcv.bayes_factor(trace, model, var_names="tau", **QUIET)["tau"], "mcse") < 0.01
    assert azcv.thin(trace, model, draws=50, **QUIET)["posterior"].sizes["draw"] == 50


def test_loo_has_the_neck_that_the_draws_lack():
    y, noise = CENTRED.data
    tau = np.linspace(0.001, 20, 2000)[:, None, None]

    def evidence(kept):
        covariance = (25 + np.eye(8) * (tau**2 + noise**2))[:, kept][:, :, kept]
        squares = np.linalg.solve(covariance, y[kept]) @ y[kept]
        logs = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        return special.logsumexp(logs - tau.ravel() ** 2 / 18)

    exact = [evidence(np.arange(8)) - evidence(np.delete(np.arange(8), i)) for i in range(8)]
    with one_warning("neck .the estimates include it"):
        found = azcv.loo(centred_trace(missed=0.3), centred_model(), **QUIET)
    pointwise = found.elpd_i if hasattr(found, "elpd_i") else found["loo_i"]
    np.testing.assert_allclose(pointwise, exact, atol=0.01)


def test_a_function_runs_on_the_points_of_a_saved_trace(round_trip):
    def several(trace):
        draws = trace["posterior"]
        own = {
            "square": draws["tau"] ** 2,
            "best": draws["theta"] == draws["theta"].max("theta_dim_0"),
        }
        return xr.Dataset(own)

    found = azcv.expectation(round_trip(stored()), several)
    mean, sd = (each[0] for each in CENTRED.moments)
    square = found["square"]
    assert abs(entry(square, "mean") - mean**2 - sd**2) < 4 * entry(square, "mcse_mean")
    assert entry(square, "vrf") > 1e4
    assert entry(found["best"], "mean").sum() == pytest.approx(1, abs=1e-9)


def test_a_function_of_the_latent_variables_holds_too():
    trace = azcv.add_gradients(tied_trace([]), tied_model([]), importance_points=8192, **QUIET)
    found = azcv.expectation(trace, lambda t: t["posterior"]["theta"].max("theta_dim_0"))["theta"]
    truth = tied_draws(["best"], size=(2_000_000,), seed=3)["best"]
    for name, exact in (("mean", truth.mean()), ("sd", truth.std())):
        assert abs(entry(found, name) - exact) < 4 * np.hypot(entry(found, f"mcse_{name}"), 6e-4)
    assert entry(found, "vrf") > 10


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda t: t["posterior"]["tau"] - t["posterior"]["tau"].mean(), "another value"),
        (lambda t: t["posterior"]["tau"] * stored()["posterior"]["mu"], "it raises"),
        (lambda t: t["gradients"]["log_density"], "it raises"),
    ],
    ids=["across draws", "closes over the run", "another group"],
)
def test_a_function_that_means_something_else_there_stays_on_the_draws(function, reason):
    (found,) = azcv.expectation(stored(), function).values()
    (given,) = azcv.expectation(stored(), function(stored())).values()
    np.testing.assert_array_equal(found, given)
    assert reason in found.attrs["note"]


def test_explain_gives_each_variables_method_and_the_reasons(round_trip):
    found = azcv.explain(round_trip(stored()))
    assert set(found.variables.index) == set(group(stored(), "posterior").data_vars)
    assert set(found.variables["method"]) == {"importance sample (Laplace)"}
    assert found.methods["outcome"].tolist() == ["kept", "left", "left"]
    assert "given 1 hyperparameter" in str(found)
    assert "Every variable gained more" in found.verdict
    assert found._repr_html_().count("<table") == 2
    assert "kept" in str(azcv.explain(changed(stored(), "cv_stats")))
    with refused("no results for these draws"):
        azcv.explain(centred_trace())


def test_explain_names_what_bars_a_sample_and_where_more_draws_are_the_better_buy():
    with pm.Model() as model:
        pm.Normal("x")
        pm.Bernoulli("coin", 0.5)
    rng = np.random.default_rng(0)
    trace = trace_of(x=rng.normal(size=(2, 300)), coin=rng.integers(2, size=(2, 300)))
    found = azcv.explain(azcv.add_control_variates(trace, model, **QUIET))
    assert "the discrete variables coin" in found.methods["why"].iloc[0]
    assert found.variables.loc["coin"].tolist() == ["plain", "1", "1", "sampling noise"]
    assert "better buy for coin." in found.verdict
