"""Ranks, maxima and distances, where tied or empty groups put the mode on a kink or a jump."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from arviz_cv.model.batched import joint
from arviz_cv.store.importance_groups import StoredIntegrals
from tests.helpers import assert_honest, entry, one_warning, table_of, trace_of
from tests.ties import assert_as_in_the_long_run, long_run, tied_model, tied_trace

NAMES = ("rank", "best", "wins", "distance", "scatter", "contrast")


@cache
def measured_trace():
    return azcv.add_control_variates(tied_trace(NAMES), tied_model(NAMES), progressbar=False)


@pytest.mark.parametrize("name", NAMES)
def test_means_and_sds_hold_and_the_smooth_ones_keep_their_gain(name):
    table = azcv.summary(measured_trace(), round_to="none")
    assert_as_in_the_long_run(table, name)
    assert (table["mcse_mean"] <= 1.01 * table["plain_mcse_mean"]).all()
    assert table["vrf"]["contrast"] > 1e4


def test_they_hold_where_the_points_overrule_draws_that_missed_a_neck():
    with one_warning("neck"):
        table = table_of(tied_trace(NAMES, shape=1, least=0.12), tied_model(NAMES, shape=1))
    for name in NAMES:
        assert_as_in_the_long_run(table, name, shape=1)


def test_quantiles_of_a_maximum_hold_and_those_of_a_rank_are_whole():
    found = azcv.quantile(measured_trace(), [0.1, 0.95], var_names=["best", "rank"])
    gaps = entry(found["best"], "value") - np.quantile(long_run("best"), [0.1, 0.95])
    assert (np.abs(gaps) < 4 * np.hypot(entry(found["best"], "mcse"), 0.003)).all()
    ranks = entry(found["rank"], "value")
    assert (ranks == ranks.round()).all()


def test_a_step_in_the_hyperparameters_is_no_field():
    with pm.Model() as model:
        tau = pm.Gamma("tau", 3, 3)
        pm.Normal("z", 0, tau, shape=8)
        pm.Deterministic("wide", tau * (tau > 1.3))
    rng = np.random.default_rng(0)
    tau = rng.gamma(3, 1 / 3, (4, 500))
    z = rng.normal(0, tau[..., None], (4, 500, 8))
    table = table_of(trace_of(tau=tau, z=z, wide=tau * (tau > 1.3)), model, var_names="wide")
    assert_honest(table, stats.gamma.sf(1.3, 4, scale=1 / 3))


def test_an_expansion_that_the_points_do_not_bear_out_is_not_used(monkeypatch):
    monkeypatch.setattr(joint, "may_jump", lambda *_: False)
    monkeypatch.setattr("arviz_cv.conditional.expansion.BESIDE", 0.0)
    table = table_of(tied_trace(["rank"]), tied_model(["rank"]))
    assert_as_in_the_long_run(table, "rank")


def test_a_missed_neck_excuses_no_larger_gap_than_it_can_cause(monkeypatch):
    trace = tied_trace([], shape=1, least=0.12)
    azcv.add_gradients(trace, tied_model([], shape=1), progressbar=False)
    read = StoredIntegrals.__init__

    def shifted(self, *arguments):
        read(self, *arguments)
        self.measured.moments[0, 1] += 5

    monkeypatch.setattr(StoredIntegrals, "__init__", shifted)
    with one_warning("disagree"):
        assert_as_in_the_long_run(table_of(trace, var_names="mu"), "mu", shape=1)
