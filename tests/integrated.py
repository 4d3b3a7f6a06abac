"""PyMC models for the lattice and the weighted points, with exact draws and answers."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy

from arviz_cv.conditional.choice import Known, Variable, conditionals
from arviz_cv.model.batched.graphs import density_terms, expressions
from arviz_cv.model.batched.joint import BatchedJoint, BatchedQuantities
from tests.helpers import trace_of
from tests.hierarchy import Groups

CENTRED = Groups()
COUNTS = np.array([0, 1, 3, 12, 7, 0, 5, 16, 2, 8, 4, 1])


@cache
def centred_model():
    """That of `Groups`, with deterministics of one effect, of several, and of the scale."""
    y, noise = CENTRED.data
    with pm.Model() as model:
        tau, mu = pm.HalfNormal("tau", 3), pm.Normal("mu", 0, 5)
        theta = pm.Normal("theta", mu, tau, shape=8)
        pm.Deterministic("rate", pm.math.exp(theta[0] / 4))
        pm.Deterministic("total", theta.sum())
        pm.Deterministic("pooling", 9 / (9 + tau**2))
        pm.Normal("y", theta, noise, observed=y)
    return model


def centred_trace(**how):
    draws = CENTRED.draws(**how)[1]
    theta, tau = draws["theta"], draws["tau"]
    derived = {"rate": np.exp(theta[..., 0] / 4), "total": theta.sum(-1)}
    return trace_of(**draws, **derived, pooling=9 / (9 + tau**2))


class Counts(NamedTuple):
    """Poisson counts with Student t effects about 1, on a grid of log tau and of each effect."""

    model: pm.Model
    logs: np.ndarray
    mass: np.ndarray
    log_evidence: float
    grid: np.ndarray
    """Of (effect - 1) / tau."""
    given: np.ndarray
    """(log tau, group, grid): the conditional masses."""

    def mean(self, function):
        """Of a function of each effect."""
        values = function(1 + np.exp(self.logs)[:, None] * self.grid)
        return np.einsum("t,tgz,tz->g", self.mass, self.given, values)

    def trace(self, seed=0, shape=(4, 400)):
        """Draws that are exact but for the grid's spacing."""
        rng = np.random.default_rng(seed)
        at = rng.choice(len(self.logs), shape, p=self.mass)
        tau = np.exp(self.logs[at] + rng.uniform(-0.025, 0.025, shape))
        cells = (self.given.cumsum(2)[at] < rng.random((*shape, len(COUNTS), 1))).sum(-1)
        z = np.interp(cells + rng.uniform(-0.5, 0.5, cells.shape), range(len(self.grid)), self.grid)
        effect = 1 + tau[..., None] * z
        return trace_of(
            tau=tau, effect=effect, rate=np.exp(effect), gap=effect[..., 3] - effect[..., 0]
        )


@cache
def counts():
    with pm.Model() as model:
        tau = pm.Gamma("tau", 4, 4)
        effect = pm.StudentT("effect", nu=8, mu=1, sigma=tau, shape=len(COUNTS))
        pm.Deterministic("gap", effect[3] - effect[0])
        pm.Poisson("y", pm.Deterministic("rate", pm.math.exp(effect)), observed=COUNTS)
    logs, u = np.arange(-3, 2, 0.05), np.linspace(-4.5, 4.5, 601)
    grid, widths = 2 * np.sinh(u), 2 * np.cosh(u) * (u[1] - u[0])
    effect = np.minimum(1 + np.exp(logs)[:, None, None] * grid, 30)
    each = np.exp(COUNTS[:, None] * effect - np.exp(effect)) / scipy.special.factorial(
        COUNTS[:, None]
    )
    each *= scipy.stats.t.pdf(grid, 8) * widths
    mass = each.sum(2).prod(1) * scipy.stats.gamma.pdf(np.exp(logs), 4, scale=1 / 4) * np.exp(logs)
    given = each / each.sum(2, keepdims=True)
    return Counts(model, logs, mass / mass.sum(), np.log(0.05 * mass.sum()), grid, given)


def batched(model, derived=()):
    """The model's density and its targets, with nothing compiled."""
    point = [np.asarray(value) for value in model.initial_point(0).values()]

    def checked(x):
        values, gradient = joint.terms(x.T)
        return values.sum(0), gradient.T

    joint = BatchedJoint(density_terms(model), point, checked)
    return joint, BatchedQuantities(expressions(model, [*model.free_RVs, *derived]), point), point


def choices(model, x=None):
    """The rules for a model, from points (coordinate, point) that stand in for its draws."""
    joint, quantities, point = batched(model, model.deterministics)
    edges = np.cumsum([0, *(value.size for value in point)])
    x = np.random.default_rng(0).normal(0, 0.3, (edges[-1], 200)) if x is None else x
    variables = [
        Variable(np.arange(*edges[i : i + 2]), model.rvs_to_transforms[rv] is not None)
        for i, rv in enumerate(model.free_RVs)
    ]
    return conditionals(Known(joint, quantities, x, joint.gradient(x)), variables)
