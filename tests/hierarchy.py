"""Hierarchical normal models whose posteriors are known by quadrature, with exact draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

import arviz_cv as azcv
from tests.helpers import trace_of

GRID = np.linspace(-25, 4, 5801)


@dataclass(frozen=True)
class Groups:
    """y ~ N(theta, noise), theta ~ N(mu, tau), mu ~ N(0, 5), and tau is half normal with sd 3.

    A position is [log tau, mu, theta], or with ``centred=False`` has (theta - mu) / tau for theta.
    """

    count: int = 8
    centred: bool = True

    @cached_property
    def data(self):
        rng = np.random.default_rng(1)
        noise = rng.uniform(2, 4, self.count)
        return rng.normal(1, np.hypot(noise, 1.5)), noise

    def given(self, t):
        """The log marginal density of log tau, and the mean and variance of mu given it."""
        y, noise = self.data
        variance = noise**2 + np.exp(2 * t)[..., None]
        precision, weighted = (1 / variance).sum(-1) + 1 / 25, (y / variance).sum(-1)
        fit = (y**2 / variance + np.log(variance)).sum(-1) - weighted**2 / precision
        return (
            t - np.exp(2 * t) / 18 - (fit + np.log(precision)) / 2,
            weighted / precision,
            1 / precision,
        )

    @cached_property
    def mass(self):
        return scipy.special.softmax(self.given(GRID)[0])

    @cached_property
    def normals(self):
        """For tau, mu and each theta, the mean and variance at each point of the grid."""
        (y, noise), (_, mean, variance) = self.data, self.given(GRID)
        shrink = noise[:, None] ** 2 / (noise[:, None] ** 2 + np.exp(2 * GRID))
        means = shrink * mean + (1 - shrink) * y[:, None]
        variances = shrink * np.exp(2 * GRID) + shrink**2 * variance
        return np.vstack([np.exp(GRID), mean, means]), np.vstack([0 * GRID, variance, variances])

    @property
    def moments(self):
        means, variances = self.normals
        mean = means @ self.mass
        return mean, np.sqrt((means**2 + variances) @ self.mass - mean**2)

    def chance(self, entry, value):
        """That an entry is at most a value."""
        if entry == 0:
            density = scipy.interpolate.CubicSpline(GRID, self.mass)
            return density.integrate(-25, np.log(value)) / density.integrate(-25, 4)
        mean, variance = (part[entry] for part in self.normals)
        return scipy.special.ndtr((value - mean) / np.sqrt(variance)) @ self.mass

    def gradient(self, x):
        (y, noise), tau, mu, z = self.data, np.exp(x[0]), x[1], x[2:]
        if self.centred:
            pull = (z - mu) / tau**2
            own = [pull @ (z - mu) - self.count, pull.sum()], (y - z) / noise**2 - pull
        else:
            pull = (y - mu - tau * z) / noise**2
            own = [tau * pull @ z, pull.sum()], tau * pull - z
        return np.r_[own[0][0] + 1 - tau**2 / 9, own[0][1] - mu / 25, own[1]]

    def draws(self, shape=(4, 500), seed=0, missed=0.0):
        """Positions, and the posterior's variables. ``missed`` is mass left out at small tau."""
        rng, (y, noise) = np.random.default_rng(seed), self.data
        t = np.interp(rng.uniform(missed, 1, shape), self.mass.cumsum() - self.mass / 2, GRID)
        _, mean, variance = self.given(t)
        tau, mu = np.exp(t)[..., None], rng.normal(mean, np.sqrt(variance))[..., None]
        shrink = noise**2 / (noise**2 + tau**2)
        theta = rng.normal(shrink * mu + (1 - shrink) * y, tau * np.sqrt(shrink))
        x = np.concatenate([t[..., None], mu, theta if self.centred else (theta - mu) / tau], -1)
        return x, {"tau": tau[..., 0], "mu": mu[..., 0], "theta": theta}

    def trace(self, **how):
        x, variables = self.draws(**how)
        trace = trace_of(**variables)
        return azcv.add_gradients(trace, position=x, gradient=self.gradient, progressbar=False)
