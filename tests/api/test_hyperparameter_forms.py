"""Scales that are not the exp of their coordinate, and functions of them, against quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import scipy
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import assert_honest, entry, table_of, trace_of
from tests.hierarchy import Groups

GROUPS, HYPERPARAMETER = Groups(centred=False), np.linspace(-30, 30, 60_001)


@dataclass
class Form:
    """The same groups, with log tau and the log prior as functions of another hyperparameter."""

    log_tau: Callable
    log_prior: Callable

    @cached_property
    def mass(self):
        t = self.log_tau(HYPERPARAMETER)
        likelihood = GROUPS.given(t)[0] - t + np.exp(2 * t) / 18
        return scipy.special.softmax(likelihood + self.log_prior(HYPERPARAMETER))

    def given(self, hyper):
        """tau, the mean and variance of mu, and z = slope (y - mu) + noise of some variance."""
        t, noise = self.log_tau(hyper), GROUPS.data[1]
        tau = np.exp(t)[..., None]
        total = tau**2 + noise**2
        return (
            tau,
            *(part[..., None] for part in GROUPS.given(t)[1:]),
            tau / total,
            noise**2 / total,
        )

    @property
    def moments(self):
        tau, mean, variance, slope, left = self.given(HYPERPARAMETER)
        means = np.c_[tau, mean, slope * (GROUPS.data[0] - mean)]
        squares = means**2 + np.c_[0 * tau, variance, left + slope**2 * variance]
        return self.mass @ means, np.sqrt(self.mass @ squares - (self.mass @ means) ** 2)

    def gradient(self, x):
        t, prior = self.log_tau(x[0] + 1e-30j), self.log_prior(x[0] + 1e-30j)
        score = GROUPS.gradient(np.r_[t.real, x[1:]])
        score[0] = ((score[0] - 1 + np.exp(2 * t.real) / 9) * t.imag + prior.imag) * 1e30
        return score

    def trace(self, seed, shape=(4, 500)):
        rng = np.random.default_rng(seed)
        hyper = np.interp(rng.random(shape), self.mass.cumsum() - self.mass / 2, HYPERPARAMETER)
        tau, mean, variance, slope, left = self.given(hyper)
        mu = rng.normal(mean, np.sqrt(variance))
        z = rng.normal(slope * (GROUPS.data[0] - mu), np.sqrt(left))
        trace, x = trace_of(tau=tau[..., 0], mu=mu[..., 0], z=z), np.dstack([hyper, mu, z])
        return azcv.add_gradients(trace, position=x, gradient=self.gradient, progressbar=False)


def log_share(hyper):
    return -np.log(1 + np.exp(-hyper))


FORMS = {
    "uniform": Form(lambda s: np.log(2) + log_share(s), lambda s: log_share(s) + log_share(-s)),
    "wide": Form(lambda s: np.log(25) + log_share(s), lambda s: log_share(s) + log_share(-s)),
    "deep": Form(lambda s: s, lambda s: 0.6 * s - np.exp(s) / 2),
    "variance": Form(lambda s: s / 2, lambda s: s - np.exp(s) / 9),
    "share": Form(lambda s: np.log(4) + log_share(s) / 2, lambda s: log_share(s) + log_share(-s)),
    "precision": Form(lambda s: -s / 2, lambda s: 2 * s - 2 * np.exp(s)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FORMS)
def test_a_prior_on_a_bounded_scale_a_variance_or_a_precision(name, seed):
    table = table_of(FORMS[name].trace(seed))
    assert_honest(table, *FORMS[name].moments, gain=1e5)
    assert_honest(table.iloc[1:], FORMS[name].moments[0][1:], gain=1e7)


def test_functions_of_a_hub_hold_beyond_the_draws():
    """The first two have a formula that is recognised, and the others only an interpolant."""
    functions = {
        "share": lambda tau: tau**2 / (tau**2 + 9),
        "power": lambda tau: tau**3,
        "total": lambda tau: np.hypot(tau, 3),
        "soft": np.log1p,
    }
    exact = [f(GROUPS.normals[0][0]) @ GROUPS.mass for f in functions.values()]
    errors, gains = [], []
    for seed in range(10):
        trace = GROUPS.trace(seed=seed, shape=(4, 250))
        tau = group(trace, "posterior")["tau"]
        values = xr.Dataset({name: f(tau) for name, f in functions.items()})
        found = azcv.expectation(trace, values).to_dataarray()
        errors.append(np.abs(entry(found, "mean") - exact) / entry(found, "mcse_mean"))
        gains.append(entry(found, "vrf"))
    assert np.max(errors) < 4
    assert (np.median(gains, axis=0) >= [1e6, 1e5, 300, 300]).all()
