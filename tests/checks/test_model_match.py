"""The right model is never refused, however its draws and its log density were stored."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import special

from arviz_cv.store.container import with_groups
from tests.helpers import assert_honest, dataset, one_warning, refused, table_of, trace_of


def with_lp(trace, lp):
    return with_groups(trace, {"sample_stats": dataset(lp=lp)}, inplace=True)


def log_gammas(shapes, size=(4, 1000)):
    """Exact also where the variables themselves underflow."""
    rng, size = np.random.default_rng(0), (*size, len(shapes))
    return np.log(rng.gamma(shapes + 1, size=size)) - rng.exponential(size=size) / shapes


@cache
def beta(b):
    with pm.Model() as model:
        pm.Beta("p", 3, b, shape=10)
    return model


def test_probabilities_near_one():
    logits = log_gammas(np.full(10, 3.0)) - log_gammas(np.full(10, 0.3))[::-1]
    lp = (3 * special.log_expit(logits) + 0.3 * special.log_expit(-logits)).sum(-1)
    trace = with_lp(trace_of(p=special.expit(logits)), lp)
    assert_honest(table_of(trace, beta(0.3)), 3 / 3.3, gain=30)
    with refused("differs from the recorded"):
        table_of(trace, beta(0.301))


@pytest.mark.filterwarnings("ignore:.*p.2.. its tail is too heavy")
@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("rare", [0.006, 0.002])
@pytest.mark.filterwarnings("ignore:.*p.2.. a few draws carry its mean")
def test_shares_that_underflow(rare, seed):
    """Fresh points underflow too, so it is chance whether any measure the rare share's tail."""
    weights = np.array([4, 2, rare])
    with pm.Model() as model:
        pm.Dirichlet("p", weights)
    logs = special.log_softmax(log_gammas(weights), axis=2)
    trace = with_lp(trace_of(p=np.exp(logs)), logs @ weights)
    with one_warning("p is stored on a bound in 2.%") if rare < 0.005 else nullcontext():
        assert_honest(table_of(trace, model, random_seed=seed), weights / weights.sum())


@cache
def gamma(shape):
    with pm.Model() as model:
        pm.Gamma("x", shape, 1)
    return model


@pytest.mark.parametrize("sign", [1, -1])
def test_the_model_settles_the_sign_under_weights(sign):
    x = np.random.default_rng(0).gamma(5, size=(4, 500))
    trace = with_lp(trace_of(x=x), sign * (5 * np.log(x) - x))
    assert_honest(table_of(trace, gamma(5.5), log_weights=0.5 * np.log(x)), 5.5, gain=1e4)
    with refused("not the target of log_weights"):
        table_of(trace, gamma(5.5), log_weights=0.4 * np.log(x))


def test_a_log_density_that_was_recorded_with_no_jacobian():
    x = np.random.default_rng(0).gamma(5, size=(4, 500))
    trace = with_lp(trace_of(x=x), 4 * np.log(x) - x)
    assert_honest(table_of(trace, gamma(5)), 5, gain=1e5)
    with refused("differs from the recorded"):
        table_of(trace, gamma(5.5))
