"""What worked on a trace before the call works after it, and leaves no stale result."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import ar1, assert_honest, changed, one_warning, table_of, trace_of

OLD = az.__version__.startswith("0.")
MEANS = np.arange(7.0)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("x", MEANS)
    return model


@pytest.fixture
def runs(model):
    traces = (trace_of(x=MEANS + ar1(0, (2, 150, 7), seed)) for seed in range(2))
    return [azcv.add_control_variates(trace, model) for trace in traces]


def joined(first, second, dim):
    if OLD:
        return az.concat(*(changed(t, "cv_stats") for t in (first, second)), dim=dim)
    tree = first.copy()
    for name in ("posterior", "gradients", "control_variates"):
        both = xr.concat([group(first, name), group(second, name)], dim, data_vars="all")
        tree[name] = both.assign_coords({dim: np.arange(both.sizes[dim])})
    return tree


@pytest.mark.parametrize("dim", ["chain", "draw"])
def test_joined_runs_need_no_model(runs, dim, round_trip):
    both = round_trip(joined(*runs, dim))
    table = azcv.summary(both, round_to="none")
    assert_honest(table, MEANS, 1, gain=1e6)
    np.testing.assert_allclose(table["plain_mean"], both["posterior"]["x"].mean(("chain", "draw")))


def test_a_join_keeps_the_limits_of_its_runs():
    with pm.Model() as model:
        pm.Potential("wall", pm.math.switch(pm.Normal("x") > 0, 0, -np.inf))
    runs = [azcv.add_gradients(trace_of(x=abs(ar1(0, (2, 200), s))), model) for s in range(2)]
    with one_warning("wall"):
        runs = [azcv.add_control_variates(runs[0]), runs[1]]
    runs[1] = changed(runs[1], "control_variates", lambda _: group(runs[0], "control_variates"))
    with one_warning("wall"):
        assert (table_of(joined(*runs, "chain"))["vrf"] == 1).all()


def test_exports(runs, model, tmp_path):
    trace = runs[0]
    if OLD:
        del trace.cv_stats
        assert len(trace.to_dataframe()) == 300
        copies = [az.from_dict(**trace.to_dict()), az.from_json(trace.to_json(tmp_path / "t"))]
    else:
        assert len(trace["gradients"].to_dataset().to_dataframe()) == 300 * 7
        copies = [xr.DataTree.from_dict(trace.to_dict())]
    assert az.extract(trace, group="gradients").sizes["sample"] == 300
    for copy in (*copies, trace.sel(draw=slice(20, None))):
        assert_honest(azcv.summary(copy, model, round_to="none"), MEANS, gain=1e6)


def test_a_group_that_lost_its_attrs_is_made_anew(runs, model):
    stale = changed(runs[0], "gradients", lambda _: group(runs[1], "gradients").drop_attrs())
    assert_honest(table_of(stale, model), MEANS, gain=1e6)
