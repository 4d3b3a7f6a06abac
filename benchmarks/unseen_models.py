"""Models on which no constant was tuned. Replace them when the package is mended.

Each function gives the model, and a function for its exact means if quadrature can reach them. That
takes the number of nodes along an axis, and shares no code with the package or with PyMC.
"""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ordered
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


def repairs():
    """Times between the repairs of 25 pumps, whose rates have a gamma law."""
    rng = np.random.default_rng(401)
    pump = np.repeat(np.arange(25), rng.integers(1, 9, 25))
    waits = rng.exponential(1 / rng.gamma(3, 0.2, 25)[pump])
    count, total = np.bincount(pump), np.bincount(pump, waits)
    with pm.Model() as model:
        shape, usual = pm.LogNormal("shape", 1, 0.8), pm.LogNormal("usual", 0, 1)
        pm.Exponential(
            "wait", pm.Gamma("rate", shape, shape / usual, shape=25)[pump], observed=waits
        )

    def given(u, v):
        shape, usual = np.exp([u, v])
        a, b = shape + count, shape / usual + total
        fit = shape * (u - v) - special.gammaln(shape) + special.gammaln(a) - a * np.log(b)
        prior = -(((u - 1) / 0.8) ** 2 + v**2) / 2
        return fit.sum() + prior, {"shape": shape, "usual": usual, "rate": a / b}

    return model, averaged(given, (-2, 7), (-2.5, 2))


def districts():
    """Cases in 45 districts, with lognormal relative risks, non-centred."""
    rng = np.random.default_rng(402)
    expected = rng.gamma(3, 2, 45)
    cases = rng.poisson(expected * rng.lognormal(0, 0.5, 45))
    with pm.Model() as model:
        log = pm.Normal("level") + pm.HalfNormal("tau") * pm.Normal("z", shape=45)
        pm.Poisson("cases", expected * pm.Deterministic("risk", pt.exp(log)), observed=cases)

    def given(level, u):
        z, tau = np.linspace(-9, 9, 481), np.exp(u)
        log = level + tau * z
        logs = np.outer(cases, log) - np.outer(expected, np.exp(log)) - z**2 / 2
        weights = special.softmax(logs, 1)
        means = {"level": level, "tau": tau, "z": weights @ z, "risk": weights @ np.exp(log)}
        return special.logsumexp(logs, 1).sum() + half_normal(u, 1) - level**2 / 2, means

    return model, averaged(given, (-1, 1), (-12, 0.8))


def stores():
    """The response to price in 14 stores, each with a slope of its own, centred."""
    rng = np.random.default_rng(403)
    store, price = np.repeat(np.arange(14), 6), rng.normal(size=84)
    y = rng.normal(2 + rng.normal(-1, 0.6, 14)[store] * price, 0.7)
    with pm.Model() as model:
        slope = pm.Normal("slope", pm.Normal("usual", 0, 2), pm.HalfNormal("tau"), shape=14)
        line = pm.Normal("level", 0, 5) + slope[store] * price
        pm.Normal("y", line, pm.HalfNormal("sigma"), observed=y)

    def given(u, v):
        tau, sigma = np.exp([u, v])
        design = np.c_[np.ones(84), price, np.eye(14)[store] * price[:, None]]
        fit, mean = linear(design, y, np.r_[5, 2, np.full(14, tau)], sigma)
        means = {"level": mean[0], "usual": mean[1], "slope": mean[1] + mean[2:], "tau": tau}
        return fit + half_normal(u, 1) + half_normal(v, 1), means | {"sigma": sigma}

    return model, averaged(given, (-12, 1.8), (-1.3, 0.6))


def metabolism():
    """A power law between the mass and the intake of 30 animals."""
    rng = np.random.default_rng(404)
    mass = rng.lognormal(0, 0.7, 30)
    y = rng.normal(0.5 + 2 * mass**0.75, 0.5)
    with pm.Model() as model:
        line, power = pm.Normal("line", 0, 3, shape=2), pm.LogNormal("power", 0, 0.5)
        pm.Normal("y", line[0] + line[1] * mass**power, pm.HalfNormal("sigma"), observed=y)

    def given(u, v):
        power, sigma = np.exp([u, v])
        fit, mean = linear(np.c_[np.ones(30), mass**power], y, np.full(2, 3), sigma)
        return fit + half_normal(v, 1) - 2 * u**2, {"line": mean, "power": power, "sigma": sigma}

    return model, averaged(given, (-3.5, 1.8), (-2, 1.2))


