"""The public functions, and the groups that they leave."""

import copy

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import group, new_trace
from tests.helpers import (
    GAMMA_MEAN,
    GAMMA_SD,
    SHAPES,
    assert_honest,
    changed,
    entry,
    gamma_draws,
    gamma_trace,
    names_of,
    normal_trace,
    one_warning,
    refused,
    scored,
    table_of,
    trace_of,
)

NUMBERS = ["mean", "sd", "mcse_mean", "mcse_sd", "ess_mean", "plain_mean", "plain_mcse_mean", "vrf"]


@pytest.fixture
def labelled():
    x, s = gamma_draws()
    trace = trace_of(x=x, total=np.exp(x).sum(2), outer=x[..., None] * [1, 2, 3])
    names = {"x_dim_0": "kind", "outer_dim_0": "row", "outer_dim_1": "day"}
    coords = {"kind": ["b", "a"], "day": pd.date_range("2020-01-01", periods=3)}
    trace = changed(trace, how=lambda data: data.rename(names).assign_coords(coords))
    return azcv.add_gradients(trace, position=x, gradient=s)


def test_groups_mirror_the_posterior(labelled):
    before = group(labelled, "posterior").copy(deep=True)
    assert azcv.add_control_variates(labelled) is labelled
    posterior, g, stats = (
        group(labelled, n) for n in ("posterior", "control_variates", "cv_stats")
    )
    xr.testing.assert_identical(posterior, before)
    assert g["outer"].dims == posterior["outer"].dims
    assert stats["outer"].dims == ("summary", "row", "day")
    assert list(stats["summary"].values) == NUMBERS
    corrected = (posterior - g).mean(("chain", "draw"))
    xr.testing.assert_allclose(corrected, stats.sel(summary="mean", drop=True), rtol=1e-12)
    assert stats.attrs["format_version"] == 4


def test_summary_is_labelled_as_in_arviz_and_changes_nothing(labelled):
    table = azcv.summary(labelled, round_to="none")
    assert names_of(labelled) == {"posterior", "gradients"}
    assert list(table.index) == list(az.summary(labelled, kind="stats").index)
    assert list(table) == [*NUMBERS, "basis", "note", "ess_bulk", "ess_tail", "r_hat"]
    np.testing.assert_allclose(table["vrf"], (table["plain_mcse_mean"] / table["mcse_mean"]) ** 2)
    np.testing.assert_allclose(table["ess_mean"], (table["sd"] / table["mcse_mean"]) ** 2)
    assert_honest(table.loc[["total"]], SHAPES.sum(), np.sqrt(SHAPES.sum()), gain=1e6)


@pytest.mark.parametrize(
    ("choice", "rows"),
    [
        ({"var_names": "total"}, ["total"]),
        ({"var_names": ["~outer"], "coords": {"kind": ["a"]}}, ["x[a]", "total"]),
        ({"var_names": ["tot"], "filter_vars": "like"}, ["total"]),
        ({"var_names": "^x$", "filter_vars": "regex", "coords": {"kind": "a"}}, ["x[a]"]),
    ],
)
def test_choosing_entries(labelled, choice, rows):
    assert list(azcv.summary(labelled, **choice).index) == rows
    azcv.add_control_variates(labelled, **choice)
    assert list(azcv.summary(labelled, **choice).index) == rows
    assert len(azcv.summary(labelled)) == 9


def test_rounding_shows_the_digits_that_the_error_supports():
    x, s = gamma_draws()
    trace = scored(x, s, small=1e-4 * x[..., 0])
    exact, shown = azcv.summary(trace, round_to="none").iloc[0], azcv.summary(trace)
    mean, _, error = map(float, repr(shown[NUMBERS[:3]]).splitlines()[1].split()[1:])
    assert error == pytest.approx(exact["mcse_mean"], rel=0.06, abs=0)
    assert abs(mean - exact["mean"]) < 0.06 * error < 1e-8
    assert f"<td>{mean:.15g}</td>" in shown._repr_html_()


