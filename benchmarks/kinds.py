"""Kinds of model that people fit, on simulated data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from benchmarks import thinning


def linear():
    """A linear regression on eight correlated predictors."""
    rng = np.random.default_rng(7)
    x = rng.normal(size=(150, 8)) + rng.normal(size=(150, 1))
    y = x @ rng.normal(size=8) + rng.normal(size=150)
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 10) + x @ pm.Normal("beta", 0, 5, shape=8)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y)
    return model


def logistic():
    """A logistic regression on 30 predictors."""
    return thinning.logistic()[0]


def overdispersed():
    """A negative binomial regression on ten predictors."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(150, 10))
    y = rng.negative_binomial(2, 2 / (2 + np.exp(1 + x @ rng.normal(0, 0.25, 10))))
    with pm.Model() as model:
        mean = pt.exp(pm.Normal("level", 0, 3) + x @ pm.Normal("beta", shape=10))
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.5), observed=y)
    return model


def funnel():
    """Ten groups with little data, centred."""
    y = np.random.default_rng(8).normal(0.5, 1.1, 10)
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=10)
        pm.Normal("y", effect, observed=y)
    return model


def intercepts(count=80):
    """Normal data in groups of five, non-centred."""
    rng = np.random.default_rng(1)
    y = rng.normal(1, 0.5, count) + rng.normal(size=(5, count))
    with pm.Model() as model:
        offsets = pm.HalfNormal("tau") * pm.Normal("z", shape=count)
        effect = pm.Deterministic("effect", pm.Normal("mu", 0, 5) + offsets)
        pm.Normal("y", effect, pm.HalfNormal("sigma", 2), observed=y)
    return model


def correlated(count=30):
    """Varying intercepts and slopes with an LKJ prior."""
    rng = np.random.default_rng(2)
    x, true = rng.normal(size=(8, count)), rng.normal([1, 0.5], [0.8, 0.3], (count, 2))
    y = true[:, 0] + true[:, 1] * x + rng.normal(size=x.shape)
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov(
            "chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2), store_in_trace=False
        )
        effect = pm.Normal("mu", 0, 5, shape=2) + pm.Normal("z", shape=(count, 2)) @ chol.T
        pm.Normal("y", effect[:, 0] + effect[:, 1] * x, pm.HalfNormal("sigma", 2), observed=y)
    return model


def crossed(rows=50, columns=30):
    """Binary answers with crossed effects."""
    rng = np.random.default_rng(3)
    chance = expit(rng.normal(0.4, 1, (rows, 1)) + rng.normal(0, 0.6, columns))
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", shape=2)
        row, column = pm.Normal("row", shape=rows), pm.Normal("column", shape=columns)
        logit = pm.Normal("mu", 0, 2) + sd[0] * row[:, None] + sd[1] * column
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(chance.shape) < chance)
    return model


def walk(length=120):
    """A random walk seen through noise, non-centred."""
    rng = np.random.default_rng(4)
    y = np.cumsum(rng.normal(0, 0.2, length)) + rng.normal(0, 0.8, length)
    with pm.Model() as model:
        steps = pm.HalfNormal("tau") * pm.Normal("z", shape=length)
        level = pm.Deterministic("level", pm.Normal("start", 0, 3) + pt.cumsum(steps))
        pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=y)
    return model


def counts(count=40):
    """Overdispersed counts in groups of ten, centred."""
    rng = np.random.default_rng(5)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(rng.normal(2, 0.6, count))), (10, count))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu", 0, 3), pm.HalfNormal("tau"), shape=count)
        pm.NegativeBinomial("y", mu=pt.exp(effect), alpha=pm.Exponential("alpha", 0.2), observed=y)
    return model


def wide(width=100):
    """A logistic regression with no hubs."""
    rng = np.random.default_rng(6)
    x = rng.normal(size=(800, width)) + 0.4 * rng.normal(size=(800, 1))
    y = rng.random(800) < expit(x @ rng.normal(0, 0.15, width))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pt.dot(x, pm.Normal("beta", 0, 0.5, shape=width)), observed=y)
    return model


