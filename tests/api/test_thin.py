"""`thin`, against closed forms and quadrature."""

from functools import cache

import arviz as az
import dask
import numpy as np
import pymc as pm
import pytest
import scipy
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import arviz_cv as azcv
from arviz_cv.store import lazy
from arviz_cv.store.container import group, with_groups
from tests.helpers import (
    GAMMA_MEAN,
    GAMMA_SD,
    SHAPES,
    ar1,
    changed,
    dataset,
    gamma_trace,
    names_of,
    normal_trace,
    one_warning,
    refused,
    scored,
    trace_of,
)
from tests.integrated import CENTRED, centred_model, centred_trace


def thinned(trace, *model, **options):
    return azcv.thin(trace, *model, progressbar=False, **options)


def kept(trace, name="x", part="posterior"):
    return trace[part][name].values[0]


def sources(trace):
    return tuple(
        np.array(trace["posterior"].attrs[name]) for name in ("source_chain", "source_draw")
    )


def test_the_kept_draws_beat_the_whole_run():
    x = kept(thinned(gamma_trace(draws=1000, rho=0.6)))
    assert x.shape == (400, 2)
    whole_run = GAMMA_SD / 1000**0.5
    assert (abs(x.mean(0) - GAMMA_MEAN) < whole_run / 20).all()
    assert (abs(x.std(0) - GAMMA_SD) < whole_run / 10).all()
    below = scipy.special.gammainc(SHAPES, np.exp(np.quantile(x, [0.055, 0.5, 0.945], axis=0)))
    assert abs(below - np.c_[[0.055, 0.5, 0.945]]).max() < 0.02
    assert abs(np.exp(x).mean(0) / SHAPES - 1).max() < 0.003


def test_a_narrow_contrast_is_matched_too():
    z = ar1(0.5, (4, 500, 2))
    root = np.array([[1, 1], [0, 0.01]])
    contrast = np.diff(kept(thinned(scored(z @ root, -z @ np.linalg.inv(root).T)))) * 100
    assert abs(contrast.mean()) < 0.005
    assert abs(contrast.std() - 1) < 0.03


def test_groups_follow_their_draws_and_the_run_is_left_alone(round_trip):
    trace = azcv.add_control_variates(normal_trace(draws=100), progressbar=False)
    x = trace["posterior"]["x"].values
    more = {
        "log_likelihood": dataset(y=x**2).isel(draw=slice(None, None, -1)),
        "sample_stats": dataset(lp=x.sum(2), diverging=x[..., 0] > 2),
        "prior": dataset(x=x[:1, :30]),
        "warmup_posterior": dataset(x=x + 9),
        "observed_data": xr.Dataset({"y": ("row", [1.0, 2.0])}),
    }
    trace = with_groups(trace, more, inplace=False)
    before = {name: group(trace, name).copy(deep=True) for name in names_of(trace)}
    few = thinned(trace, draws=50)
    assert type(few) is type(trace)
    assert names_of(few) == {"posterior", *more} - {"warmup_posterior"}
    assert all(group(trace, name).identical(data) for name, data in before.items())
    for each in (few, round_trip(few)):
        np.testing.assert_array_equal(kept(each), x[sources(each)])
        np.testing.assert_array_equal(kept(each, "y", "log_likelihood"), kept(each) ** 2)
        np.testing.assert_array_equal(kept(each, "lp", "sample_stats"), kept(each).sum(1))
    assert group(few, "prior").identical(more["prior"])
    assert len(set(zip(*sources(few), strict=True))) == 50
    assert abs(np.corrcoef(np.arange(50), sources(few)[0])[0, 1]) < 0.5
    assert list(az.summary(few, kind="stats").index) == ["x[0]", "x[1]"]


def test_a_group_with_other_draws_is_left_out():
    trace = normal_trace(draws=100)
    some = {"predictions": dataset(y=np.zeros((4, 20)))}
    with one_warning("leaves out predictions, which lacks"):
        assert names_of(thinned(with_groups(trace, some, False), draws=50)) == {"posterior"}


@given(st.integers(1, 80), st.integers(0, 99))
def test_any_count_gives_that_many_different_draws(count, seed):
    trace = trace_of(x=ar1(0.3, (2, 40, 2), seed), fixed=np.ones((2, 40)))
    few = thinned(trace, draws=count, random_seed=seed)
    assert len(np.unique(kept(few)[:, 0])) == count == len(kept(few, "fixed"))


def test_the_seed_settles_the_choice(gamma):
    one, same, other = (kept(thinned(gamma, draws=50, random_seed=seed)) for seed in (1, 1, 2))
    assert (one == same).all()
    assert (one != other).any()


@pytest.mark.parametrize("draws", [0, -1, 2001, 2.5, True])
def test_an_impossible_count_is_refused(gamma, draws):
    with refused("draws is"):
        thinned(gamma, draws=draws)


def test_with_no_model_the_whole_run_is_matched_and_categories_keep_their_shares():
    rng = np.random.default_rng(0)
    x, wild = ar1(0.2, (4, 1000, 5)), rng.standard_cauchy((4, 1000))
    kind = rng.choice(6, (4, 1000), p=[0.4, 0.02, 0.3, 0.03, 0.2, 0.05])
    gaps = np.where(x[..., 0] > 2, np.nan, 1.0)
    few = thinned(trace_of(x=x, kind=kind, wild=wild, gaps=gaps))
    assert few["posterior"].attrs["matched_to"] == "the whole run"
    assert abs(kept(few).mean(0) - x.mean((0, 1))).max() < 0.003
    assert kept(few, "kind").dtype == kind.dtype
    assert abs(np.bincount(kept(few, "kind")) - np.bincount(kind.ravel()) / 10).max() <= 2
    assert abs(np.mean(wild < np.median(kept(few, "wild"))) - 0.5) < 0.01


