"""`density` and `bayes_factor`, against closed forms and quadrature."""

import json
from functools import cache

import numpy as np
import pymc as pm
import pytest
import scipy
from scipy import stats

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import changed, names_of, on_grid, one_warning, refused, trace_of
from tests.integrated import CENTRED, COUNTS, centred_model, centred_trace, counts

ALPHA, SEEN = np.array([1.0, 2, 3]), np.array([0, 7, 11])
SHAPE = 4, 500


def density(trace, model, **options):
    return azcv.density(trace, model, progressbar=False, **options)


def factor(trace, model, name, value=0):
    found = azcv.bayes_factor(trace, model, var_names=name, ref_vals=value, progressbar=False)
    return found[name].values


def assert_near(found, exact, share):
    """Within four errors, which are less than a share of the peak."""
    _, value, error = found.values
    assert (np.abs(value - exact) <= 4 * error + 1e-12).all()
    assert (error < share * exact.max(0)).all()


@cache
def conjugate():
    """Independent variables with a bound, two bounds and a simplex; and exact draws."""
    with pm.Model(coords={"kind": list("abc")}) as model:
        rate, chance = pm.Exponential("rate", 1), pm.Beta("chance", 2, 2)
        pm.Poisson("none", rate, observed=[0, 0])
        pm.Binomial("hits", 30, chance, observed=27)
        pm.Multinomial("seen", 18, pm.Dirichlet("share", ALPHA, dims="kind"), observed=SEEN)
        pm.Deterministic("wait", 1 / chance)
        pm.Deterministic("folded", (chance - 0.85) ** 2)
    rng = np.random.default_rng(0)
    chance, share = rng.beta(29, 5, SHAPE), rng.dirichlet(ALPHA + SEEN, SHAPE)
    derived = {"wait": 1 / chance, "folded": (chance - 0.85) ** 2}
    trace = trace_of(rate=rng.exponential(1 / 3, SHAPE), chance=chance, share=share, **derived)
    named = changed(
        trace, how=lambda d: d.rename(share_dim_0="kind").assign_coords(kind=list("abc"))
    )
    return named, model


def test_bounded_variables_simplices_and_falling_functions():
    trace, model = conjugate()
    before = group(trace, "posterior").copy(deep=True)
    found = density(trace, model, var_names="~folded", points=40)
    assert found["share"].dims == ("summary", "point", "kind")
    x = {name: found[name].sel(summary="x").values for name in found}
    assert 0 < x["rate"][0] < 0.01
    assert 0.99 < x["chance"][-1] < 1
    assert_near(found["rate"], stats.expon.pdf(x["rate"], scale=1 / 3), 0.005)
    assert_near(found["chance"], stats.beta.pdf(x["chance"], 29, 5), 0.005)
    assert_near(found["wait"], stats.beta.pdf(1 / x["wait"], 29, 5) / x["wait"] ** 2, 0.005)
    assert_near(found["share"], stats.beta.pdf(x["share"], ALPHA + SEEN, 24 - ALPHA - SEEN), 0.02)
    assert names_of(trace) == {"posterior"}
    assert group(trace, "posterior").identical(before)


def test_given_places_may_be_on_a_bound_beyond_it_or_far_out():
    x = np.array([9, -1, 0, 0.5, 0.5])
    found = density(*conjugate(), var_names="rate", points=x)["rate"]
    np.testing.assert_allclose(found[1], stats.expon.pdf(x, scale=1 / 3), rtol=3e-3)


def test_a_folded_deterministic_is_smoothed_and_says_so():
    with one_warning("folded: it cannot be slid"):
        found = density(*conjugate(), var_names="folded", points=[0.001, 0.003])["folded"]
    assert list(json.loads(found.attrs["basis"])) == ["smoothed draws"]
    root = np.sqrt([0.001, 0.003])
    exact = (stats.beta.pdf(0.85 + root, 29, 5) + stats.beta.pdf(0.85 - root, 29, 5)) / (2 * root)
    np.testing.assert_allclose(found[1], exact, rtol=0.12)
    with refused("cannot be slid"):
        factor(*conjugate(), "folded", 0.001)