def survival():
    """Censored Weibull times, with twelve group effects that sum to zero."""
    rng = np.random.default_rng(3)
    group, x = rng.integers(12, size=90), rng.normal(size=90)
    times = np.exp(1 + 0.4 * x + 0.4 * rng.normal(size=12)[group]) * rng.weibull(1.5, 90)
    ends = rng.uniform(1, 8, 90)
    with pm.Model() as model:
        effect = pm.ZeroSumNormal("effect", sigma=pm.HalfNormal("tau"), shape=12)
        scale = pt.exp(pm.Normal("level", 0, 3) + pm.Normal("slope", 0, 2) * x + effect[group])
        law = pm.Weibull.dist(pm.Gamma("shape", 2, 1), scale)
        pm.Censored("y", law, lower=None, upper=ends, observed=np.minimum(times, ends))
    return model


def ordinal():
    """Ratings on a scale of four, with ordered cut points."""
    rng = np.random.default_rng(9)
    x = rng.normal(size=(150, 3))
    y = np.searchsorted([-1, 0.2, 1.5], x @ [1, -0.5, 0] + rng.logistic(size=150))
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=pm.distributions.transforms.ordered)
        eta = x @ pm.Normal("beta", shape=3)
        pm.OrderedLogistic("y", eta=eta, cutpoints=cuts, compute_p=False, observed=y)
    return model


def mixture():
    """Two normal components that overlap."""
    rng = np.random.default_rng(10)
    y = rng.normal(np.where(rng.random(200) < 0.4, -1.6, 1.6))
    with pm.Model() as model:
        mu = pm.Normal("mu", [-1, 1], 2, transform=pm.distributions.transforms.ordered)
        sigma = pm.Gamma("sigma", 5, 5, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("weight", [3, 3]), mu, sigma=sigma, observed=y)
    return model


def marketing():
    """A marketing mix of three channels that carry over and saturate."""
    return thinning.marketing()[0]


def horseshoe():
    """A regression on 25 predictors, three of which matter, with a regularised horseshoe."""
    rng = np.random.default_rng(11)
    x = rng.normal(size=(80, 25))
    y = x[:, :3] @ [1, -0.6, 0.3] + rng.normal(size=80)
    with pm.Model() as model:
        scale = pm.HalfNormal("tau", 0.1) * pm.HalfStudentT("local", nu=4, shape=25)
        beta = pm.Deterministic("beta", pm.Normal("z", shape=25) * scale / pt.sqrt(1 + scale**2))
        pm.Normal("y", x @ beta, pm.HalfNormal("sigma", 2), observed=y)
    return model


def items():
    """Item responses of 60 people to 12 items, each with a difficulty and a slope."""
    rng = np.random.default_rng(12)
    logit = rng.lognormal(0, 0.3, 12) * (rng.normal(size=(60, 1)) - rng.normal(size=12))
    with pm.Model() as model:
        gap = pm.Normal("ability", shape=60)[:, None] - pm.Normal("difficulty", 0, 1.5, shape=12)
        slope = pm.LogNormal("slope", 0, 0.5, shape=12)
        pm.Bernoulli("y", logit_p=slope * gap, observed=rng.random(logit.shape) < expit(logit))
    return model


def volatility(length=150):
    """Returns whose log sd follows a random walk."""
    rng = np.random.default_rng(13)
    y = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.12, length))))
    with pm.Model() as model:
        steps = pm.HalfNormal("tau", 0.3) * pm.Normal("z", shape=length)
        pm.Normal("y", 0, pt.exp(pm.Normal("start") + pt.cumsum(steps)), observed=y)
    return model


def spatial(side=9):
    """Small counts on a grid, with a smooth field and noise."""
    rng, places = np.random.default_rng(14), np.arange(side * side).reshape(side, side)
    y = rng.poisson(np.exp(0.5 + np.sin(places // side / 2) + rng.normal(0, 0.3, places.shape)))
    with pm.Model() as model:
        field = pm.Normal("field", 0, 5, shape=places.shape)
        rough = ((field[1:] - field[:-1]) ** 2).sum() + ((field[:, 1:] - field[:, :-1]) ** 2).sum()
        pm.Potential("smooth", -rough / 2 - field.sum() ** 2 / 2)
        sd, noise = pm.HalfNormal("sd", shape=2), pm.Normal("noise", shape=places.shape)
        pm.Poisson("y", pt.exp(pm.Normal("level") + sd[0] * field + sd[1] * noise), observed=y)
    return model


REGRESSIONS = linear, logistic, wide, overdispersed, ordinal, horseshoe, marketing, mixture
HIERARCHIES = intercepts, funnel, counts, correlated, crossed, survival, items
FIELDS = walk, volatility, spatial
KINDS = {build.__name__: build for build in (*REGRESSIONS, *HIERARCHIES, *FIELDS)}
