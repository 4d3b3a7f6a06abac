"""The summary as it prints, and as a stand-in for ArviZ's."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import ar1, changed, gamma_draws, refused, scored, shortest

RELEASED = "mean sd mcse_mean mcse_sd ess_mean plain_mean plain_mcse_mean vrf basis note"


@pytest.fixture(autouse=True)
def terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture(scope="module")
def long():
    x = ar1(0, (4, 100, 90))
    trace = scored(x, -x, county=x[..., 1:], fixed=0 * x[..., :3], tau=1000 + x[..., 0] ** 3)
    return azcv.add_control_variates(trace, progressbar=False)


@pytest.mark.parametrize("how", [{}, {"round_to": "none"}, {"round_to": 3}, {"ci_prob": 0.8}])
def test_every_row_prints_its_estimate_error_and_gain(long, how):
    table = azcv.summary(long, **how)
    lines = str(table).splitlines()
    assert max(map(len, lines)) <= 80
    header, rows = lines[0].split(), [line.split() for line in lines[1 : 1 + len(table)]]
    assert [row[0] for row in rows] == list(table.index)
    for name in ("mean", "mcse_mean", "vrf"):
        printed = [float(row[1 + header.index(name)].lstrip(">")) for row in rows]
        np.testing.assert_allclose(printed, table[name], rtol=1e-14)


def test_notes_and_missing_checks_stand_once_below(long):
    table = azcv.summary(long)
    for shown in (" ".join(str(table).split()), table._repr_html_()):
        assert shown.count("constant on these draws") == 1
        assert shown.count("no search for missed mass") == 1
        assert shown.index("county[50]") < shown.index("constant on")
    (mark,) = {line.split()[-1] for line in str(table).splitlines() if line.startswith("fixed")}
    assert f"{mark} constant on these draws" in str(table)


def test_a_wide_terminal_gets_every_column_and_a_long_label_is_shortened(gamma, monkeypatch):
    table = azcv.summary(gamma)
    named = str(table.rename(index={"x[0]": "x[" + "Lake of the Woods " * 5 + "]"}))
    assert max(map(len, named.splitlines())) <= 80
    assert "vrf" in named.splitlines()[0]
    monkeypatch.setenv("COLUMNS", "200")
    assert str(table).splitlines()[0].split() == list(table.columns.drop("note"))


def test_derived_tables_print_too(gamma):
    table = azcv.summary(gamma)
    assert "twice" in str(table.assign(twice=2 * table["mean"])).splitlines()[0]
    for derived in (table.T, table.describe(), table[["basis"]], table.iloc[:0], table.isna()):
        assert str(derived)
        assert "<table" in derived._repr_html_()
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


def test_columns_and_arviz_diagnostics(gamma):
    table, theirs = azcv.summary(gamma, round_to="none"), az.summary(gamma, round_to="none")
    shared = ["ess_bulk", "ess_tail", "r_hat"]
    assert list(table) == [*RELEASED.split(), *shared]
    np.testing.assert_allclose(table[shared], theirs[shared])
    assert azcv.summary(gamma.sel(chain=[0]))["r_hat"].isna().all()


def test_kinds(gamma):
    every, own, checks = (
        azcv.summary(gamma, kind=kind, ci_prob=0.9) for kind in ("all", "stats", "diagnostics")
    )
    assert list(own) == ["mean", "sd", "eti_5%", "eti_95%", "note"]
    assert {"mcse_mean", "mcse_sd", "vrf", "ess_tail", "r_hat"} <= set(checks)
    assert set(own) & set(checks) == {"note"}
    for part in (own, checks):
        pd.testing.assert_frame_equal(part, every[list(part)])


def test_the_long_format_has_a_column_for_each_entry(gamma):
    wide, long = (azcv.summary(gamma, fmt=fmt) for fmt in ("wide", "long"))
    assert list(long) == ["x[0]", "x[1]"]
    assert long.loc["mean"].tolist() == wide["mean"].tolist()
    assert repr(wide["mean"].iloc[0].item()) in repr(long)


@pytest.mark.skipif("stats.ci_kind" not in az.rcParams, reason="ArviZ 0 has no such setting")
def test_the_kind_of_interval_follows_arviz(gamma):
    with az.rc_context({"stats.ci_kind": "hdi"}):
        assert "hdi_5%" in azcv.summary(gamma, ci_prob=0.9)
        assert "eti_5%" in azcv.summary(gamma, ci_prob=0.9, ci_kind="eti")


def test_as_xarray(long):
    chosen = {"coords": {"county_dim_0": [3, 7]}}
    table, data = (azcv.summary(long, fmt=fmt, **chosen) for fmt in ("wide", "xarray"))
    numbers = table.select_dtypes("number")
    assert list(data["summary"].values) == list(numbers)
    np.testing.assert_array_equal(data["county"].sel(county_dim_0=7), numbers.loc["county[7]"])
    assert "constant" in data["fixed"].attrs["note"]


@pytest.mark.parametrize("name", ["kind", "fmt", "ci_kind"])
def test_unknown_choices(gamma, name):
    with refused(name):
        azcv.summary(gamma, **{name: "other"})


@pytest.mark.parametrize("lazy", [False, True])
def test_the_shortest_interval(lazy):
    x, score = gamma_draws(draws=1000, shapes=np.array([1.0, 5.0]))
    count = np.floor(np.exp(x[..., 1])).astype(int)
    trace = scored(x, score, log=x[..., 1], rate=np.exp(x), falling=-np.exp(x[..., 0]), count=count)
    if lazy:
        trace = changed(trace, how=lambda data: data.chunk({"draw": 500}))
    table = azcv.summary(trace, ci_kind="hdi", ci_prob=0.9, round_to="none")
    laws = stats.loggamma(5), stats.gamma(1), stats.gamma(5)
    exact = [*(shortest(law, 0.9) for law in laws), [np.log(0.1), 0]]
    ends, errors = (table.filter(regex=f"^{kind}").to_numpy() for kind in ("hdi", "mcse_hdi"))
    assert (np.abs(ends[:4] - exact) < 4 * errors[:4]).all()
    assert (errors[:4] < 0.02 * table[["sd"]].to_numpy()[:4]).all()  # a plain end has about 0.07
    assert (ends[4] == ends[4].round()).all()
    assert np.mean((ends[4, 0] <= count) & (count <= ends[4, 1])) >= 0.9
    assert np.diff(ends[4]) == np.diff(np.ravel(az.hdi(count.ravel(), 0.9)))


def test_the_shortest_interval_takes_arvizs_probability(gamma):
    with az.rc_context({"stats.ci_prob": 0.8}):
        assert "hdi_10%" in azcv.summary(gamma, ci_kind="hdi", kind="stats")
    assert group(gamma, "cv_stats") is None
