"""Draws that lack part of the posterior. They are exact but for a tail that is cut off."""

import json
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import arviz_cv as azcv
from arviz_cv.mass import search
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.paths import DensityAtDraws, line
from arviz_cv.plan import planner as plan
from arviz_cv.sample.target import Target
from arviz_cv.store.container import group, with_groups
from tests.helpers import (
    ar1,
    assert_honest,
    dataset,
    entry,
    normal_trace,
    one_warning,
    scored,
    table_of,
    trace_of,
)
from tests.hierarchy import Groups
from tests.integrated import centred_model, centred_trace

CENTRED = Groups()
NECK = "missed about .*% of the posterior, at tau below .* neck"


@pytest.fixture(scope="module")
def neck():
    return CENTRED.trace(missed=0.06, shape=(4, 1000))


def attrs_of(trace, **options):
    return group(azcv.add_control_variates(trace, inplace=False, **options), "cv_stats").attrs


@given(st.floats(1, 30), st.floats(-50, 50), st.floats(0.01, 100))
def test_curves_give_the_marginal_law(shape, shift, scale):
    def gradient(x):
        return (shape - np.exp((x - shift) / scale)) / scale

    x = shift + scale * np.log(np.random.default_rng(0).gamma(shape, size=(1000, 1)))
    at_draws = DensityAtDraws(x, gradient(x), lambda draw: Target.of_gradient(gradient, 1e-16))
    with np.errstate(all="ignore"):
        law = Marginal.along(line(at_draws, 0, np.ones(1)), x, 4)
        exact = scipy.special.gammainc(shape, np.exp((law.edges[1:] - shift) / scale))
    np.testing.assert_allclose(law.masses.cumsum(), exact, atol=0.02)
    assert law.unexpected.sum() < 1e-10


def test_the_share_is_stored_and_a_recovered_neck_keeps_its_note(neck, round_trip):
    opened = round_trip(neck)
    with one_warning(f"{NECK}.*estimates include it.*non-centre"):
        table = table_of(opened, var_names=["tau", "mu", "theta"])
    with one_warning(NECK):
        attrs = attrs_of(opened)
    assert_honest(table, *CENTRED.moments, gain=1e5)
    assert table["note"].str.contains(NECK).all()
    assert attrs["missed_mass"] == pytest.approx(0.06, rel=0.15)
    place = {"variable": "tau", "side": "below", "share": attrs["missed_mass"]}
    assert json.loads(attrs["missed_mass_at"]) == [place]


@pytest.mark.parametrize("basis", [1, 2, azcv.RBF(5)], ids=str)
def test_other_bases_widen_their_errors(neck, basis):
    with one_warning(f"{NECK}.*widened"):
        table = table_of(neck, basis=basis)
    assert (table["plain_mean"] - CENTRED.moments[0]).iloc[0] > 3 * table["plain_mcse_mean"].iloc[0]
    assert (np.abs(table["mean"] - CENTRED.moments[0]) < 2 * table["mcse_mean"]).all()
    assert (np.abs(table["sd"] - CENTRED.moments[1]) < 2 * table["mcse_sd"]).all()


@pytest.mark.parametrize("basis", ["auto", 2])
def test_quantiles_and_probabilities_also_inside_the_neck(neck, basis):
    wanted, tau = np.array([0.02, 0.1, 0.5]), group(neck, "posterior")["tau"]
    exact = [
        scipy.optimize.brentq(lambda v, p=p: CENTRED.chance(0, v) - p, 1e-4, 9) for p in wanted
    ]
    with one_warning(NECK):
        found = azcv.quantile(neck, wanted, var_names="tau", basis=basis)["tau"]
    assert (np.abs(entry(found, "value") - exact) < 3 * entry(found, "mcse")).all()
    assert (entry(found, "plain_value") - exact > 2.5 * entry(found, "plain_mcse")).all()
    for edge, chance in zip(exact, wanted, strict=True):
        with one_warning(NECK):
            event = azcv.expectation(neck, tau < edge, basis=basis)["tau"]
        assert abs(entry(event, "mean") - chance) < 3 * entry(event, "mcse_mean")


def test_the_scaling_of_a_group_serves_where_there_is_no_conditional_normal(monkeypatch):
    monkeypatch.setattr(plan, "interpolation", lambda *args: None)
    with one_warning(f"{NECK}.*widened"):
        attrs = attrs_of(CENTRED.trace(missed=0.06, shape=(4, 1000)))
    assert attrs["missed_mass"] == pytest.approx(0.06, rel=0.3)


def test_arrays_alone_show_a_neck_by_their_scores():
    x, variables = CENTRED.draws(missed=0.08, shape=(4, 2000))
    trace = scored(x, np.apply_along_axis(CENTRED.gradient, 2, x), **variables)
    with one_warning(NECK):
        assert_honest(table_of(trace), *CENTRED.moments)