def test_named_variables_come_first_among_more_entries_than_draws():
    x, first = ar1(0, (2, 200, 600)), ar1(0, (2, 200, 20), seed=1)
    trace = trace_of(x=x, first=first)
    equal, named = (thinned(trace, draws=40, var_names=names) for names in (None, "first"))
    misses = [abs(kept(few, "first").mean(0) - first.mean((0, 1))) for few in (equal, named)]
    assert misses[1].max() < misses[0].max() / 2
    reported = named["posterior"]["first"].attrs["mean_gap"]
    assert reported == pytest.approx((misses[1] / first.std((0, 1))).max(), rel=1e-3)
    assert named["posterior"].attrs["mean_gap"] > 3 * reported


def test_misweighed_modes_get_their_shares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 500, 1)) + np.array([-8, -8, 8, 8])[:, None, None]
    logs = np.log([0.9, 0.1]) + scipy.stats.norm.logpdf(x, [-8, 8])
    score = (scipy.special.softmax(logs, axis=2) * (np.array([-8, 8]) - x)).sum(2, keepdims=True)
    density = scipy.special.logsumexp(logs, axis=2)
    trace = azcv.add_gradients(trace_of(x=x), position=x, gradient=score, log_density=density)
    for draws in (400, 1500):  # the second needs more of the first mode than the run has
        assert np.mean(kept(thinned(trace, draws=draws)) > 0) == pytest.approx(0.1, abs=0.005)


@cache
def _neck():
    trace = centred_trace(missed=0.1)
    theta, (y, noise) = trace["posterior"]["theta"].values, CENTRED.data
    more = {"log_likelihood": dataset(y=scipy.stats.norm.logpdf(y, theta, noise))}
    more["posterior_predictive"] = dataset(y=theta)
    more["posterior"] = group(trace, "posterior")
    more["posterior"]["tau_log__"] = np.log(more["posterior"]["tau"])
    with one_warning("neck"):
        return azcv.add_control_variates(
            with_groups(trace, more, False), centred_model(), progressbar=False
        )


def test_a_missed_neck_is_filled_from_the_model():
    with one_warning(r"\d+ new draws .* leaves out posterior_predictive;"):
        few = thinned(_neck(), centred_model())
    tau, theta, (y, noise) = kept(few, "tau"), kept(few, "theta"), CENTRED.data
    for edge in (0.1, 0.3, 1.0):
        exact = CENTRED.mass[CENTRED.normals[0][0] < edge].sum()
        assert np.mean(tau < edge) == pytest.approx(exact, abs=0.015)
    new = sources(few)[0] == -1
    assert few["posterior"].attrs["new_draws"] == new.sum() > 25
    assert 0.8 < ((theta - kept(few, "mu")[:, None]) / tau[:, None])[new].std() < 1.2
    np.testing.assert_allclose(kept(few, "total"), theta.sum(1))
    np.testing.assert_allclose(kept(few, "tau_log__"), np.log(tau))
    logs = scipy.stats.norm.logpdf(y, theta, noise)
    np.testing.assert_allclose(kept(few, "y", "log_likelihood"), logs)
    predicted = pm.sample_posterior_predictive(few, centred_model(), progressbar=False)
    assert predicted["posterior_predictive"]["y"].shape == (1, 400, 8)


def test_a_saved_trace_fills_its_neck_with_no_model(round_trip):
    with one_warning("leaves out .*log_likelihood"):
        few = thinned(round_trip(_neck()))
    assert names_of(few) == {"posterior"}
    assert few["posterior"].attrs["new_draws"] > 25


def test_a_neck_that_nothing_can_fill_is_told():
    trace = changed(_neck(), "gradients", lambda data: data.assign_attrs(run="another"))
    with one_warning("kept draws lack it too"):
        assert thinned(trace)["posterior"].attrs["new_draws"] == 0


def test_a_thinned_trace_gets_no_errors_of_a_chain(gamma):
    few = thinned(gamma, draws=30)
    table = azcv.summary(few, round_to="none", ci_prob=0.8, ci_kind="hdi")
    np.testing.assert_allclose(table["mean"], kept(few).mean(0))
    assert table[["mcse_mean", "ess_mean", "ess_tail", "r_hat"]].isna().all(axis=None)
    assert table["note"].str.contains("chosen by thin").all()
    for call in (azcv.add_control_variates, azcv.thin, lambda t: azcv.quantile(t, 0.5)):
        with refused("chosen by thin"):
            call(few)


def test_a_lazy_trace_is_read_in_chunks(monkeypatch):
    monkeypatch.setattr(lazy, "TASK_ELEMENTS", 50_000)
    trace, largest = gamma_trace(draws=40_000), [0]
    x = trace["posterior"]["x"].values
    for name in ("posterior", "gradients"):
        trace = changed(trace, name, lambda data: data.chunk(chain=1, draw=5000))

    class Watch(dask.callbacks.Callback):
        def _posttask(self, key, result, *rest):
            largest[0] = max(largest[0], getattr(result, "size", 0))

    with Watch():
        few = thinned(trace)
    assert 0 < largest[0] < x.size / 3
    np.testing.assert_array_equal(kept(few), x[sources(few)])
    assert abs(kept(few).mean(0) - GAMMA_MEAN).max() < 0.002