def assay():
    """Deaths among eight insects at each of five doses, and the chance at a higher dose."""
    dose = np.linspace(-1, 1, 5)
    dead = np.random.default_rng(405).binomial(8, special.expit(0.3 + 2 * dose))
    with pm.Model() as model:
        level, slope = pm.Normal("level", 0, 3), pm.Normal("slope", 0, 5)
        pm.Binomial("dead", 8, logit_p=level + slope * dose, observed=dead)
        pm.Deterministic("higher", pm.math.sigmoid(level + 1.5 * slope))

    def given(level, slope):
        odds = level + slope * dose
        fit = (dead * odds - 8 * np.logaddexp(0, odds)).sum() - level**2 / 18 - slope**2 / 50
        return fit, {"level": level, "slope": slope, "higher": special.expit(level + 1.5 * slope)}

    return model, averaged(given, (-6, 7), (-3, 17))


def soil():
    """A Gaussian process with an exponential kernel, seen with a known noise at 35 depths."""
    rng = np.random.default_rng(406)
    depth = np.sort(rng.uniform(0, 10, 35))
    apart = np.abs(depth[:, None] - depth)
    y = rng.normal(np.linalg.cholesky(np.exp(-apart / 2)) @ rng.normal(size=35), 0.4)
    with pm.Model() as model:
        reach, size = pm.LogNormal("reach", 0.5, 0.7), pm.HalfNormal("size", 2)
        root = size * pt.linalg.cholesky(pt.exp(-apart / reach))
        pm.Normal("y", pm.Deterministic("f", root @ pm.Normal("z", shape=35)), 0.4, observed=y)

    def given(u, v):
        reach, size = np.exp([u, v])
        root = size * np.linalg.cholesky(np.exp(-apart / reach))
        fit, z = linear(root, y, np.ones(35), 0.4)
        means = {"reach": reach, "size": size, "z": z, "f": root @ z}
        return fit + half_normal(v, 2) - ((u - 0.5) / 0.7) ** 2 / 2, means

    return model, averaged(given, (-4.5, 5.5), (-4, 2.5))


def ratings():
    """Four grades from eight judges, some stricter than others, for 15 wines."""
    rng = np.random.default_rng(407)
    judge, wine = np.indices((8, 15)).reshape(2, -1)
    merit = rng.normal(size=15)[wine] + rng.normal(0, 0.6, 8)[judge] + rng.logistic(size=120)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", shape=2)
        merits, kindness = (
            tau[0] * pm.Normal("wine", shape=15),
            tau[1] * pm.Normal("judge", shape=8),
        )
        cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=ordered)
        grades = np.digitize(merit, [-1.5, 0, 1.5])
        eta = merits[wine] + kindness[judge]
        pm.OrderedLogistic("grade", eta, cuts, compute_p=False, observed=grades)
    return model, None


def bills():
    """Gamma-distributed costs of 100 patients in 12 hospitals."""
    rng = np.random.default_rng(408)
    x, hospital = rng.normal(size=(100, 3)), rng.integers(0, 12, 100)
    cost = rng.gamma(3, np.exp(x @ [0.3, 0, -0.2] + rng.normal(0, 0.3, 12)[hospital]) / 3)
    with pm.Model() as model:
        level = pm.Normal("level") + pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=12)
        mean, shape = (
            pt.exp(level[hospital] + x @ pm.Normal("beta", shape=3)),
            pm.Gamma("k", 2, 0.5),
        )
        pm.Gamma("cost", shape, shape / mean, observed=cost)
    return model, None


def traits():
    """One latent trait behind four scores of 50 people."""
    rng = np.random.default_rng(409)
    scores = rng.normal(np.outer(rng.normal(size=50), [0.9, 0.7, 0.6, 0.5]), 0.7)
    with pm.Model() as model:
        fitted = pm.Normal("trait", shape=50)[:, None] * pm.Gamma("loading", 3, 4, shape=4)
        pm.Normal("score", fitted, pm.Gamma("noise", 4, 5, shape=4), observed=scores)
    return model, None


def genes():
    """A robust regression of 50 outcomes on 25 genes, each with a scale of its own."""
    rng = np.random.default_rng(410)
    x = rng.normal(size=(50, 25))
    y = x[:, :3] @ [1, -0.7, 0.4] + 0.7 * rng.standard_t(5, 50)
    with pm.Model() as model:
        scale = pm.Gamma("tau", 3, 15) * pm.Exponential("local", 1, shape=25)
        beta = pm.Deterministic("beta", scale * pm.Normal("z", shape=25))
        pm.StudentT("y", 5, mu=x @ beta, sigma=pm.Gamma("sigma", 4, 5), observed=y)
    return model, None


BY_QUADRATURE = repairs, districts, stores, metabolism, assay, soil
BY_A_LONG_RUN = ratings, bills, traits, genes
UNSEEN = {build.__name__: build for build in (*BY_QUADRATURE, *BY_A_LONG_RUN)}
