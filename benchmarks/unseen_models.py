"""Models on which no constant was tuned. Replace any that leads to a change of the package.

Each function gives the model, and a function for its exact means if quadrature can reach them. That
takes the number of nodes along an axis, and shares no code with the package or with PyMC.
"""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


def averaged(given, *ranges):
    """``given`` maps unconstrained coordinates to a log density and the conditional means."""

    def exact(nodes):
        axes = [np.linspace(low, high, nodes) for low, high in ranges]
        logs, means = zip(*(given(*place) for place in product(*axes)), strict=True)
        weights = special.softmax(logs)
        return {name: weights @ np.array([each[name] for each in means]) for name in means[0]}

    return exact


def linear(design, y, prior_sd, noise_sd):
    """The log evidence of a normal linear model, up to a constant, and its coefficients' means."""
    scaled, white = design * prior_sd / np.c_[noise_sd * np.ones(len(y))], y / noise_sd
    precision = scaled.T @ scaled + np.eye(len(prior_sd))
    mean = np.linalg.solve(precision, scaled.T @ white)
    misfit = ((white - scaled @ mean) ** 2).sum() + mean @ mean + np.linalg.slogdet(precision)[1]
    return -misfit / 2 - np.log(noise_sd * np.ones(len(y))).sum(), mean * prior_sd


def half_normal(log, sd):
    """The log density of the log of a half-normal variable, up to a constant."""
    return log - (np.exp(log) / sd) ** 2 / 2


def conversions():
    """Visitors who buy in 24 shops, whose rates have a beta law."""
    rng = np.random.default_rng(201)
    visits = rng.integers(20, 400, 24)
    bought = rng.binomial(visits, rng.beta(4, 36, 24))
    with pm.Model() as model:
        usual, size = pm.Beta("usual", 1, 4), pm.Gamma("size", 2, 0.03)
        rate = pm.Beta("rate", usual * size, (1 - usual) * size, shape=24)
        pm.Binomial("bought", visits, rate, observed=bought)

    def given(odds, log):
        usual, size = special.expit(odds), np.exp(log)
        a, b = usual * size, (1 - usual) * size
        fit = (special.betaln(a + bought, b + visits - bought) - special.betaln(a, b)).sum()
        prior = np.log(usual) + 4 * np.log1p(-usual) + 2 * log - 0.03 * size
        return fit + prior, {"usual": usual, "size": size, "rate": (a + bought) / (size + visits)}

    return model, averaged(given, (-4, 0), (0.5, 7.5))


def claims():
    """Claims of 60 fleets, each with a gamma-distributed risk."""
    rng = np.random.default_rng(202)
    years = rng.gamma(2, 15, 60)
    counts = rng.poisson(years * rng.gamma(3, 0.05, 60))
    with pm.Model() as model:
        shape, usual = pm.LogNormal("shape", 1, 1), pm.LogNormal("usual", -2, 1)
        pm.Poisson("n", years * pm.Gamma("risk", shape, shape / usual, shape=60), observed=counts)

    def given(u, v):
        shape, usual = np.exp([u, v])
        fit = stats.nbinom.logpmf(counts, shape, 1 / (1 + years * usual / shape)).sum()
        means = {"shape": shape, "usual": usual, "risk": (shape + counts) / (shape / usual + years)}
        return fit - ((u - 1) ** 2 + (v + 2) ** 2) / 2, means

    return model, averaged(given, (-1.5, 7), (-3.2, -0.6))


def trials():
    """A meta-regression of 18 trials on their dose, non-centred."""
    rng = np.random.default_rng(203)
    dose, error = rng.normal(size=18), rng.uniform(0.1, 0.4, 18)
    y = rng.normal(0.3 + 0.15 * dose, np.hypot(error, 0.15))
    with pm.Model() as model:
        line, tau = pm.Normal("line", shape=2), pm.HalfNormal("tau", 0.5)
        pm.Normal("y", line[0] + line[1] * dose + tau * pm.Normal("z", shape=18), error, observed=y)

    def given(log):
        design = np.c_[np.ones(18), dose, np.exp(log) * np.eye(18)]
        fit, mean = linear(design, y, np.ones(20), error)
        return fit + half_normal(log, 0.5), {"line": mean[:2], "tau": np.exp(log), "z": mean[2:]}

    return model, averaged(given, (-22, 1.5))


def doses():
    """An Emax curve through 42 responses."""
    rng = np.random.default_rng(204)
    dose = np.repeat([0, 1, 2.5, 5, 10, 20, 40], 6)
    y = rng.normal(1 + 4 * dose / (6 + dose), 0.9)
    with pm.Model() as model:
        ends, half = pm.Normal("ends", 0, 5, shape=2), pm.LogNormal("half", 2, 1)
        curve = ends[0] + ends[1] * dose / (half + dose)
        pm.Normal("y", curve, pm.HalfNormal("sigma", 2), observed=y)

    def given(u, v):
        half, sigma = np.exp([u, v])
        fit, mean = linear(np.c_[np.ones(42), dose / (half + dose)], y, np.full(2, 5), sigma)
        prior = half_normal(v, 2) - (u - 2) ** 2 / 2
        return fit + prior, {"ends": mean, "half": half, "sigma": sigma}

    return model, averaged(given, (-3, 8), (-1.2, 1.5))


