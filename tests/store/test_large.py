"""Many parameters, and traces that stay on Dask."""

from unittest.mock import patch

import dask
import numpy as np
import pymc as pm
import pytest
import scipy
import xarray as xr
from distributed import Client, LocalCluster

import arviz_cv as azcv
from arviz_cv.store import lazy
from arviz_cv.store.container import group
from tests.helpers import (
    SHAPES,
    ar1,
    assert_honest,
    changed,
    entry,
    gamma_draws,
    gamma_trace,
    names_of,
    scored,
    table_of,
    trace_of,
)


def test_second_order_gains_around_a_group_scale():
    z = ar1(0, (4, 500, 81))
    trace = scored(z, -z, theta=1 + np.exp(0.3 * z[..., :1]) * z[..., 1:])
    table = table_of(trace)
    assert_honest(table, 1)
    assert table["vrf"].median() > 5 * table_of(trace, basis=1)["vrf"].median()


def test_more_parameters_than_draws():
    shapes = np.linspace(1, 4, 1500)
    table = table_of(gamma_trace(shapes=shapes, draws=250))
    misses = np.abs(table["mean"] - scipy.special.digamma(shapes)) / table["mcse_mean"]
    misses = misses[table["vrf"] < 1e6]
    assert 0.92 < (misses < 1.96).mean() < 0.99
    assert table["vrf"].median() > 100


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request, monkeypatch):
    monkeypatch.setattr(lazy, "TASK_ELEMENTS", 5000)
    if request.param == "threads":
        with dask.config.set(scheduler="threads"):
            yield
        return
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        yield


def chunked(trace):
    return changed(trace, how=lambda data: data.chunk(chain=1, draw=700))


def assert_same_but_lazy(lazily, eagerly):
    found = group(lazily, "control_variates")
    assert all(lazy.is_lazy(v.data) for v in found.data_vars.values())
    assert lazy.is_lazy(group(lazily, "gradients")["gradient"].data)
    xr.testing.assert_allclose(found.compute(), group(eagerly, "control_variates"), atol=1e-6)
    means = [group(t, "cv_stats").sel(summary=["mean", "sd"]) for t in (lazily, eagerly)]
    xr.testing.assert_allclose(*means, rtol=1e-8)


def test_dask_gives_the_result_in_memory(scheduler):
    eager = trace_of(x=gamma_draws(chains=2, draws=6000, rho=0.9)[0])
    traces = chunked(eager), eager
    for trace in traces:
        azcv.add_gradients(trace, position=trace["posterior"]["x"], gradient=score)
        azcv.add_control_variates(trace, bandwidth=15)
    assert_same_but_lazy(*traces)

    with pm.Model():
        pm.Gamma("y", SHAPES, 1)
        eager = trace_of(y=np.exp(group(eager, "posterior")["x"].values))
        assert_same_but_lazy(
            *(azcv.add_control_variates(t, basis=2) for t in (chunked(eager), eager))
        )


def score(x):
    return SHAPES - np.exp(x)


def test_a_lazy_trace_is_written_back_to_zarr(tmp_path, gamma):
    tree = xr.DataTree.from_dict({name: group(gamma, name) for name in ("posterior", "gradients")})
    tree.to_zarr(tmp_path / "in.zarr")
    opened = xr.open_datatree(tmp_path / "in.zarr", engine="zarr", chunks={"draw": 128})
    azcv.add_control_variates(opened)
    opened["control_variates"].to_dataset().to_zarr(tmp_path / "out.zarr")
    wanted = group(azcv.add_control_variates(gamma), "control_variates")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr").compute(), wanted, atol=1e-7)
    xr.testing.assert_allclose(azcv.quantile(opened, 0.3), azcv.quantile(gamma, 0.3))


@pytest.fixture
def largest_result():
    """The most draws that any one array had when Dask handed it back."""
    sizes, compute = [0], dask.base.compute

    def counting(*args, **options):
        results = compute(*args, **options)
        sizes.extend(np.prod(r.shape[:2]) for r in results if isinstance(r, np.ndarray))
        return results

    with patch("dask.base.compute", counting), patch("dask.compute", counting):
        yield lambda: max(sizes)


def all_chunked(trace):
    for name in names_of(trace):
        trace = changed(trace, name, lambda data: data.chunk(chain=1, draw=20_000))
    return trace


def test_quantiles_and_probabilities_stay_lazy(largest_result):
    eager = gamma_trace(chains=2, draws=60_000)
    trace, law = all_chunked(eager), scipy.stats.loggamma(SHAPES)
    found = azcv.quantile(trace, [0.05, 0.5])["x"]
    chance = azcv.expectation(trace, trace["posterior"]["x"] > 1)["x"]
    assert largest_result() < 60_000
    plain = np.quantile(eager["posterior"]["x"], [0.05, 0.5], axis=(0, 1))
    np.testing.assert_allclose(entry(found, "plain_value"), plain, rtol=1e-12)
    assert (abs(entry(found, "value") - law.ppf([[0.05], [0.5]])) < 4 * entry(found, "mcse")).all()
    assert (abs(entry(chance, "mean") - law.sf(1)) < 4 * entry(chance, "mcse_mean")).all()
    assert entry(chance, "vrf").min() > 100


def test_martingales_stay_lazy(largest_result):
    how = {"step_size": 0.2, "draws": 50_000, "chains": 2, "random_seed": 1}
    trace = all_chunked(azcv.simulate_sde(lambda x: 2 - x, [2.0, 2.0], **how))
    azcv.add_control_variates(trace, method="martingale")
    assert lazy.is_lazy(group(trace, "control_variates")["x"].data)
    assert largest_result() < 60_000
    assert_honest(azcv.summary(trace, round_to="none"), 2, gain=1e6)


@pytest.mark.parametrize("scheduler", ["cluster"], indirect=True)
def test_a_cluster_is_sent_no_large_graph(scheduler, tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(lazy, "TASK_ELEMENTS", 2**22)
    shapes = np.linspace(5, 20, 300)
    eager = gamma_trace(shapes=shapes, draws=1200)
    group(eager, "gradients").to_zarr(tmp_path / "gradients.zarr")
    trace = changed(eager, "gradients", lambda _: xr.open_zarr(tmp_path / "gradients.zarr"))
    azcv.add_control_variates(trace)
    corrections = group(trace, "control_variates")["x"].compute()
    assert not [w for w in recwarn if "large graph" in str(w.message)]
    found = (group(trace, "posterior")["x"] - corrections).mean(("chain", "draw"))
    np.testing.assert_allclose(found, scipy.special.digamma(shapes), atol=2e-3)
