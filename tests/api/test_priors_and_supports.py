"""`bayes_factor` takes the prior that was sampled, and both it and `density` know each support."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import integrate, stats

import arviz_cv as azcv
from tests.helpers import changed, entry, on_grid, one_warning, refused, trace_of

SHAPE = 2, 500


def assert_factor(trace, model, name, value, exact, most_error=0.05, **options):
    options |= {"var_names": name, "ref_vals": value, "progressbar": False}
    found, error, _ = azcv.bayes_factor(trace, model, **options)[name].values
    assert np.all(np.abs(found - exact) < 4 * error + 1e-9), (found, error, exact)
    assert np.all(error < most_error)


def kept(keep, **draws):
    return trace_of(**{k: v[keep][:1000].reshape(*SHAPE, *v.shape[1:]) for k, v in draws.items()})


def test_an_ordered_child_changes_the_prior_of_its_parent():
    with pm.Model() as model:
        gap = pm.Normal("gap")
        pm.Normal("pair", pt.stack([-gap, gap]), transform=transforms.ordered, initval=[-1, 1])
        pm.Normal("y", gap, observed=1.0)
    rng = np.random.default_rng(0)
    gap = rng.normal(0.5, 0.5**0.5, 4000)
    pair = rng.normal(np.c_[-gap, gap])
    trace = kept(pair[:, 0] < pair[:, 1], gap=gap, pair=pair)

    def prior(gap):
        return 2 * stats.norm.pdf(gap) * stats.norm.cdf(2**0.5 * gap)

    evidence = integrate.quad(lambda gap: prior(gap) * stats.norm.pdf(1, gap), -8, 8)[0]
    assert_factor(trace, model, "gap", -0.5, np.log(evidence / stats.norm.pdf(1, -0.5)), 0.15)


def test_a_child_whose_constant_depends_on_its_parent_does_too():
    with pm.Model() as model:
        scale = pm.Gamma("scale", 5, 5)
        pm.CustomDist("x", scale, logp=lambda x, scale: -((x / scale) ** 2) / 2)
    rng = np.random.default_rng(0)
    scale = rng.gamma(6, 1 / 5, SHAPE)
    assert_factor(trace_of(scale=scale, x=rng.normal(0, scale)), model, "scale", 0.5, 0, 0.1)


def test_a_prior_of_ones_own_needs_neither_its_constant_nor_a_generator():
    with pm.Model() as model:
        b = pm.CustomDist("b", logp=lambda b: -(b**2) / 8, shape=2)
        pm.Normal("y", b, observed=[1.0, -2])
    trace = trace_of(b=np.random.default_rng(0).normal([0.8, -1.6], 0.8**0.5, (*SHAPE, 2)))
    exact = stats.norm.logpdf(0, 0, 2) - stats.norm.logpdf(0, [0.8, -1.6], 0.8**0.5)
    assert_factor(trace, model, "b", 0, exact, 1e-3)


def test_a_zero_sum_transform_conditions_the_prior():
    with pm.Model() as model:
        pm.Normal("x", 0, [1, 2], shape=2, transform=transforms.ZeroSumTransform([-1]))
    first = np.random.default_rng(0).normal(0, 0.8**0.5, SHAPE)
    assert_factor(trace_of(x=np.stack([first, -first], -1)), model, "x", 1.5, 0, 1e-3)


def test_an_improper_child_is_named():
    with pm.Model() as model:
        step = pm.Gamma("step", 20, 20)
        walk = pm.GaussianRandomWalk("walk", sigma=step, init_dist=pm.Flat.dist(), steps=1)
        pm.Normal("y", walk[0], observed=0)
    rng = np.random.default_rng(0)
    step = rng.gamma(20, 1 / 20, SHAPE)
    walk = rng.normal(0, np.stack([1 + 0 * step, step], -1)).cumsum(-1)
    with one_warning("step: its child walk has an improper prior"):
        assert_factor(trace_of(step=step, walk=walk), model, "step", 1, 0)


@pytest.mark.parametrize("low", [0, 1])
def test_the_end_of_a_uniform_prior_whose_other_end_is_random(low):
    with pm.Model() as model:
        share = pm.Uniform("share", low, pm.Uniform("top", low + 1, low + 3))
        pm.Normal("y", share, observed=low + 0.5)
    rng = np.random.default_rng(0)
    width = rng.uniform(1, 3, 4000)
    above = rng.uniform(0, width)
    keep = rng.random(4000) < np.exp(-((above - 0.5) ** 2) / 2)
    evidence = integrate.quad(
        lambda w: (stats.norm.cdf(w - 0.5) - stats.norm.cdf(-0.5)) / w / 2, 1, 3
    )[0]
    # With the share at its end, the top has its prior given that, and the data the same density.
    exact = np.log(evidence / stats.norm.pdf(0.5))
    trace = kept(keep, top=low + width, share=low + above)
    assert_factor(trace, model, "share", low, exact)
    with refused("outside the support of share"):
        assert_factor(trace, model, "share", low - 0.1, 0)


def test_an_angle_whose_posterior_lies_across_the_cut():
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 0, 1), 4, observed=[3.0, -2.8])
    pull = 1 + 4 * np.exp(3j) + 4 * np.exp(-2.8j)
    law = stats.vonmises(abs(pull), np.angle(pull))
    trace = trace_of(angle=np.random.default_rng(0).vonmises(np.angle(pull), abs(pull), SHAPE))
    x, value, _ = azcv.density(trace, model, progressbar=False)["angle"].values
    assert np.abs(x).max() < np.pi
    np.testing.assert_allclose(value, law.pdf(x), atol=0.005)
    assert_factor(trace, model, "angle", 0.5, stats.vonmises.logpdf(0.5, 1) - law.logpdf(0.5))


@cache
def correlations():
    """With no data, each correlation is a stretched beta."""
    with pm.Model() as model:
        pm.LKJCholeskyCov("c", n=3, eta=1.5, sd_dist=pm.LogNormal.dist(0, 0.3, shape=3))
    rng = np.random.default_rng(0)
    scatter = stats.wishart(5, np.eye(3)).rvs(1000, random_state=rng)
    sizes = np.sqrt(np.einsum("nii->ni", scatter))
    corr, sds = scatter / sizes[..., None] / sizes[:, None], rng.lognormal(0, 0.3, (1000, 3))
    root = np.linalg.cholesky(corr) * sds[..., None]
    return kept(slice(None), c=root[:, *np.tril_indices(3)], c_corr=corr, c_stds=sds), model


@pytest.mark.filterwarnings("ignore:.*a few draws carry the density")
def test_a_correlation_has_its_density_and_the_diagonal_has_none():
    """So few lines count at 0.9 that most seeds warn of it."""
    x = np.array([-0.7, 0, 0.9, 1.1])
    chosen = {"var_names": "c_corr", "coords": {"c_corr_dim_0": 0}, "points": x}
    _, value, error = azcv.density(*correlations(), **chosen)["c_corr"].squeeze().values
    gaps = value[:, 1:] - stats.beta.pdf((x[:, None] + 1) / 2, 2, 2) / 2
    assert (np.abs(gaps) <= 4 * error[:, 1:]).all()
    assert (error[:, 1:] < 0.04).all()
    assert np.isnan(value[:, 0]).all()


def test_single_correlations_are_tested_and_coords_chooses_among_them():
    trace, model = correlations()
    found = azcv.bayes_factor(trace, model, var_names="c_corr", progressbar=False)["c_corr"]
    factors = entry(found, "log_bf10")
    assert np.isnan(np.diag(factors)).all()
    assert np.nanmax(np.abs(factors)) < 0.1
    chosen = {"c_corr_dim_0": 0, "c_corr_dim_1": [1, 2]}
    assert_factor(trace, model, "c_corr", [[0.3, -0.3]], 0, 0.1, coords=chosen)
    with refused("is constant, so there is nothing to test"):
        assert_factor(trace, model, "c_corr", 0, 0, coords=dict.fromkeys(chosen, 1))


@pytest.mark.usefixtures("figures")
def test_a_correlation_matrix_is_plotted():
    axes = azcv.plot_dist(*correlations(), var_names="c_corr", coords={"c_corr_dim_0": 0})
    assert np.isfinite(axes[1].lines[1].get_ydata()).all()


def test_a_parameter_check_ends_the_density_however_far_out():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Normal("p", 0.4, 0.03), observed=1)
    p = on_grid(lambda p: stats.norm.logpdf(p, 0.4, 0.03) + np.log(p), 0.01, 1, SHAPE)[0]
    found = azcv.bayes_factor(trace_of(p=p), model, var_names="p", ref_vals=1.05)["p"]
    assert entry(found, "log_bf10") == np.inf


def test_a_deterministic_that_cannot_be_batched_takes_no_other_with_it():
    with pm.Model() as model:
        b = pm.Normal("b")
        pm.Deterministic("either", pytensor.ifelse(b > 0, b, 3 * b))
        pm.Deterministic(
            "ragged",
            pt.ones(1) * pytensor.sparse.sp_sum(pytensor.sparse.csr_from_dense(b[None, None])),
        )
        pm.Deterministic("twice", 2 * b)
    b = np.random.default_rng(0).normal(size=SHAPE)
    trace = trace_of(b=b, twice=2 * b, either=np.where(b > 0, b, 3 * b))
    trace = changed(trace, how=lambda data: data.assign(ragged=data["b"].expand_dims("one", -1)))
    assert_factor(trace, model, "twice", 1, 0, 1e-3)
    assert_factor(trace, model, "either", 1, 0, 0.05)
