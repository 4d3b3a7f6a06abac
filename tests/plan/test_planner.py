"""Polynomials on the draws serve alone only if they also hold beyond the draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.special

import arviz_cv as azcv
from arviz_cv.store.plan import EASY
from tests.helpers import assert_honest, table_of, trace_of


def decay(noise, lacking=0.0, seed=0):
    """A model, exact draws that may lack its lowest rates, and its means by quadrature."""
    time = np.linspace(0, 12, 25)
    y = 1.5 + 5 * np.exp(-0.22 * time)
    with pm.Model() as model:
        ends, log_rate = pm.Normal("ends", 0, 5, shape=2), pm.Normal("log_rate", -1, 1)
        pm.Normal("y", ends[0] + ends[1] * pt.exp(-pt.exp(log_rate) * time), noise, observed=y)

    def given(at):
        """The log marginal density of the log rate, and the ends' mean and covariance."""
        curve = np.exp(-np.exp(at)[..., None] * time)
        design = np.stack([np.ones_like(curve), curve], axis=-2) / noise
        covariance = np.linalg.inv(design @ design.mT + np.eye(2) / 25)
        pull = design @ y / noise
        mean = (covariance @ pull[..., None])[..., 0]
        logs = (pull * mean).sum(-1) + np.linalg.slogdet(covariance)[1] - (at + 1) ** 2
        return logs / 2, mean, covariance

    grid = np.linspace(-7, 4, 50_001)
    logs, means, _ = given(grid)
    mass = scipy.special.softmax(logs)
    rng = np.random.default_rng(seed)
    at = np.interp(rng.uniform(lacking, 1, (4, 1000)), mass.cumsum() - mass / 2, grid)
    _, mean, covariance = given(at)
    moves = np.linalg.cholesky(covariance) @ rng.normal(size=(4, 1000, 2, 1))
    return model, trace_of(ends=mean + moves[..., 0], log_rate=at), [*mass @ means, mass @ grid]


@pytest.mark.parametrize("seed", [1, 3])
def test_polynomials_that_fail_just_past_the_draws_give_way_to_points(seed):
    model, trace, means = decay(0.7, 5e-4, seed)
    assert_honest(table_of(trace, model), means, gain=1e4)


def test_polynomials_that_hold_past_the_draws_need_no_points():
    model, trace, means = decay(0.05)
    azcv.add_control_variates(trace, model)
    assert EASY in " ".join(str(azcv.explain(trace)).split())
    assert_honest(azcv.summary(trace), means, gain=1e4)
