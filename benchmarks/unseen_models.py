"""Models on which no constant was tuned. Replace them when the package is mended.

Each function gives the model, and a function for its exact means if quadrature can reach them. That
takes the number of nodes along an axis, and shares no code with the package or with PyMC.
"""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special


def averaged(given, *ranges):
    """``given`` maps unconstrained coordinates to a log density and the conditional means."""

    def exact(nodes):
        axes = [np.linspace(low, high, nodes) for low, high in ranges]
        logs, means = zip(*(given(*place) for place in product(*axes)), strict=True)
        weights = special.softmax(logs)
        inside = weights.reshape([nodes] * len(axes))[(slice(1, -1),) * len(axes)]
        assert inside.sum() > 1 - 1e-8, "the ranges leave mass out"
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


def batters():
    """Hits of 20 batters, whose chances have a beta law."""
    rng = np.random.default_rng(501)
    tries = rng.integers(30, 200, 20)
    hits = rng.binomial(tries, rng.beta(12, 36, 20))
    with pm.Model() as model:
        size, tilt = pm.LogNormal("size", 3.5, 1), pm.LogNormal("tilt", 0, 0.2)
        chance = pm.Beta("chance", size * tilt / 4, 3 * size / 4, shape=20)
        pm.Binomial("hits", tries, chance, observed=hits)

    def given(u, v):
        size, tilt = np.exp([u, v])
        a, b = size * tilt / 4, 3 * size / 4
        fit = (special.betaln(a + hits, b + tries - hits) - special.betaln(a, b)).sum()
        means = {"size": size, "tilt": tilt, "chance": (a + hits) / (a + b + tries)}
        return fit - ((u - 3.5) ** 2 + (v / 0.2) ** 2) / 2, means

    return model, averaged(given, (0, 10), (-1, 1))


def bulbs():
    """Exponential lives of five bulbs from each of 30 batches, with lognormal rates."""
    rng = np.random.default_rng(502)
    lives = rng.exponential(rng.lognormal(0, 0.7, 30), (5, 30))
    with pm.Model() as model:
        log = pm.Normal("level") + pm.HalfNormal("tau") * pm.Normal("z", shape=30)
        pm.Exponential("life", pm.Deterministic("rate", pt.exp(log)), observed=lives)

    def given(level, root):  # of tau, which may lie near zero
        z, tau = np.linspace(-9, 9, 361), root**4
        log = level + tau * z
        logs = 5 * log - np.outer(lives.sum(0), np.exp(log)) - z**2 / 2
        weights = special.softmax(logs, 1)
        means = {"level": level, "tau": tau, "z": weights @ z, "rate": weights @ np.exp(log)}
        prior = 3 * np.log(root) - (tau**2 + level**2) / 2
        return special.logsumexp(logs, 1).sum() + prior, means

    return model, averaged(given, (-1.8, 1.8), (1e-3, 1.3))


def seasons():
    """Three years of monthly sales, with a trend and an effect for each month."""
    rng = np.random.default_rng(503)
    month, time = np.arange(36) % 12, np.linspace(-1, 1, 36)
    y = rng.normal(3 + time + rng.normal(0, 0.5, 12)[month], 0.5)
    with pm.Model() as model:
        line, tau = pm.Normal("line", 0, 3, shape=2), pm.HalfNormal("tau")
        fitted = line[0] + line[1] * time + tau * pm.Normal("z", shape=12)[month]
        pm.Normal("y", fitted, pm.HalfNormal("sigma"), observed=y)

    def given(u, v):
        tau, sigma = np.exp([u, v])
        design = np.c_[np.ones(36), time, tau * np.eye(12)[month]]
        fit, mean = linear(design, y, np.r_[3, 3, np.ones(12)], sigma)
        means = {"line": mean[:2], "tau": tau, "z": mean[2:], "sigma": sigma}
        return fit + half_normal(u, 1) + half_normal(v, 1), means

    return model, averaged(given, (-20, 1.8), (-2, 1))


def learning():
    """A score that grows with the logarithm of practice, in 28 sittings."""
    hours = np.arange(28.0)
    y = np.random.default_rng(504).normal(1 + 1.5 * np.log1p(0.5 * hours), 0.5)
    with pm.Model() as model:
        line, pace = pm.Normal("line", 0, 3, shape=2), pm.LogNormal("pace", -0.5, 0.8)
        curve = line[0] + line[1] * pt.log1p(pace * hours)
        pm.Normal("y", curve, pm.HalfNormal("sigma"), observed=y)

    def given(u, v):
        pace, sigma = np.exp([u, v])
        fit, mean = linear(np.c_[np.ones(28), np.log1p(pace * hours)], y, np.full(2, 3), sigma)
        prior = half_normal(v, 1) - ((u + 0.5) / 0.8) ** 2 / 2
        return fit + prior, {"line": mean, "pace": pace, "sigma": sigma}

    return model, averaged(given, (-6, 5.5), (-2, 1.2))


