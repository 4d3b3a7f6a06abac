"""Traces with known answers, and the check that estimates lie within their errors of those."""

import warnings
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytest
import scipy
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import group, new_trace, with_groups
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.gradient_group import stored_gradients
from arviz_cv.store.learned import Scored

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
SHAPES = np.array([3.0, 5.0])


def dataset(**arrays):
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(np.ndim(a) - 2))), a)
        for name, a in arrays.items()
    }
    data = xr.Dataset(variables)
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})


def trace_of(**arrays):
    return new_trace({"posterior": dataset(**arrays)})


def scored(position, gradient, **arrays):
    """A trace with gradients. Its posterior holds ``arrays``, or else the position as x."""
    trace = trace_of(**(arrays or {"x": position}))
    return azcv.add_gradients(trace, position=position, gradient=gradient, progressbar=False)


def changed(trace, name="posterior", how=None):
    """A copy in which a function was applied to one group; with none, the group is removed."""
    return with_groups(trace, {name: how and how(group(trace, name))}, inplace=False)


def ar1(rho, shape, seed=0):
    """Stationary chains (chain, draw, ...) whose draws are standard normal."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], noise, axis=1)


def normal_trace(dimension=2, chains=4, draws=500, rho=0.0, seed=0):
    x = ar1(rho, (chains, draws, dimension), seed)
    return scored(x, -x)


def gamma_draws(chains=4, draws=500, rho=0.0, seed=0, shapes=SHAPES):
    """Logs of gamma variables, with their score."""
    normal = ar1(rho, (chains, draws, len(shapes)), seed)
    x = np.log(scipy.special.gammaincinv(shapes, scipy.special.ndtr(normal)))
    return x, shapes - np.exp(x)


def gamma_trace(**how):
    return scored(*gamma_draws(**how))


GAMMA_MEAN, GAMMA_SD = scipy.special.digamma(SHAPES), np.sqrt(scipy.special.polygamma(1, SHAPES))


def on_grid(logp, low, high, shape=(4, 1000), seed=0):
    """Independent draws from a density on a line, with its mean and sd by quadrature."""
    edges = np.linspace(low, high, 2_000_001)
    x = (edges[1:] + edges[:-1]) / 2
    with np.errstate(divide="ignore"):
        values = logp(x)
    mass = scipy.special.softmax(values)
    draws = np.interp(np.random.default_rng(seed).random(shape), np.r_[0, mass.cumsum()], edges)
    mean = mass @ x
    return draws, mean, np.sqrt(mass @ (x - mean) ** 2)


def shortest(law, probability):
    """The interval, from the quantile function ``law.ppf``."""

    def width(below):
        return law.ppf(below + probability) - law.ppf(below)

    best = scipy.optimize.minimize_scalar(
        width, bounds=(0, 1 - probability), options={"xatol": 1e-12}
    ).x
    return law.ppf([best, best + probability])


def minibatch():
    pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(np.zeros(50), batch_size=5), total_size=50)


def sample(model, draws=500, **options):
    with model, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return pm.sample(draws, **({"tune": 400, "chains": 4} | QUIET | options))


def table_of(trace, model=None, **options):
    result = azcv.add_control_variates(trace, model, inplace=False, progressbar=False, **options)
    chosen = {k: v for k, v in options.items() if k in ("var_names", "coords")}
    return azcv.summary(result, round_to="none", **chosen)


def entry(result, name):
    return result.sel(summary=name).values


def assert_honest(table, mean, sd=None, gain=0.0):
    """Within four reported errors of the truth, with at least some variance reduction.

    Reported gains stop at a million, so a larger one is held against the true error.
    """
    for name, truth in (("mean", mean), ("sd", sd)):
        if truth is not None:
            assert np.all(np.abs(table[name] - truth) <= 4 * table[f"mcse_{name}"]), (table, truth)
    assert np.all(table["vrf"] >= np.minimum(gain, 1e6)), table
    if np.max(gain) > 1e6:
        assert np.all(np.abs(table["mean"] - mean) <= 4 * table["plain_mcse_mean"] / np.sqrt(gain))


@contextmanager
def one_warning(match):
    with pytest.warns(azcv.ControlVariateWarning, match=match) as caught:
        yield
    assert sum(w.category is azcv.ControlVariateWarning for w in caught) == 1


def refused(match):
    return pytest.raises(azcv.ControlVariateError, match=match)


def names_of(trace):
    return set(trace.children if isinstance(trace, xr.DataTree) else trace.groups())


def learned_of(trace):
    posterior = posterior_of(trace)
    return Scored.stored(trace, stored_gradients(trace, posterior), posterior).learned