def test_a_second_call_replaces_the_results(labelled):
    azcv.add_control_variates(labelled)
    azcv.add_control_variates(labelled, var_names="x", basis=1)
    assert list(group(labelled, "cv_stats").data_vars) == ["x"]
    assert set(azcv.summary(labelled)["basis"]) == {"order 1"}


def test_a_copy_is_of_the_kind_that_was_passed(gamma):
    tree = xr.DataTree.from_dict({name: group(gamma, name) for name in names_of(gamma)})
    for trace in (gamma, tree):
        result = azcv.add_control_variates(trace, inplace=False)
        assert type(result) is type(trace)
        added = names_of(result) - names_of(trace)
        assert added - {"cv_errors"} == {"control_variates", "cv_stats"}
        assert ("cv_errors" in added) == isinstance(trace, xr.DataTree)


def test_a_saved_trace_needs_no_model(labelled, round_trip):
    loaded = round_trip(azcv.add_control_variates(labelled))
    tables = [azcv.summary(trace, var_names=["x", "outer"]) for trace in (loaded, labelled)]
    assert tables[0].values.tolist() == tables[1].values.tolist()
    found = azcv.expectation(loaded, np.exp(loaded["posterior"]["x"]))["x"]
    np.testing.assert_allclose(entry(found, "mean"), SHAPES, rtol=1e-8)


def test_a_later_format_is_refused(gamma):
    with refused("Upgrade"):
        azcv.summary(changed(gamma, "gradients", lambda g: g.assign_attrs(format_version=5)))


@pytest.mark.parametrize(
    "cut",
    [
        {"draw": slice(100, None)},
        {"draw": slice(None, None, 3)},
        {"chain": [2]},
        {"chain": [3, 1, 0, 2]},
    ],
)
def test_results_are_renewed_when_only_the_posterior_was_sliced(gamma, cut):
    sliced = changed(azcv.add_control_variates(gamma), how=lambda data: data.isel(cut))
    table = azcv.summary(sliced, round_to="none")
    np.testing.assert_allclose(
        table["plain_mean"], group(sliced, "posterior")["x"].mean(axis=(0, 1))
    )
    assert_honest(table, GAMMA_MEAN, GAMMA_SD, gain=100)


def test_gradients_of_other_draws_are_not_used(gamma):
    other = changed(gamma, how=lambda _: group(gamma_trace(seed=1), "posterior"))
    with refused("belongs to other draws"):
        azcv.summary(other)


@pytest.mark.parametrize(("chains", "draws"), [(1, 1000), (1, 100), (2, 50), (16, 100)])
def test_few_chains_or_draws(chains, draws):
    assert_honest(table_of(gamma_trace(chains=chains, draws=draws)), GAMMA_MEAN, GAMMA_SD, gain=10)


def test_single_precision_sets_a_floor():
    x = (1000 + group(normal_trace(), "posterior")["x"].values).astype("float32")
    table = table_of(scored(x, 1000 - x))
    assert_honest(table, 1000, 1, gain=1000)
    assert (table["mcse_mean"] > 1e-5).all()


def test_an_interrupted_run_is_cut_to_its_shortest_chain():
    x, s = gamma_draws()
    x[2, 300:] = x[3] = np.nan
    trace = azcv.add_gradients(trace_of(x=x), position=x[:3, :300], gradient=s[:3, :300])
    assert_honest(table_of(trace), GAMMA_MEAN, GAMMA_SD, gain=100)


def test_odd_entries_say_so_alone():
    x, s = gamma_draws()
    holes = x.copy()
    holes[1, 7, 0] = np.nan
    table = table_of(scored(x, s, holes=holes, fixed=0 * x[..., 0] + 2, flag=x[..., 0] > np.log(3)))
    assert list(table["note"].str[:10]) == ["not finite", "", "constant o", ""]
    assert np.isnan(table.loc["holes[0]", "mean"])
    truth = [GAMMA_MEAN[1], 2, 8.5 * np.exp(-3)]
    assert_honest(table.iloc[1:], truth, gain=[100, 1, 2])