def test_the_entries_of_an_ordered_vector():
    with pm.Model() as model:
        pm.Normal("x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1])
    trace = trace_of(x=np.sort(np.random.default_rng(0).normal(size=(*SHAPE, 3))))
    found = density(trace, model, points=20)["x"]
    x, rank = found.values[0], np.arange(1, 4)
    assert_near(found, stats.beta.pdf(stats.norm.cdf(x), rank, 4 - rank) * stats.norm.pdf(x), 0.03)
    log_factor, error, _ = factor(trace, model, "x", 0.3)
    assert (np.abs(log_factor) < 4 * error).all()
    assert (error < 0.1).all()


def test_a_missed_neck_has_its_density():
    trace, model = centred_trace(missed=0.1), centred_model()
    with one_warning("neck .the estimates include it"):
        found = density(trace, model, var_names=["tau", "theta", "total"], points=[0, 0.05, 1, 3])
    (means, variances), x = CENTRED.normals, np.array([0.05, 1, 3])
    logs = np.log(means[0])
    exact = np.exp(scipy.interpolate.CubicSpline(logs, np.log(CENTRED.mass))(np.log([1e-3, *x])))
    assert_near(found["tau"], exact / (logs[1] - logs[0]) / [1e-3, *x], 0.003)
    given = stats.norm.pdf(np.r_[0, x][:, None, None], means[2:], variances[2:] ** 0.5)
    assert_near(found["theta"], given @ CENTRED.mass, 0.003)


@pytest.mark.parametrize("missed", [False, True])
def test_effects_that_are_not_normal(missed):
    known, x = counts(), np.linspace(-0.5, 2.5, 7)
    trace, tau = known.trace(), np.exp(known.logs)[:, None]
    if missed:  # chains that disagree send the effects to the importance sample
        order = np.argsort(trace["posterior"]["tau"].values, axis=None)
        flat = {k: v.values.reshape(1600, *v.shape[2:]) for k, v in trace["posterior"].items()}
        trace = trace_of(**{k: v[order].reshape(4, 400, *v.shape[1:]) for k, v in flat.items()})
    prior = stats.t.pdf(x, 8, 1, tau)
    each = stats.poisson.pmf(COUNTS[2], np.exp(1 + tau * known.grid))
    total = np.trapezoid(each * stats.t.pdf(known.grid, 8), known.grid)
    exact = known.mass @ (prior * stats.poisson.pmf(COUNTS[2], np.exp(x)) / total[:, None])
    options = {"var_names": "effect", "coords": {"effect_dim_0": 2}, "points": x}
    with one_warning("disagree|warm-up") if missed else np.errstate():
        found = density(trace, known.model, **options)["effect"].squeeze()
    assert_near(found, exact, 0.02)


def test_discrete_variables_are_held_while_the_others_slide():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") + 3 * pm.Bernoulli("far", 0.5), observed=2)
    chance = scipy.special.expit(np.diff(stats.norm.logpdf(2, [0, 3], 2**0.5)).item())
    rng, x = np.random.default_rng(0), np.linspace(-3, 4, 8)
    far = (rng.random(SHAPE) < chance).astype(int)
    trace = trace_of(x=rng.normal(1 - 1.5 * far, 0.5**0.5), far=far)
    exact = stats.norm.pdf(x[:, None], [1, -0.5], 0.5**0.5) @ [1 - chance, chance]
    assert_near(density(trace, model, points=x)["x"], exact, 0.03)
    log_factor, error, _ = factor(trace, model, "x", 4)
    assert abs(log_factor - stats.norm.logpdf(4) + np.log(exact[-1])) < 4 * error < 0.2


def test_a_wall_ends_the_density():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wall", pm.math.switch(x > -0.5, 0, -np.inf))
    draws = on_grid(lambda x: -(x**2) / 2, -0.5, 8, SHAPE)[0]
    found = density(trace_of(x=draws), model, points=[-1, 0, 1])["x"]
    assert_near(found, stats.truncnorm.pdf([-1, 0, 1], -0.5, np.inf), 0.03)


@cache
def regression():
    """A normal posterior whose first slope is six sd from zero, with a hierarchical prior."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, 3)) + rng.normal(size=(30, 1))
    y = x @ [1.2, 0, -0.5] + rng.normal(size=30)
    with pm.Model() as model:
        beta = pm.Normal("beta", pm.Normal("mu", 0, 2), 1, shape=3)
        pm.Deterministic("gap", beta[1] - beta[2])
        pm.Normal("y", x @ beta, observed=y)
    prior = 4 + np.diag([0, 1, 1, 1])
    design = np.c_[np.zeros(30), x]
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    mean = covariance @ design.T @ y
    draws = rng.multivariate_normal(mean, covariance, SHAPE)
    trace = trace_of(mu=draws[..., 0], beta=draws[..., 1:], gap=draws[..., 2] - draws[..., 3])

    def exact(weights, value=0):
        sds = (np.sqrt(np.diag(weights @ each @ weights.T)) for each in (prior, covariance))
        return stats.norm.logpdf(value, 0, next(sds)) - stats.norm.logpdf(
            value, weights @ mean, next(sds)
        )

    return trace, model, exact


def test_bayes_factors_far_out_under_a_prior_with_random_parents():
    trace, model, exact = regression()
    values = {"beta": [0, 0.1, 2], "gap": 0}
    found = azcv.bayes_factor(trace, model, var_names=list(values), ref_vals=values)
    truths = exact(np.eye(4)[1:], values["beta"]), exact(np.array([[0, 0, 1, -1]]))
    for name, truth in zip(values, truths, strict=True):
        log_factor, error, _ = found[name].values
        assert (np.abs(log_factor - truth) < 4 * error).all()
        assert (error < 0.02).all()
    assert found["beta"].sel(summary="plain_log_bf10")[2] < truths[0][2] - 20


def test_a_scale_is_tested_at_zero():
    log_factor, error, _ = factor(*conjugate(), "rate")
    assert abs(log_factor + np.log(3)) < 4 * error < 0.01


def test_a_scale_is_tested_at_zero_though_its_mean_follows_it():
    """A larger scale lowers mu, but mu levels off long before log tau is at minus infinity."""
    y = np.array([1, 5, 0, 2, 9, 3, 1, 4, 12, 0, 2, 6])
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 1, 1), pm.HalfNormal("tau", 1)
        pm.Poisson("y", pm.math.exp(mu + tau * pm.Normal("z", shape=12)), observed=y)
    grids = np.linspace(0, 3.6, 121), np.linspace(-2, 3.4, 121), np.linspace(-7, 7, 201)
    tau, mu, z = np.ix_(*grids)
    each = np.array([stats.poisson.pmf(k, np.exp(mu + tau * z)) * stats.norm.pdf(z) for k in y])
    joint = each.sum(3).prod(0) * (stats.norm.pdf(mu, 1) * stats.halfnorm.pdf(tau))[..., 0]
    exact = np.log(np.trapezoid(joint.sum(1), grids[0]) * stats.halfnorm.pdf(0) / joint[0].sum())

    rng = np.random.default_rng(0)
    joint[0] = 0
    at = np.unravel_index(rng.choice(joint.size, SHAPE, p=joint.ravel() / joint.sum()), joint.shape)
    given = np.moveaxis(each[:, *at].cumsum(-1), 0, 2)
    cells = (given < rng.random((*SHAPE, 12, 1)) * given[..., -1:]).sum(-1)
    draws = {
        name: grid[cell] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, cell.shape)
        for name, grid, cell in zip(("tau", "mu", "z"), grids, (*at, cells), strict=True)
    }
    log_factor, error, _ = factor(trace_of(**draws), model, "tau")
    assert abs(log_factor - exact) < 4 * error < 0.1


def test_a_value_that_the_data_rule_out_has_an_infinite_factor():
    with pm.Model() as model:
        pm.Binomial("hits", 5, pm.Uniform("chance", shape=2), observed=[1, 0])
        pm.Normal("y", 0, pm.HalfNormal("sd"), observed=[-1, 1])
    sd = on_grid(lambda x: -(x**2) / 2 - 1 / x**2 - 2 * np.log(x), 0.05, 8, SHAPE)[0]
    chance = np.random.default_rng(0).beta([2, 1], [5, 6], (*SHAPE, 2))
    trace = trace_of(chance=chance, sd=sd)
    log_factors, errors, _ = factor(trace, model, "chance")
    assert log_factors[0] == factor(trace, model, "sd")[0] == np.inf
    assert np.isnan(errors[0])
    assert abs(log_factors[1] + np.log(6)) < 4 * errors[1] < 0.01


def test_a_factor_that_one_draw_carries_has_the_error_of_its_log():
    """y keeps to a curve that no line follows, and is 80 where x is beyond every draw."""
    with pm.Model() as model:
        pm.Potential("curve", -50 * (pm.Normal("y", 0, 100) - pm.Normal("x") ** 3) ** 2)
    exact = (
        stats.norm.logpdf(80, 0, 100) - stats.norm.logpdf(np.cbrt(80)) + np.log(3 * 80 ** (2 / 3))
    )
    for rng in map(np.random.default_rng, range(5)):
        x = rng.normal(size=SHAPE)
        with one_warning("a few draws carry"):
            log_factor, error, _ = factor(trace_of(x=x, y=rng.normal(x**3, 0.1)), model, "y", 80)
        assert abs(log_factor - exact) < 2 * error


def test_a_multivariate_prior_has_its_margins():
    log_factor, error, _ = factor(*conjugate(), "share", 0.3)
    laws = stats.beta(ALPHA, 6 - ALPHA), stats.beta(ALPHA + SEEN, 24 - ALPHA - SEEN)
    assert (np.abs(log_factor - laws[0].logpdf(0.3) + laws[1].logpdf(0.3)) < 4 * error).all()
    assert (error < 0.05).all()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("rate", -1, "outside the support of rate"),
        ("chance", 0, "prior density of chance at 0 is zero or infinite"),
        ("share", [0.1, 0.2], "ref_vals is"),
        ("rate", np.nan, "ref_vals is"),
        ("other", 0, "not in the trace"),
    ],
)
def test_values_that_cannot_be_tested(name, value, message):
    with refused(message):
        factor(*conjugate(), name, value)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_an_imputed_value_has_its_prior_and_a_child_of_the_data_has_none():
    with pm.Model() as model:
        y = pm.Normal("y", pm.Normal("mu"), observed=np.array([2, np.nan]))
        pm.Normal("next", y[0])
    rng = np.random.default_rng(0)
    mu = rng.normal(1, 0.5**0.5, SHAPE)
    lost = rng.normal(mu)[..., None]
    both = np.concatenate([0 * lost + 2, lost], -1)
    trace = trace_of(mu=mu, y_unobserved=lost, y=both, next=rng.normal(2, 1, SHAPE))
    log_factor, error, _ = factor(trace, model, "y_unobserved")
    exact = stats.norm.logpdf(0, 0, 2**0.5) - stats.norm.logpdf(0, 1, 1.5**0.5)
    assert abs(log_factor - exact) < 4 * error < 0.05
    with refused("depends on an observed variable"):
        factor(trace, model, "next")


def test_an_improper_prior_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x"), observed=0)
    with refused("prior of x is improper"):
        factor(trace_of(x=np.random.default_rng(0).normal(size=SHAPE)), model, "x")


def test_bad_input():
    trace, model = conjugate()
    for points in (1, [], [[1.0]], "many"):
        with refused("points is"):
            density(trace, model, points=points)
    with refused("There is no model"):
        density(trace, None)
    with refused("count is discrete"):
        density(trace_of(count=np.ones(SHAPE, dtype=int)), model)