def rainfall():
    """The rain of 20 storms, with a gamma law, and its mean."""
    rain = np.random.default_rng(505).gamma(1.8, 3, 20)
    with pm.Model() as model:
        shape, rate = pm.LogNormal("shape", 0.5, 1), pm.LogNormal("rate", -1, 1)
        pm.Gamma("rain", shape, rate, observed=rain)
        pm.Deterministic("usual", shape / rate)

    def given(u, v):
        shape, rate = np.exp([u, v])
        fit = (shape * np.log(rate * rain) - rate * rain - special.gammaln(shape)).sum()
        prior = -((u - 0.5) ** 2 + (v + 1) ** 2) / 2
        return fit + prior, {"shape": shape, "rate": rate, "usual": shape / rate}

    return model, averaged(given, (-2.2, 3), (-5.5, 1.8))


def gauge():
    """A level that follows an autoregression, read with a known noise on 45 days."""
    rng = np.random.default_rng(506)
    lags = np.subtract.outer(np.arange(45), np.arange(45))
    y = rng.normal(0.6 * np.tril(0.7 ** abs(lags)) @ rng.normal(size=45), 0.5)
    with pm.Model() as model:
        rho, tau = pm.Beta("rho", 4, 2), pm.HalfNormal("tau")
        level = pm.AR("level", rho, tau, init_dist=pm.Normal.dist(), shape=45)
        pm.Normal("y", level, 0.5, observed=y)

    def given(odds, log):
        rho, tau = special.expit(odds), np.exp(log)
        design = np.tril(rho ** abs(lags))
        fit, mean = linear(design, y, np.r_[1, np.full(44, tau)], 0.5)
        prior = 4 * np.log(rho) + 2 * np.log1p(-rho) + half_normal(log, 1)
        return fit + prior, {"rho": rho, "tau": tau, "level": design @ mean}

    return model, averaged(given, (-7, 12), (-8, 1))


def journeys():
    """The choice among three ways to work of 150 people in ten towns."""
    rng = np.random.default_rng(507)
    x, town = rng.normal(size=150), rng.integers(0, 10, 150)
    appeal = np.outer(x, [0.8, -0.4]) + rng.normal(0, 0.6, (10, 2))[town]
    way = (np.c_[appeal, np.zeros(150)] + rng.gumbel(size=(150, 3))).argmax(1)
    with pm.Model() as model:
        level = pm.Normal("level", shape=2) + pm.HalfNormal("tau") * pm.Normal("z", shape=(10, 2))
        odds = level[town] + x[:, None] * pm.Normal("slope", shape=2)
        pm.Categorical("way", logit_p=pt.concatenate([odds, np.zeros((150, 1))], 1), observed=way)
    return model, None


def seizures():
    """Four counts from each of 25 patients, half of them treated, with a trend."""
    rng = np.random.default_rng(508)
    x = np.stack(np.broadcast_arrays(np.arange(25) % 2, np.linspace(-1, 1, 4)[:, None]), axis=-1)
    counts = rng.poisson(np.exp(x @ [-0.4, -0.2] + rng.normal(1, 0.6, 25)))
    with pm.Model() as model:
        level = pm.Normal("level") + pm.HalfNormal("tau") * pm.StudentT("z", 7, shape=25)
        pm.Poisson("count", pt.exp(level + x @ pm.Normal("beta", shape=2)), observed=counts)
    return model, None


def fields():
    """Six yields from each of 14 fields, each with its own mean and its own spread."""
    rng = np.random.default_rng(509)
    y = rng.normal(rng.normal(5, 1, 14), rng.lognormal(0, 0.4, 14), (6, 14))
    with pm.Model() as model:
        tau, z = pm.HalfNormal("tau", shape=2), pm.Normal("z", shape=(2, 14))
        spread = pt.exp(pm.Normal("noise") + tau[1] * z[1])
        pm.Normal("y", pm.Normal("level", 5, 3) + tau[0] * z[0], spread, observed=y)
    return model, None


def words():
    """Whether 80 letters are answered, from 24 words, each with a scale of its own."""
    rng = np.random.default_rng(510)
    x = rng.normal(size=(80, 24))
    answered = rng.random(80) < special.expit(x[:, :3] @ [1.4, -0.9, 0.6])
    with pm.Model() as model:
        scale = pm.Gamma("tau", 3, 12) * pm.HalfNormal("local", shape=24)
        beta = pm.Deterministic("beta", scale * pm.Normal("z", shape=24))
        pm.Bernoulli("answered", logit_p=x @ beta, observed=answered)
    return model, None


BY_QUADRATURE = batters, bulbs, seasons, learning, rainfall, gauge
BY_A_LONG_RUN = journeys, seizures, fields, words
UNSEEN = {build.__name__: build for build in (*BY_QUADRATURE, *BY_A_LONG_RUN)}
