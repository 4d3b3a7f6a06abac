import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import arviz_cv as azcv
from tests.helpers import SHAPES, ar1, assert_honest, entry, gamma_draws, gamma_trace, scored

PROBS = np.array([0.05, 0.5, 0.95])


def assert_quantiles(found, truth, gain):
    assert (np.abs(entry(found, "value") - truth) <= 4 * entry(found, "mcse")).all(), found
    assert (entry(found, "vrf") >= gain).all(), found


@pytest.mark.parametrize("options", [{}, {"basis": 2}, {"train": gamma_trace(draws=1000, seed=1)}])
def test_free_variables(options):
    found = azcv.quantile(gamma_trace(draws=1000), PROBS, **options)["x"]
    assert found.dims == ("summary", "quantile", "x_dim_0")
    assert_quantiles(found, np.log(stats.gamma(SHAPES).ppf(PROBS[:, None])), 30)


def test_deterministics():
    x, s = gamma_draws(draws=1000)
    found = azcv.quantile(scored(x, s, total=np.exp(x).sum(2), flipped=-np.exp(x[..., 0])), PROBS)
    assert_quantiles(found["total"], stats.gamma(8).ppf(PROBS), 3)
    assert_quantiles(found["flipped"], -stats.gamma(3).isf(PROBS), 30)


def test_counts_constants_and_holes():
    x = ar1(0, (4, 1000))
    found = azcv.quantile(
        scored(x, -x, k=np.round(x), c=0 * x, h=np.where(x > 2, np.nan, x)), PROBS
    )
    assert list(entry(found["k"], "value")) == [-2, 0, 2]
    assert list(entry(found["c"], "value")) == [0, 0, 0]
    assert np.isnan(entry(found["h"], "value")).all()


@settings(max_examples=8)
@given(st.integers(0, 99), st.lists(st.floats(0.02, 0.98), min_size=2, max_size=4, unique=True))
def test_quantiles_rise_with_the_probability(seed, probs):
    probs = [*probs, probs[0] + 1e-6]
    found = azcv.quantile(gamma_trace(draws=100, seed=seed), probs)["x"].sortby("quantile")
    assert (np.diff(entry(found, "value"), axis=0) >= 0).all()


def test_summary_adds_an_interval(gamma):
    table = azcv.summary(gamma, ci_prob=0.9, round_to="none")
    for name, prob in (("eti_5%", 0.05), ("eti_95%", 0.95)):
        truth = np.log(stats.gamma(SHAPES).ppf(prob))
        assert (np.abs(table[name] - truth) < 4 * table[f"mcse_{name}"]).all()
        assert (table[f"mcse_{name}"] < 0.01).all()


def test_probabilities():
    x = ar1(0.3, (4, 1000, 2))
    trace = scored(x, -x)
    x = trace["posterior"]["x"]
    one = azcv.expectation(trace, x > 1)["x"].to_pandas().T
    assert_honest(one, stats.norm.sf(1), gain=100)
    mixed = azcv.expectation(trace, x[..., 0] - x[..., 1] > 1)["x"].to_series()
    assert_honest(mixed, stats.norm.sf(0.5**0.5), gain=20)


@pytest.mark.parametrize("threshold", [-9, -3.2, 3.0, 3.5, 9])
def test_rare_events_stay_probabilities_with_an_error(threshold):
    x = ar1(0, (4, 500))
    trace = scored(x, -x)
    found = azcv.expectation(trace, trace["posterior"]["x"] > threshold)["x"].to_series()
    assert 0 <= found["mean"] <= 1
    assert_honest(found, stats.norm.sf(threshold))
