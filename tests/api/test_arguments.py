"""What people pass out of habit, and quantities that have no variance."""

import warnings
from functools import cache
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import group, new_trace
from tests.helpers import ar1, assert_honest, one_warning, refused, table_of, trace_of


@cache
def two_normals():
    with pm.Model() as model:
        pm.Normal("a")
        pm.Normal("b")
    return model


def draws():
    return trace_of(a=ar1(0, (2, 300)), b=ar1(0, (2, 300), 1))


@pytest.mark.parametrize("names", ["a", ["a"], ("a",), "~b"])
def test_names_in_second_place_choose_variables(names):
    trace = azcv.add_control_variates(draws(), two_normals(), progressbar=False)
    assert list(azcv.summary(trace, names).index) == ["a"]
    with refused("named twice"):
        azcv.summary(trace, names, var_names="b")


@pytest.mark.parametrize("other", [3, {"a": 1}, [], SimpleNamespace(model=None)], ids=repr)
def test_any_other_object_is_refused_even_where_no_model_is_needed(other):
    trace = azcv.add_control_variates(draws(), two_normals(), progressbar=False)
    for function in (
        azcv.summary,
        azcv.add_control_variates,
        azcv.add_gradients,
        azcv.log_evidence,
    ):
        with refused("Pass a PyMC or Bambi model"):
            function(trace, other)
    with refused("Pass a PyMC or Bambi model"):
        azcv.quantile(trace, 0.5, model=other)


def test_an_object_that_holds_a_model():
    holder = SimpleNamespace(model=two_normals())
    assert_honest(table_of(draws(), holder), 0, 1, gain=1e6)
    assert abs(azcv.log_evidence(draws(), holder).sel(summary="value")) < 1e-3


def test_a_variable_with_one_dimension_twice():
    means = np.arange(4.0).reshape(2, 2)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        with pm.Model(coords={"k": ["p", "q"]}) as model:
            pm.Normal("square", means, dims=("k", "k"))
            pm.Normal("x", dims="k")
        square = ("chain", "draw", "k", "k"), means + ar1(0, (2, 300, 2, 2))
        variables = {"square": square, "x": (("chain", "draw", "k"), ar1(0, (2, 300, 2), 1))}
        trace = new_trace({"posterior": xr.Dataset(variables, {"k": ["p", "q"]})})
    table = table_of(trace, model)
    assert list(table.index[:2]) == ["square[p, p]", "square[p, q]"]
    assert_honest(table, [0, 1, 2, 3, 0, 0], 1, gain=1e6)
    assert trace["posterior"].variables["square"].dims[2:] == ("k", "k")


def test_a_warning_names_a_variable_as_the_user_did():
    with pm.Model() as model:
        pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    cuts = np.sort(ar1(0, (2, 300, 2)))
    cuts[0] = cuts[0, 0]
    with one_warning(r"stuck: cuts\[0\] never"):
        table_of(trace_of(cuts=cuts), model)


@cache
def exponential(rate):
    with pm.Model() as model:
        pm.Deterministic("size", pm.math.exp(pm.Exponential("x", rate)))
    return model


@pytest.mark.parametrize("seed", range(4))
def test_a_deterministic_with_no_variance_says_so_and_shows_no_sd(seed):
    x = np.random.default_rng(seed).exponential(1 / 1.5, (4, 1000))
    with one_warning("size: its tail is so heavy that it has no variance"):
        table = table_of(trace_of(x=x, size=np.exp(x)), exponential(1.5))
    assert table.loc["size", ["sd", "mcse_sd"]].isna().all()
    assert_honest(table, [1 / 1.5, 3])


def test_one_whose_variance_only_looks_doubtful_has_it_measured():
    x = np.random.default_rng(0).exponential(1 / 2.5, (4, 1000))
    table = table_of(trace_of(x=x, size=np.exp(x)), exponential(2.5))
    assert_honest(table, [0.4, 5 / 3], [0.4, (5 - 25 / 9) ** 0.5], gain=100)


def test_a_ratio_through_zero_shows_no_sd_either():
    trace = draws()
    ratio = group(trace, "posterior")["a"] / group(trace, "posterior")["b"]
    with one_warning("ratio: its tail is too heavy"):
        found = azcv.expectation(trace, ratio.rename("ratio"), model=two_normals())
    assert found["ratio"].sel(summary="sd").isnull()


def test_a_model_still_serves_after_posterior_prediction():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), observed=1.0)
    a = np.random.default_rng(0).normal(0.5, 0.5**0.5, (4, 200))
    posterior = xr.Dataset({"a": (("chain", "draw"), a)}, {"chain": range(4), "draw": range(200)})
    trace = az.InferenceData(posterior=posterior) if pm.__version__ < "6" else xr.DataTree()
    trace["posterior"] = posterior
    trace["observed_data"] = xr.Dataset({"y": 1.0})
    pm.sample_posterior_predictive(trace, model, random_seed=1, progressbar=False)
    azcv.add_control_variates(trace, model, progressbar=False)
    assert azcv.summary(trace).loc["a", "mean"] == pytest.approx(0.5, abs=1e-4)
    assert len(model.observed_RVs) == 1
