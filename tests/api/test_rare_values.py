"""Means that few draws carry, and entries that are constant but for rounding."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import arviz_cv as azcv
from tests.helpers import ar1, assert_honest, entry, one_warning, scored, table_of


def normal_with(seed=0, rho=0.0, **functions):
    x = ar1(rho, (4, 500, 1), seed)
    return scored(x, -x, x=x[..., 0], **{name: f(x[..., 0]) for name, f in functions.items()})


def loss_beyond(limit):
    return stats.norm.pdf(limit) - limit * stats.norm.sf(limit)


def test_a_loss_that_few_draws_carry_is_warned_of_and_a_common_one_is_not():
    trace = normal_with()
    x = trace["posterior"]["x"]
    with one_warning("far: a few draws carry its mean"):
        azcv.expectation(trace, (x - float(x.max()) + 0.01).clip(0).rename("far"))
    found = azcv.expectation(trace, (x - 1.5).clip(0))["x"]
    assert abs(entry(found, "mean") - loss_beyond(1.5)) < 4 * entry(found, "mcse_mean")
    assert entry(found, "vrf") > 3


def test_an_event_that_few_draws_have_gains_from_the_fit_and_its_error_holds():
    rows = []
    for seed in range(10):
        trace = normal_with(seed, rho=0.5)
        found = azcv.expectation(trace, trace["posterior"]["x"] > 2.7)["x"]
        rows.append([entry(found, name) for name in ("mean", "plain_mean", "mcse_mean")])
    fitted, plain, errors = np.transpose(rows)
    exact = stats.norm.sf(2.7)
    assert (np.abs(fitted - exact) < 3 * errors).all()
    assert np.mean((plain - exact) ** 2) > 3 * np.mean((fitted - exact) ** 2)


def test_the_error_of_one_excursion_allows_for_another_as_long():
    x = ar1(0.0, (4, 500, 1), 0)
    event = xr.DataArray(np.zeros((4, 500), dtype=bool), dims=("chain", "draw"), name="event")
    event[1, 100:112] = True
    found = azcv.expectation(scored(x, -x, x=x[..., 0]), event)["event"]
    assert entry(found, "mcse_mean") * event.size == pytest.approx(12 * 2**0.5, rel=0.2)


def test_the_error_of_such_an_event_allows_for_one_more_excursion():
    trace = normal_with(rho=0.9)  # whose correlation time is 19
    x = trace["posterior"]["x"]
    found = azcv.expectation(trace, x >= x.max())["x"]
    assert 10 < entry(found, "mcse_mean") * x.size < 40


def test_a_loss_that_no_draw_has_is_told_beside_those_that_some_have():
    trace = normal_with(loss=lambda x: (x[..., None] - [1, 6]).clip(0))
    with one_warning(r"loss\[1\]: a few draws carry"):
        table_of(trace)


@pytest.mark.parametrize("rho", [0, 0.8])
def test_labels_that_seldom_change_are_covered_with_no_warning(rho):
    limits = np.linspace(2, 4, 9)
    covered = []
    for seed in range(25):
        trace = normal_with(seed, rho, label=lambda x: (x[..., None] > limits).astype(int))
        table = table_of(trace, var_names="label", basis=1)
        covered.append(np.abs(table["mean"] - stats.norm.sf(limits)) < 1.96 * table["mcse_mean"])
        assert (table["mcse_sd"] < 0.1).all()
    assert np.mean(covered) > 0.92


def test_a_chance_with_a_long_tail_has_an_sd():
    with one_warning("chance: a few draws carry"):
        table = table_of(
            normal_with(chance=lambda x: special.expit(4 * x - 14)), var_names="chance"
        )
    assert 0 < table["sd"].item() < 0.5
    assert table["mcse_sd"].item() < table["sd"].item()


def rounded_trace():
    def shares(x):
        return special.softmax(x[..., None] * np.arange(5), axis=-1)

    def centred(x):
        return (shares(x) - shares(x).mean(-1, keepdims=True)).sum(-1)

    return normal_with(one=lambda x: shares(x).sum(-1), zero=centred, tiny=lambda x: 1e-18 * x)


def test_entries_that_are_constant_but_for_rounding_are_constant():
    trace = rounded_trace()
    assert all(np.ptp(trace["posterior"][name].values) > 0 for name in ("one", "zero"))
    table = azcv.summary(azcv.add_control_variates(trace), round_to="none", ci_prob=0.9)
    rows = table.loc[["one", "zero"]]
    assert rows[["mean", "eti_5%", "eti_95%"]].values.tolist() == [[1] * 3, [0] * 3]
    assert (rows["sd"] == 0).all()
    assert set(rows["note"]) == {"constant on these draws"}
    assert_honest(table.loc[["tiny"]], 0, 1e-18, gain=1e5)
