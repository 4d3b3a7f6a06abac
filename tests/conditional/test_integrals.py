"""The lattice and the conditional normal against quadrature, and the algebra beneath them."""

import numpy as np
import pymc as pm
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from arviz_cv.conditional.blocks import colouring
from arviz_cv.conditional.lattice import Lattice
from arviz_cv.conditional.normal import Laplace
from arviz_cv.importance import fields
from arviz_cv.importance.laws import Laws
from arviz_cv.importance.proposal import Proposal
from tests.integrated import CENTRED, centred_model, choices, counts


def counts_rule(kind):
    posterior = counts().trace()["posterior"]
    x = np.dstack([np.log(posterior["tau"].values), posterior["effect"].values])
    x = x.reshape(-1, x.shape[2]).T
    return next(
        c.conditional for c in choices(counts().model, x) if isinstance(c.conditional, kind)
    ), x


@pytest.mark.parametrize(("kind", "counting"), [(Lattice, 0.999), (Laplace, 0.65)])
def test_a_rule_is_unbiased_at_one_value_of_the_hubs(kind, counting):
    exact, (conditional, _), at = counts(), counts_rule(kind), 58
    found = conditional(np.full((1, 4000), exact.logs[at]), np.random.default_rng(0))
    logs = np.log(exact.mass / 0.05) + exact.log_evidence
    weights = np.exp(found.log_mass - logs[at])
    effect = 1 + np.exp(exact.logs[at]) * exact.grid
    slope = scipy.interpolate.make_interp_spline(exact.logs, logs, 5)(exact.logs[at], 1)
    for values, truth in (
        (np.ones(4000), 1),
        (found.score[0], slope),
        (found.first[1:13], exact.given[at] @ effect),
        (found.second[1:13], exact.given[at] @ effect**2),
    ):
        terms = values * weights
        assert (np.abs(terms.mean(-1) - truth) < 4 * terms.std(-1) / 4000**0.5 + 1e-6).all()
    assert weights.mean() ** 2 / np.mean(weights**2) > counting
    assert weights.max() < 15


def test_a_lattice_through_the_draws_keeps_their_means_and_cuts_their_spread():
    exact, (conditional, x) = counts(), counts_rule(Lattice)
    found = conditional(x[:1], np.random.default_rng(0), x).first[1:13]
    assert (np.abs(found.mean(1) - exact.mean(lambda z: z)) < 4 * found.std(1) / 40).all()
    assert (found.std(1) < 0.6 * x[1:].std(1)).all()


def test_an_exact_normal_has_no_noise_even_in_the_neck():
    x = CENTRED.draws()[0].reshape(-1, 10).T
    conditional, t = choices(centred_model(), x)[0].conditional, np.array([-7.0, -2, 0, 2])
    assert conditional.exactly
    assert conditional.hypers.tolist() == [0]
    found, (logs, mean, variance) = conditional(t[None], np.random.default_rng(0)), CENTRED.given(t)
    np.testing.assert_allclose(np.diff(found.log_mass), np.diff(logs), atol=1e-7)
    slopes = (CENTRED.given(t + 1e-5)[0] - CENTRED.given(t - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(found.score[0], slopes, atol=1e-6)
    np.testing.assert_allclose(found.first[1], mean, atol=1e-6)
    np.testing.assert_allclose(found.second[1], mean**2 + variance, atol=1e-5)


def test_a_variable_that_multiplies_the_effects_becomes_a_hub():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        loading, score = pm.Normal("loading", 1, shape=3), pm.Normal("score", shape=(40, 1))
        pm.Normal("y", score * loading, pm.HalfNormal("sigma"), observed=rng.normal(size=(40, 3)))
    conditional = choices(model)[0].conditional
    assert conditional.exactly
    assert conditional.hypers.tolist() == [0, 1, 2, 43]


@given(st.integers(0, 10_000))
def test_no_row_has_two_columns_of_one_colour(seed):
    pattern = np.random.default_rng(seed).random((15, 12)) < 0.25
    colours = colouring(pattern)
    assert all(len(set(colours[row])) == row.sum() for row in pattern)


@pytest.mark.parametrize("place", [-2.1, -1.65])
def test_one_heavy_point_does_not_set_a_quantile_or_its_density(place):
    """The target is standard normal at every point, and one point holds the 5% quantile."""
    hyper, eta = np.random.default_rng(0).normal(size=(2, 1, 400))
    weights = np.r_[60.0, np.ones(399)]
    eta[0, 0] = place
    hypers = fields.WeightedHypers(hyper, -hyper, weights, np.zeros(400, dtype=bool))
    slices = np.array([eta, 0 * eta, 1 + 0 * eta, eta, 0 * eta])
    laws = Laws(
        hypers, np.ones(400), slices, np.zeros(1), np.ones(1), np.array([-1]), np.empty((0, 0))
    )
    value, _, density = laws.quantiles(np.array([0]), np.array([0.05]))
    assert value == pytest.approx(scipy.stats.norm.ppf(0.05), abs=1e-4)
    assert density == pytest.approx(scipy.stats.norm.pdf(value), rel=0.01)


def test_a_proposal_has_the_density_of_its_draws():
    rng = np.random.default_rng(0)
    draws = np.log(rng.gamma(2, size=(2, 500))).cumsum(0)
    proposal = Proposal.of(draws, np.ones(500), np.array([[-6.0, 3], [-5, 0]]))
    t = proposal.at(rng.random((proposal.uniforms, 200_000)))
    ratios = np.exp(scipy.stats.norm.logpdf(t, -1, 1.5).sum(0) - proposal.log_density(t))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 200_000**0.5 < 0.05


def test_the_error_of_many_columns_on_uneven_weights_holds_their_bias():
    """Twenty logs of gamma(4) variables, from a proposal that is too wide."""
    rng, law, misses = np.random.default_rng(0), scipy.stats.loggamma(4), []
    for _ in range(12):
        x = 1.3 * rng.normal(size=(20, 2000))
        t = law.mean() + law.std() * x
        weights = 2000 * scipy.special.softmax((law.logpdf(t) + (x / 1.3) ** 2 / 2).sum(0))
        hypers = fields.WeightedHypers(
            x, law.std() * (4 - np.exp(t)), weights, np.zeros(2000, dtype=bool)
        )
        mean, error = fields.regression(hypers, fields.WIDE)(np.array([x, x * x]).mean(1))
        misses.append((mean - [0, 1]) / error)
    assert (np.mean(np.square(misses), 0) < 1.5**2).all()


@pytest.mark.parametrize("family", [fields.WIDE, fields.NARROW])
def test_the_columns_have_mean_zero_under_an_exponential_tail(family):
    x = np.array(np.meshgrid(*[np.arange(-40, 4, 0.125)] * 2)).reshape(2, -1)
    mass = scipy.special.softmax((x - np.exp(x)).sum(0))
    columns = fields.fields(x, 1 - np.exp(x), family, 40)
    np.testing.assert_allclose(columns @ mass, 0, atol=1e-9)
