"""What the values of the log density add: separated modes, and draws with no gradient."""

import emcee
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import arviz_cv as azcv
from tests.helpers import (
    GAMMA_MEAN,
    GAMMA_SD,
    SHAPES,
    ar1,
    assert_honest,
    entry,
    gamma_draws,
    on_grid,
    one_warning,
    refused,
    sample,
    table_of,
    trace_of,
)

SHARES, PLACES = np.array([0.3, 0.7]), np.array([[0.0, 0.0], [9.0, -7.0]])


def given(x, **how):
    return azcv.add_gradients(trace_of(x=x), position=x, progressbar=False, **how)


def stuck(visits=(0, 0, 0, 1), seed=0):
    """Each chain stays in one of two skewed modes. With their log density and its gradient."""
    x = gamma_draws(draws=1000, seed=seed)[0] + PLACES[list(visits), None]
    z = x - PLACES[:, None, None]
    logs = np.log(SHARES)[:, None, None] + stats.loggamma.logpdf(z, SHAPES).sum(-1)
    score = (special.softmax(logs, axis=0)[..., None] * (SHAPES - np.exp(z))).sum(0)
    return x, special.logsumexp(logs, axis=0), score


STUCK_MEAN = GAMMA_MEAN + SHARES @ PLACES
STUCK_SD = np.sqrt(GAMMA_SD**2 + SHARES.prod() * PLACES[1] ** 2)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_chains_stuck_in_the_wrong_proportion(has_gradient):
    x, values, score = stuck()
    table = table_of(given(x, gradient=score if has_gradient else None, log_density=values))
    assert_honest(table, STUCK_MEAN, STUCK_SD, gain=1000)
    assert (table["mcse_mean"] < 0.1).all()
    assert (np.abs(table["plain_mean"] - STUCK_MEAN) > 3).all()
    assert table["note"].str.contains("2 separated modes").all()


def test_probabilities_and_quantiles_follow_the_weights_of_the_modes(round_trip):
    x, values, score = stuck()
    trace = round_trip(given(x, gradient=score, log_density=values))
    chance = azcv.expectation(trace, trace["posterior"]["x"][..., 0] > 5)["x"]
    assert abs(entry(chance, "mean") - 0.7) < 4 * entry(chance, "mcse_mean") < 0.02
    median = azcv.quantile(trace, 0.5)["x"]
    exact = PLACES[1] + stats.loggamma.ppf([0.2 / 0.7, 0.5 / 0.7], SHAPES)
    assert (np.abs(entry(median, "value") - exact) < 4 * entry(median, "mcse")).all()
    assert (entry(median, "mcse") < 0.1).all()


def test_the_modes_of_a_model_are_weighed_to_many_digits():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.4, 0.6], [-6, 6], [1, 0.5])
    x = ar1(0.3, (4, 500)) * [[1], [1], [1], [0.5]] + [[-6], [-6], [-6], [6]]
    table = table_of(trace_of(x=x), model)
    assert_honest(table, 1.2, np.sqrt(36.55 - 1.2**2), gain=1e5)
    assert table["mean"].item() == pytest.approx(1.2, abs=1e-8)


def test_chains_that_have_not_converged_are_not_taken_for_modes():
    x = 0.1 * ar1(0.5, (4, 1000, 2)) + np.array([-1.5, -1.5, 1, 1])[:, None, None]
    trace = given(x, gradient=-x, log_density=-(x * x).sum(2) / 2)
    with one_warning("chains disagree"):
        table = table_of(trace)
    assert (table["basis"] == "none").all()


def test_values_that_contradict_the_gradient_weigh_nothing():
    x, values, score = stuck()
    with one_warning("chains disagree"):
        assert (table_of(given(x, gradient=score, log_density=2 * values))["vrf"] == 1).all()


@pytest.mark.parametrize(
    "inside",
    [
        lambda z: z[0] > 0,
        lambda z: (z[0] > -1) & (np.abs(z[1] - 0.5) < 1),
        lambda z: z[0] < z[1],
        lambda z: z[0] + z[1] < 2.8,
        lambda z: (z[0] - 0.5) ** 2 + z[1] ** 2 < 2,
    ],
    ids=["half", "box", "ordered", "far", "disc"],
)
def test_no_gradient_and_a_wall(inside):
    even = stats.qmc.MultivariateNormalQMC(np.zeros(3), seed=0).random(2**20)
    even, z = even[inside(even.T)], np.random.default_rng(0).standard_normal((30_000, 3))
    x = z[inside(z.T)][:4000].reshape(4, 1000, 3)
    table = table_of(given(x, log_density=-(x * x).sum(2) / 2))
    assert_honest(table, even.mean(0), even.std(0), gain=3)


def test_a_hole_in_the_support_is_found_by_a_function():
    z = np.random.default_rng(0).standard_normal((9000, 2))
    x = z[((z - [0.5, 0]) ** 2).sum(1) > 0.1][:4000].reshape(4, 1000, 2)

    def log_density(p):
        return -(p @ p) / 2 if (p[0] - 0.5) ** 2 + p[1] ** 2 > 0.1 else -np.inf

    with one_warning("zero at places between the draws"):
        assert (table_of(given(x, log_density=log_density))["vrf"] == 1).all()


@pytest.mark.parametrize("wrong", [lambda v, x: -v, lambda v, x: v - x.sum(2)], ids=["sign", "jac"])
def test_values_of_another_density(wrong):
    x, _ = gamma_draws(draws=1000)
    values = wrong((SHAPES * x - np.exp(x)).sum(2), x)
    with one_warning("not from the log density|no polynomial follows"):
        assert (table_of(given(x, log_density=values))["vrf"] == 1).all()


def test_what_needs_a_gradient_says_so():
    x = ar1(0, (2, 200, 1))
    with refused("no gradient, which that method or basis needs"):
        table_of(given(x, log_density=-(x[..., 0] ** 2) / 2), basis=2)
    with refused("one finite number for each chain and draw"):
        given(x, log_density=np.full((2, 200), np.nan))


def test_an_emcee_run():
    def log_density(x):
        return np.where((x > 0).all(1), (stats.gamma.logpdf(x, SHAPES)).sum(1), -np.inf)

    sampler = emcee.EnsembleSampler(16, 2, log_density, vectorize=True)
    start = np.random.default_rng(0).gamma(SHAPES, size=(16, 2))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 2200)
    x, values = (a(discard=200).swapaxes(0, 1) for a in (sampler.get_chain, sampler.get_log_prob))
    assert_honest(table_of(given(x, log_density=values)), SHAPES, SHAPES**0.5, gain=3)


class BlackBox(pt.Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(-((inputs[0] - 1) ** 2))


def test_a_model_with_a_black_box_likelihood():
    with pm.Model() as model:
        pm.Potential("likelihood", BlackBox()(pm.Uniform("x", 0, 3)))
        trace = sample(model, 1000, step=pm.Slice())
    _, mean, sd = on_grid(lambda x: -((x - 1) ** 2), 0, 3)
    assert_honest(table_of(trace, model), mean, sd, gain=5)
