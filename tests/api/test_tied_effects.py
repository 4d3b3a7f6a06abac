"""Series of effects that are tied together, however they are written, against exact answers."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy

from tests.helpers import assert_honest, table_of, trace_of

LENGTH, RHO = 30, 0.8
RNG = np.random.default_rng(0)
Y = scipy.signal.lfilter([1], [1, -RHO], RNG.normal(size=LENGTH)) + RNG.normal(0, 0.5, LENGTH)
STEPS = np.eye(LENGTH) - RHO * np.eye(LENGTH, k=-1)
LOGS = np.linspace(-2, 2, 2001)


@cache
def normal_series():
    """Exact draws and means of log tau ~ N(0, 0.5²) and of the level, which is seen in noise."""
    values, vectors = np.linalg.eigh(STEPS.T @ STEPS)
    prior, seen = np.exp(2 * LOGS)[:, None] / values, Y @ vectors
    logs = scipy.stats.norm.logpdf(seen, 0, np.sqrt(prior + 0.25)).sum(1) - 2 * LOGS**2
    mass, share = scipy.special.softmax(logs), prior / (prior + 0.25)
    rng = np.random.default_rng(1)
    at = rng.choice(len(LOGS), (4, 250), p=mass)
    level = rng.normal(share[at] * seen, np.sqrt(share[at]) / 2) @ vectors.T
    return LOGS[at], level, np.r_[mass @ LOGS, (mass @ share * seen) @ vectors.T]


def by_a_potential(level, tau):
    steps = pt.concatenate([level[:1], level[1:] - RHO * level[:-1]])
    pm.Potential("tie", pm.logp(pm.Normal.dist(0, tau), steps))
    return level


def by_a_scan(tau):
    steps = tau * pm.Normal("z", shape=LENGTH)
    how = {"sequences": steps, "outputs_info": pt.zeros(()), "return_updates": False}
    return pm.Deterministic("level", pytensor.scan(lambda e, x: RHO * x + e, **how))


class Identity(pt.Op):
    itypes = otypes = (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()

    def pullback(self, inputs, outputs, gradients):
        return gradients

    L_op = pullback


def autoregression(tau):
    return pm.AR("level", [RHO], tau, init_dist=pm.Normal.dist(0, tau), shape=LENGTH)


FORMS = {
    "AR": autoregression,
    "flat": lambda tau: by_a_potential(pm.Flat("level", shape=LENGTH), tau),
    "bounded": lambda tau: by_a_potential(pm.Uniform("level", -30, 30, shape=LENGTH), tau),
    "scan": by_a_scan,
    "custom operation": lambda tau: Identity()(autoregression(tau)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_normal_series_is_integrated_out(form):
    with pm.Model() as model:
        pm.Normal("y", FORMS[form](pt.exp(pm.Normal("log_tau", 0, 0.5))), 0.5, observed=Y)
    log_tau, level, exact = normal_series()
    more = {"z": level @ STEPS.T / np.exp(log_tau)[..., None]} if form == "scan" else {}
    trace = trace_of(log_tau=log_tau, level=level, **more)
    table = table_of(trace, model, var_names=["log_tau", "level"])
    assert table["basis"].str.startswith("importance sample").all()
    assert_honest(table, exact, gain=1000)


def test_a_volatility_against_a_filter_on_a_grid():
    rng, grid, logs = np.random.default_rng(2), np.arange(-5, 5, 0.04), np.arange(-2.6, 1, 0.04)
    y = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.4, 20))))
    with pm.Model() as model:
        tau = pm.LogNormal("tau", -1, 0.3)
        level = pm.GaussianRandomWalk("level", 0, tau, init_dist=pm.Normal.dist(), shape=len(y))
        pm.Normal("y", 0, pt.exp(level), observed=y)

    moves = scipy.stats.norm.pdf(grid, grid[:, None], np.exp(logs)[:, None, None])
    seen = scipy.stats.norm.pdf(y[:, None], 0, np.exp(grid))
    filtered = [np.outer(scipy.stats.norm.pdf(logs, -1, 0.3), scipy.stats.norm.pdf(grid) * seen[0])]
    for each in seen[1:]:
        filtered.append(np.einsum("tg,tgh->th", filtered[-1], moves) * each)
    last = filtered[-1] / filtered[-1].sum()
    at, cell = np.divmod(rng.choice(last.size, 1000, p=last.ravel()), len(grid))
    path = [cell]
    for before in filtered[-2::-1]:
        chances = (before[at] * moves[at, path[-1]]).cumsum(1)
        path.append((chances < rng.random((1000, 1)) * chances[:, -1:]).sum(1))
    level = grid[path[::-1]].T + rng.uniform(-0.02, 0.02, (1000, len(y)))
    trace = trace_of(tau=np.exp(logs[at]).reshape(4, -1), level=level.reshape(4, 250, -1))
    table = table_of(trace, model).iloc[[0, -1]]
    assert_honest(table, [last.sum(1) @ np.exp(logs), last.sum(0) @ grid], gain=30)