def test_a_model_with_a_discrete_variable_is_searched():
    (y, noise), (_, variables) = CENTRED.data, CENTRED.draws(missed=0.06, shape=(4, 1000))
    with pm.Model() as model:
        pm.Bernoulli("k", 0.5)
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 3), shape=8)
        pm.Normal("y", theta, noise, observed=y)
    trace = trace_of(**variables, k=np.random.default_rng(0).integers(2, size=(4, 1000)))
    with one_warning(NECK):
        assert_honest(table_of(trace, model, var_names=list(variables)), *CENTRED.moments)


def test_divergences_cost_the_gain_only_where_the_fit_does_not_hold_beyond_the_draws():
    stats = dataset(diverging=np.arange(2000).reshape(4, 500) % 20 == 0)
    trace = with_groups(CENTRED.trace(), {"sample_stats": stats}, inplace=True)
    table = table_of(trace)
    assert_honest(table, *CENTRED.moments, gain=1e5)
    assert table["note"].str.contains("5.0% of the draws are divergences").all()
    with one_warning("divergences"):
        assert (table_of(trace, basis=2)["basis"] == "none").all()


def with_far_mode(centre, share, sd=0.7, seed=0):
    """Draws of the main mode alone, a standard normal, and the mixture's mean and sd."""
    centre, moved = np.array(centre, dtype=float), np.array(centre) != 0
    width = np.where(moved, sd, 1)

    def gradient(x):
        z = (x - centre) / width
        odds = np.log(share / (1 - share)) - np.log(width).sum() + (x @ x - z @ z) / 2
        return -x + scipy.special.expit(odds) * (x - z / width)

    x = ar1(0, (4, 500, len(centre)), seed)
    trace = azcv.add_gradients(trace_of(x=x), position=x, gradient=gradient, progressbar=False)
    mean = share * centre
    return trace, mean, np.sqrt(1 - share + share * (centre**2 + width**2) - mean**2)


@pytest.mark.parametrize(
    ("centre", "share", "where"),
    [
        ([6], 1e-3, r"at x\[0\] above"),
        ([0, -20, 0], 1e-4, r"at x\[1\] below"),
        ([9, 9, -9], 0.01, r"at x\[.\] (above|below)"),
        (8 * (np.arange(150) == 77), 1e-3, r"at x\[77\] above"),
    ],
    ids=["near", "far", "diagonal", "wide"],
)
def test_a_mode_that_no_chain_visited(centre, share, where):
    trace, mean, sd = with_far_mode(centre, share)
    with one_warning(f"{where}.* another mode"):
        result = azcv.add_control_variates(trace)
    assert_honest(azcv.summary(result, round_to="none"), mean, sd)
    assert group(result, "cv_stats").attrs["missed_mass"] == pytest.approx(share, rel=0.6)


def test_a_target_that_grows_fast_towards_the_mode():
    trace, _, _ = with_far_mode([6], 1e-3)
    with one_warning("another mode"):
        found = azcv.expectation(trace, np.exp(group(trace, "posterior")["x"]))["x"]
    exact = 0.999 * np.exp(0.5) + 0.001 * np.exp(6 + 0.49 / 2)
    assert abs(entry(found, "mean") - exact) < 4 * entry(found, "mcse_mean")


@pytest.mark.parametrize(("centre", "share", "sd"), [([8], 1e-7, 0.7), ([1e-9], 1e-3, 10)])
def test_a_faint_mode_or_a_wide_shoulder_widens_the_errors_in_silence(centre, share, sd):
    trace, mean, sd = with_far_mode(centre, share, sd)
    assert_honest(table_of(trace), mean, sd)


def test_a_healthy_run_misses_nothing_and_arrays_say_that_they_were_not_searched():
    searched, unsearched = attrs_of(Groups(centred=False).trace()), attrs_of(normal_trace())
    assert (searched["missed_mass"], searched["unchecked"]) == (0, "[]")
    assert np.isnan(unsearched["missed_mass"])
    assert "no search for missed mass" in unsearched["unchecked"]


def test_a_line_that_cannot_be_followed_keeps_the_neck_and_is_listed(monkeypatch):
    followed = search.lines

    def with_one_that_fails(at_draws, movable):
        first, *others = followed(at_draws, movable)
        return [replace(first, slopes=lambda *at: first.slopes(*at) * np.nan), *others]

    monkeypatch.setattr(search, "lines", with_one_that_fails)
    with one_warning("missed about .* neck"):
        table = table_of(centred_trace(missed=0.1), centred_model(), var_names="tau")
    assert any("left out some directions" in text for text in table.attrs["unchecked"])
    assert "the estimates include it" in table["note"].item()
