"""PyMC models for real NUTS to sample, whose exact answers come from quadrature."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import optimize, special
from scipy.interpolate import make_interp_spline

PROBABILITIES = (0.05, 0.5, 0.95)


class Exact(NamedTuple):
    """A model, and for the entries of some of its variables their exact laws."""

    model: pm.Model
    names: list[str]
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray


def normal_mixture(weights, means, variances):
    """The mean, sd and quantiles of one entry."""
    mean = weights @ means
    sd = np.sqrt(weights @ (means**2 + variances) - mean**2)

    def miss(value, chance):
        return weights @ special.ndtr((value - means) / np.sqrt(variances)) - chance

    ends = mean - 9 * sd, mean + 9 * sd
    return mean, sd, *(optimize.brentq(miss, *ends, (p,), xtol=1e-13) for p in PROBABILITIES)


def scale_law(grid, weights):
    """The same for a scale, from the masses on an even grid of its log."""
    mean, below = weights @ np.exp(grid), make_interp_spline(grid, weights, 7).antiderivative()
    logs = [
        optimize.brentq(
            lambda t, p=p: below(t) - p * below(grid[-1]), grid[0], grid[-1], xtol=1e-13
        )
        for p in PROBABILITIES
    ]
    return mean, np.sqrt(weights @ np.exp(2 * grid) - mean**2), *np.exp(logs)


PRIORS = {  # a scale tau, and the log density of t = log tau
    "half normal": (lambda n: pm.HalfNormal("tau", 2, shape=n), lambda t: t - np.exp(2 * t) / 8),
    "uniform": (lambda n: pm.Uniform("tau", 0, 100, shape=n), lambda t: t),
    "precision": (
        lambda n: pm.Deterministic("tau", pm.Gamma("precision", 1e-3, 1e-3, shape=n) ** -0.5),
        lambda t: -2e-3 * t - 1e-3 * np.exp(-2 * t),
    ),
    "variance": (
        lambda n: pm.Deterministic("tau", pm.Exponential("variance", 1, shape=n) ** 0.5),
        lambda t: 2 * t - np.exp(2 * t),
    ),
}


def hierarchy(centred, noise, spreads, prior="half normal", count=10, size=4):
    """Groups with varying intercepts, and with a second of ``spreads`` varying slopes too."""
    rng, terms = np.random.default_rng(7), len(spreads)
    x = np.stack([np.ones((count, size)), rng.normal(size=(count, size))][:terms], axis=-1)
    y = np.einsum("gnt,gt->gn", x, rng.normal(1, spreads, (count, terms)))
    y += rng.normal(0, noise, y.shape)
    scale, log_prior = PRIORS[prior]
    with pm.Model() as model:
        tau, mu = scale(terms), pm.Normal("mu", 0, 3, shape=terms)
        if centred:
            effect = pm.Normal("effect", mu, tau, shape=(count, terms))
        else:
            effect = pm.Deterministic("effect", mu + tau * pm.Normal("z", shape=(count, terms)))
        pm.Normal("y", (x * effect[:, None]).sum(-1), noise, observed=y)

    # Given tau, all is linear in standard normals: mu / 3, and each group's z.
    grid, logs, means, variances = np.arange(-24, 3 if terms > 1 else 4.6, 0.1), [], [], []
    design = np.einsum("gnt,gh->gnht", x, np.eye(count)).reshape(count * size, -1) / noise
    for t in product(grid, repeat=terms):
        effects = np.c_[3 * np.tile(np.eye(terms), (count, 1)), np.diag(np.tile(np.exp(t), count))]
        linear, reported = design @ effects, np.r_[3 * np.eye(terms, effects.shape[1]), effects]
        precision, pull = linear.T @ linear + np.eye(linear.shape[1]), linear.T @ y.ravel() / noise
        covariance = np.linalg.inv(precision)
        fit = (pull @ covariance @ pull - np.linalg.slogdet(precision)[1]) / 2
        logs.append(log_prior(np.array(t)).sum() + fit)
        means.append(reported @ covariance @ pull)
        variances.append((reported @ covariance * reported).sum(1))
    weights = special.softmax(logs)
    joint = weights.reshape((len(grid),) * terms)
    laws = [
        scale_law(grid, np.moveaxis(joint, i, 0).reshape(len(grid), -1).sum(1))
        for i in range(terms)
    ]
    laws += map(partial(normal_mixture, weights), np.transpose(means), np.transpose(variances))
    mean, sd, *quantiles = np.transpose(laws)
    return Exact(model, ["tau", "mu", "effect"], mean, sd, np.array(quantiles))


def far_mode():
    weights, centres, sds = np.array([[0.998, 0.002], [0, 7], [1, 0.6]])
    with pm.Model() as model:
        pm.NormalMixture("x", weights, centres, sds)
        pm.Normal("other", 1, 2)
    laws = normal_mixture(weights, centres, sds**2), normal_mixture(*np.array([[1.0], [1], [4]]))
    mean, sd, *quantiles = np.transpose(laws)
    return Exact(model, ["x", "other"], mean, sd, np.array(quantiles))


SAMPLED: dict[str, Callable[[], Exact]] = {
    "centred, weak data": partial(hierarchy, True, 3.0, [0.8]),
    "non-centred, weak data": partial(hierarchy, False, 3.0, [0.8]),
    "centred, strong data": partial(hierarchy, True, 0.6, [1.0]),
    "non-centred, strong data": partial(hierarchy, False, 0.6, [1.0]),
    "centred slopes, weak data": partial(hierarchy, True, 1.0, [1.0, 0.3]),
    "centred, uniform on the scale": partial(hierarchy, True, 2.0, [0.8], "uniform"),
    "centred, gamma on the precision": partial(hierarchy, True, 2.0, [0.8], "precision"),
    "non-centred, gamma on the precision": partial(hierarchy, False, 2.0, [0.8], "precision"),
    "centred, exponential on the variance": partial(hierarchy, True, 2.0, [0.8], "variance"),
    "a far mode of 0.2%": far_mode,
}
