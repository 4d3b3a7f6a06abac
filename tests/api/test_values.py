"""Quantities that are derived after sampling, against quadrature."""

from functools import cache

import numpy as np
import pytest
import scipy
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import with_groups
from tests.helpers import GAMMA_MEAN, assert_honest, dataset, names_of, refused
from tests.integrated import CENTRED, centred_model, centred_trace

EXACTLY = {"round_to": "none", "kind": "all"}


@cache
def stored():
    return azcv.add_gradients(centred_trace(), centred_model(), progressbar=False)


def growth(trace):
    return np.exp(trace["posterior"]["theta"].isel(theta_dim_0=1, drop=True) / 5).rename("growth")


def assert_quantile(value, error, probability):
    low, high = (CENTRED.chance(3, 5 * np.log(value + side * 4 * error)) for side in (-1, 1))
    assert low < probability < high


@pytest.mark.parametrize(("with_model", "gain"), [(True, 30), (False, 5)])
def test_the_interval_of_a_function(with_model, gain):
    model = centred_model() if with_model else None
    table = azcv.summary(stored(), model, values=growth, ci_prob=0.9, ci_kind="eti", **EXACTLY)
    mean, variance = (part[3] for part in CENTRED.normals)
    first, second = (np.exp(k * mean / 5 + k * k * variance / 50) @ CENTRED.mass for k in (1, 2))
    assert_honest(table, first, np.sqrt(second - first**2), gain)
    for end, probability in (("eti_5%", 0.05), ("eti_95%", 0.95)):
        assert_quantile(*table.loc["growth", [end, f"mcse_{end}"]], probability)


def test_an_sd_gains_also_where_the_stored_points_have_the_better_mean():
    def third(trace):
        return trace["posterior"]["theta"].isel(theta_dim_0=2) / 3

    table = azcv.summary(stored(), centred_model(), values=third, **EXACTLY)
    mean, sd = (moment[4] / 3 for moment in CENTRED.moments)
    assert_honest(table, mean, sd, 1000)
    assert table["mcse_sd"].item() < sd / 4000**0.5 / 3


def test_a_saved_trace_needs_no_model(round_trip):
    options = {"importance_points": 8192, "progressbar": False}
    trace = azcv.add_gradients(centred_trace(), centred_model(), **options)
    found = azcv.quantile(round_trip(trace), 0.1, values=growth)["growth"].squeeze()
    value, error, gain = found.sel(summary=["value", "mcse", "vrf"]).values
    assert_quantile(value, error, 0.1)
    assert gain > 2


def test_the_chances_of_being_best_add_up_to_one():
    def best(trace):
        theta = trace["posterior"]["theta"]
        return theta == theta.max("theta_dim_0")

    table = azcv.summary(stored(), centred_model(), values=best, **EXACTLY)
    assert table["mean"].sum() == pytest.approx(1, abs=1e-12)
    theta = CENTRED.draws((1, 10**6), seed=1)[1]["theta"][0]
    exact = np.bincount(theta.argmax(1)) / 10**6
    assert (abs(table["mean"] - exact) < 4 * np.hypot(table["mcse_mean"], 5e-4)).all()
    assert table["vrf"].min() > 5


@pytest.mark.parametrize(
    "function",
    [
        lambda t: t["posterior"]["mu"] - t["posterior"]["mu"].mean(),
        lambda t: stored()["posterior"]["mu"] ** 2,
        lambda t: t["posterior"]["mu"] + t["gradients"]["position"].sum("unconstrained_parameter"),
    ],
    ids=["across draws", "closes over the run", "another group"],
)
def test_a_function_that_means_something_else_on_points_is_run_on_the_chain(function):
    table = azcv.summary(stored(), values=function, **EXACTLY)
    assert table["note"].str.contains("run on the draws alone").all()
    plain = float(function(stored()).mean())
    assert table["plain_mean"].item() == pytest.approx(plain, abs=1e-9)
    assert abs(table["mean"].item() - plain) < 4 * table["plain_mcse_mean"].item()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t: t["posterior"]["nothing"], "raises.*nothing"),
        (lambda t: t["posterior"]["mu"].values, "is a ndarray"),
        (lambda t: t["posterior"]["mu"].mean("draw"), "chain and draw dimensions"),
        (lambda t: t["posterior"]["mu"].isel(draw=slice(10)), "lack some"),
        (lambda t: t["posterior"]["mu"].where(t["posterior"]["mu"] > 0), "gives NaN for mu"),
    ],
)
def test_a_bad_function_is_refused(function, cause):
    trace = stored()
    before = names_of(trace), trace["posterior"]["mu"].copy()
    for call in (azcv.summary, lambda t, values: azcv.quantile(t, 0.5, values=values)):
        with refused(cause):
            call(trace, values=function)
    assert names_of(trace) == before[0]
    xr.testing.assert_identical(trace["posterior"]["mu"], before[1])


def test_another_group_of_draws(gamma):
    twice = dataset(y=2 * gamma["posterior"]["x"].values)
    trace = with_groups(gamma, {"predictions": twice, "prior": twice}, False)
    assert_honest(azcv.summary(trace, group="predictions", **EXACTLY), 2 * GAMMA_MEAN, gain=100)
    found = azcv.quantile(trace, 0.5, group="predictions")["y"].squeeze("quantile")
    value, error = found.sel(summary=["value", "mcse"]).values
    assert (abs(value - 2 * np.log(scipy.stats.gamma([3, 5]).median())) < 4 * error).all()
    with refused("draws of the prior.*predictions"):
        azcv.summary(trace, group="prior")
    with refused("not both"):
        azcv.summary(trace, group="predictions", values=twice)