def failures():
    """Weibull lives of 50 parts, of which the longest are censored."""
    lives = np.minimum(3 * np.random.default_rng(205).weibull(1.6, 50), 3)
    with pm.Model() as model:
        shape, scale = pm.LogNormal("shape", 0, 1), pm.LogNormal("scale", 1, 1)
        pm.Censored("life", pm.Weibull.dist(shape, scale), None, 3, observed=lives)
        pm.Deterministic("tenth", scale * (-np.log(0.9)) ** (1 / shape))

    def given(u, v):
        shape, scale = np.exp([u, v])
        law = stats.weibull_min
        fit = np.where(lives < 3, law.logpdf(lives, shape, 0, scale), law.logsf(3, shape, 0, scale))
        means = {"shape": shape, "scale": scale, "tenth": law.ppf(0.1, shape, 0, scale)}
        return fit.sum() - (u**2 + (v - 1) ** 2) / 2, means

    return model, averaged(given, (-1.5, 1.8), (0, 4))


def smoother():
    """A penalised spline with 20 knots through 90 points."""
    rng = np.random.default_rng(206)
    x = np.sort(rng.random(90))
    y = rng.normal(np.sin(7 * x) * x, 0.25)
    design = np.c_[np.ones(90), x, np.maximum(x[:, None] - np.linspace(0, 1, 22)[1:-1], 0)]
    with pm.Model() as model:
        line, tau = pm.Normal("line", 0, 3, shape=2), pm.HalfNormal("tau", 3)
        weights = pt.concatenate([line, tau * pm.Normal("z", shape=20)])
        curve = pm.Deterministic("curve", design @ weights)
        pm.Normal("y", curve, pm.HalfNormal("sigma"), observed=y)

    def given(u, v):
        tau, sigma = np.exp([u, v])
        fit, mean = linear(design, y, np.r_[3, 3, np.full(20, tau)], sigma)
        means = {"line": mean[:2], "tau": tau, "z": mean[2:] / tau, "curve": design @ mean}
        return fit + half_normal(u, 3) + half_normal(v, 1), means | {"sigma": sigma}

    return model, averaged(given, (-3, 3.5), (-2.1, -0.4))


def league():
    """Who wins among 16 teams, with an advantage at home."""
    rng = np.random.default_rng(207)
    home, away = np.nonzero(1 - np.eye(16))
    skill = rng.normal(0, 0.7, 16)
    won = rng.random(240) < special.expit(0.3 + skill[home] - skill[away])
    with pm.Model() as model:
        skill = pm.Deterministic("skill", pm.HalfNormal("spread") * pm.Normal("z", shape=16))
        pm.Bernoulli("won", logit_p=pm.Normal("home") + skill[home] - skill[away], observed=won)
    return model, None


def shares():
    """A beta regression with intercepts for 12 regions."""
    rng = np.random.default_rng(208)
    x, region = rng.normal(size=(72, 2)), np.repeat(np.arange(12), 6)
    mean = special.expit(-0.5 + x @ [0.5, -0.2] + rng.normal(0, 0.4, 12)[region])
    with pm.Model() as model:
        level = pm.Normal("level") + pm.HalfNormal("tau") * pm.Normal("z", shape=12)
        fitted = pm.math.sigmoid(level[region] + x @ pm.Normal("beta", shape=2))
        y = rng.beta(15 * mean, 15 * (1 - mean))
        pm.Beta("y", mu=fitted, nu=pm.Gamma("size", 2, 0.1), observed=y)
    return model, None


def instruments():
    """A robust regression on a predictor that is measured twice, with error, in 40 units."""
    rng = np.random.default_rng(209)
    true = rng.normal(size=40)
    seen, y = rng.normal(true, 0.6, (2, 40)), 1 + 0.8 * true + 0.5 * rng.standard_t(4, 40)
    with pm.Model() as model:
        x = pm.Normal("x", 0, pm.Gamma("spread", 4, 4), shape=40)
        pm.Normal("seen", x, pm.Gamma("error", 3, 4), observed=seen)
        line = pm.Normal("line", 0, 2, shape=2)
        pm.StudentT("y", 4, mu=line[0] + line[1] * x, sigma=pm.Gamma("sigma", 4, 6), observed=y)
    return model, None


def markers():
    """A logistic regression of 70 outcomes on 30 markers, with heavy-tailed shrinkage."""
    rng = np.random.default_rng(210)
    x = rng.normal(size=(70, 30))
    ill = rng.random(70) < special.expit(x[:, :3] @ [1.5, -1, 0.7])
    with pm.Model() as model:
        beta = pm.Deterministic("beta", pm.Gamma("tau", 3, 12) * pm.StudentT("z", 3, shape=30))
        pm.Bernoulli("ill", logit_p=pm.Normal("level") + x @ beta, observed=ill)
    return model, None


BY_QUADRATURE = conversions, claims, trials, doses, failures, smoother
BY_A_LONG_RUN = league, shares, instruments, markers
UNSEEN = {build.__name__: build for build in (*BY_QUADRATURE, *BY_A_LONG_RUN)}
