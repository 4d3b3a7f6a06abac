"""`log_evidence` against closed forms and quadrature."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import arviz_cv as azcv
from benchmarks import evidence
from tests.api.test_log_density import given
from tests.helpers import (
    SHAPES,
    ar1,
    entry,
    gamma_draws,
    minibatch,
    names_of,
    one_warning,
    refused,
    sample,
    trace_of,
)


def assert_close(found, exact, error):
    assert abs(entry(found, "value") - exact) <= 4 * entry(found, "mcse") < 4 * error, found.values


@pytest.mark.parametrize(
    ("build", "error"), [(evidence.regression, 0.004), (evidence.groups, 0.01)]
)
def test_models_with_a_known_evidence(build, error):
    model, exact = build()
    trace = sample(model, 1000, target_accept=0.9)
    before = names_of(trace)
    found = azcv.log_evidence(trace, model, progressbar=False)
    assert_close(found, exact, error)
    assert abs(entry(found, "plain_value") - exact) < 4 * entry(found, "plain_mcse")
    assert entry(found, "vrf") > 1
    assert names_of(trace) == before


def test_a_mixture_whatever_the_chains_proportions():
    model, exact = evidence.mixture()
    starts = [{"mu": sign * np.array([-1.5, 1.5])} for sign in (1, 1, 1, -1)]
    trace = sample(model, initvals=starts, init="adapt_diag")
    assert_close(azcv.log_evidence(trace, model, progressbar=False), exact, 0.002)
    with one_warning("in another mode"):
        assert_close(azcv.log_evidence(trace.sel(chain=[0, 1]), model), exact, 1)


def evidence_of_the_prior(model):
    draws = pm.draw(model.free_RVs, 2000, random_seed=0)
    trace = trace_of(**{v.name: a[None] for v, a in zip(model.free_RVs, draws, strict=True)})
    return azcv.log_evidence(trace, model, progressbar=False)


def test_default_transforms_keep_a_prior_normalised():
    with pm.Model() as model:
        pm.Dirichlet("simplex", [3, 4, 5])
        pm.ZeroSumNormal("contrast", shape=3)
    assert_close(evidence_of_the_prior(model), 0, 0.03)


def test_an_lkj_prior_is_normalised_or_warns():
    with pm.Model() as model:
        pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3), compute_corr=False)
    wrong = pm.__version__.startswith("5.")  # it multiplies by the integral, 4 / 3
    with one_warning("LKJ") if wrong else nullcontext():
        assert_close(evidence_of_the_prior(model), wrong * 2 * np.log(4 / 3), 0.03)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_function_in_place_of_a_model(has_gradient):
    def log_density(x):
        return (SHAPES * x - np.exp(x)).sum()

    x, score = gamma_draws()
    trace = given(x, gradient=score if has_gradient else None, log_density=log_density)
    found = azcv.log_evidence(trace, log_density=log_density, random_seed=1)
    assert_close(found, special.gammaln(SHAPES).sum(), 0.6 * entry(found, "plain_mcse"))
    assert found.equals(azcv.log_evidence(trace, log_density=log_density, random_seed=1))
    with refused("not the density whose values or gradient"):
        azcv.log_evidence(trace, log_density=lambda x: -(x @ x))


def test_a_wall_is_where_the_density_is_zero():
    def log_density(x):
        return -(x @ x) / 2 if x[0] > 0 else -np.inf

    x = ar1(0, (4, 500, 2))
    x[..., 0] = np.abs(x[..., 0])
    found = azcv.log_evidence(given(x, log_density=log_density), log_density=log_density)
    assert_close(found, np.log(np.pi), 0.03)


@pytest.mark.parametrize(
    ("build", "match", "exact"),
    [
        (lambda: pm.Normal("y", pm.Flat("x"), observed=0.0), "prior of x is improper", 0),
        (lambda: pm.Potential("p", 2 + 0 * pm.Normal("x")), "the potentials p", 2),
    ],
)
def test_a_constant_that_is_not_defined_warns(build, match, exact):
    with pm.Model(), one_warning(match):
        build()
        found = azcv.log_evidence(trace_of(x=ar1(0, (4, 200))))
    assert_close(found, exact, 0.01)
    assert match in found.attrs["note"]


def test_an_ordered_prior_lacks_a_constant():
    with pm.Model(), one_warning("does not integrate to 1"):
        pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered)
        found = azcv.log_evidence(trace_of(x=np.sort(ar1(0, (4, 500, 3)))))
    assert_close(found, -np.log(6), 0.03)
    assert entry(found, "mcse") <= entry(found, "plain_mcse")


@pytest.mark.parametrize(
    ("build", "match"),
    [(minibatch, "Minibatch"), (lambda: pm.Normal("x", pm.Poisson("k", 3)), "discrete.*Sum them")],
)
def test_refusals(build, match):
    draws = trace_of(x=ar1(0, (4, 200)), k=stats.poisson.rvs(3, size=(4, 200), random_state=0))
    with pm.Model():
        build()
        with refused(match):
            azcv.log_evidence(draws)
    with refused("Pass the model"):
        azcv.log_evidence(draws)