def test_gradients_as_a_function_or_as_labelled_arrays(labelled):
    x, wanted = group(labelled, "posterior")["x"], group(labelled, "gradients")["gradient"].values
    shuffled = (SHAPES - np.exp(x)).isel(kind=[1, 0], chain=[3, 2, 1, 0]).transpose()
    for gradient in (lambda point: SHAPES - np.exp(point), shuffled):
        found = group(azcv.add_gradients(labelled, position=x, gradient=gradient), "gradients")
        np.testing.assert_allclose(found["gradient"], wanted)
        assert list(found["unconstrained_parameter"].values) == ["b", "a"]


def test_expectation_of_unnamed_values_and_with_a_training_trace(gamma):
    def values(trace):
        return np.exp(trace["posterior"]["x"] / 2).prod("x_dim_0").rename(None)

    truth, train = 15 / 8 * 945 / 32 * np.pi / 48, gamma_trace(seed=1)
    with one_warning("train= was not used"):
        results = [azcv.expectation(gamma, values(gamma), train=train)]
    results += [
        azcv.expectation(gamma, values(gamma)),
        azcv.expectation(gamma, values, train=train),
    ]
    for found in results:
        assert_honest(found["value"].to_series(), truth, gain=1000)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda t: table_of(t, method="magic"), "Unknown method"),
        (lambda t: table_of(t, basis="cubic"), "Unknown basis"),
        (lambda t: table_of(t, basis=0), "at least 1"),
        (lambda t: table_of(t, basis=azcv.Martingale()), "Unknown basis"),
        (lambda t: table_of(t, window="square"), "Unknown window"),
        (lambda t: table_of(t, bandwidth=-1), "at least 0"),
        (lambda t: table_of(t, random_seed="a"), "random_seed"),
        (lambda t: table_of(t, train=normal_trace(3)), "training trace"),
        (lambda t: azcv.add_control_variates(t, train=t), "trace itself"),
        (lambda t: azcv.add_control_variates(t, var_names=["y"]), "not in the trace"),
        (lambda t: azcv.add_control_variates(t, coords={"x_dim_0": [7]}), "coords asks"),
        (lambda t: azcv.add_control_variates(t, method="martingale"), "no recorded noise"),
        (lambda t: azcv.add_gradients(t), "no model"),
        (lambda t: azcv.add_gradients(t, "model"), "Pass a PyMC or Bambi model"),
        (lambda t: azcv.add_gradients(t, position=np.ones((4, 500))), "go together"),
        (lambda t: azcv.add_gradients(t, position=np.ones((500, 4)), gradient=abs), "shape"),
        (lambda t: azcv.add_gradients(t, position=np.ones((4, 500, 2)), gradient=sum), "1 values"),
        (lambda t: scored(np.ones((4, 500)), np.full((4, 500), np.inf)), "not finite"),
        (lambda t: azcv.summary(t, round_to="some"), "round_to"),
        (lambda t: azcv.expectation(t, np.ones((4, 500))), "DataArray"),
        (lambda t: azcv.expectation(t, t["posterior"]["x"][:, :99]), "lack some"),
        (lambda t: azcv.expectation(t, t["posterior"]["x"], order=2), "Unknown option"),
        (lambda t: azcv.quantile(t, 1.0), "prob"),
        (lambda t: azcv.quantile(t, 1e-5), "Draw more"),
        (lambda t: azcv.summary(t.sel(draw=slice(5))), "Too few draws"),
        (lambda t: azcv.summary(new_trace({"prior": group(t, "posterior")})), "no posterior"),
        (lambda t: azcv.summary({}), "Expected a trace"),
    ],
)
def test_bad_input_leaves_the_trace_alone(gamma, call, match):
    before = copy.deepcopy(azcv.add_control_variates(gamma, basis=1))
    with refused(match):
        call(gamma)
    assert names_of(gamma) == names_of(before)
    for name in names_of(before):
        xr.testing.assert_identical(group(gamma, name), group(before, name))
