"""Walls and jumps. Draws are exact, and the truth comes from quadrature or a closed form."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from arviz_cv.checks.lines import Line
from arviz_cv.model import switches
from arviz_cv.sample.target import Target
from tests.helpers import ar1, assert_honest, on_grid, one_warning, table_of, trace_of

DATA = np.array([0.4, 1.1, 1.9, 2.0, 1.3])
TIMES, LEVELS = np.arange(6.0), np.array([0.1, -0.3, 0.2, 0.9, 1.2, 0.8])


def normal_with(term):
    return lambda: pm.Potential("term", term(pm.Normal("x")))


def switchpoint():
    x = pm.Uniform("x", 0, 5)
    pm.Normal("y", pt.switch(x < TIMES, 1.0, 0.0), 0.6, observed=LEVELS)


CASES = {
    "switch": (normal_with(lambda x: pt.switch(x < -2.5, -np.inf, 0)), stats.norm.logpdf, -2.5, 9),
    "log of a condition": (normal_with(lambda x: pt.log(x < 1)), stats.norm.logpdf, -9, 1),
    "far in a tail": (
        normal_with(lambda x: pt.switch(x > 5, -np.inf, 0)),
        stats.norm.logpdf,
        -9,
        5,
    ),
    "small jump": (
        normal_with(lambda x: 0.001 * (x > 0.5)),
        lambda x: -x * x / 2 + 0.001 * (x > 0.5),
        -9,
        9,
    ),
    "staircase": (
        normal_with(lambda x: 0.2 * pt.floor(x)),
        lambda x: -x * x / 2 + 0.2 * np.floor(x),
        -9,
        9,
    ),
    "no transform": (lambda: pm.HalfNormal("x", default_transform=None), stats.norm.logpdf, 0, 9),
    "observed uniform": (
        lambda: pm.Uniform("y", 0, pm.Exponential("x", 1, initval=3), observed=DATA),
        lambda x: -x - 5 * np.log(x),
        2,
        30,
    ),
    "observed Pareto": (
        lambda: pm.Pareto("y", 2, pm.Exponential("x", 1, initval=0.1), observed=DATA),
        lambda x: -x + 10 * np.log(x),
        0,
        0.4,
    ),
    "switchpoint": (
        switchpoint,
        lambda x: -(((x[:, None] < TIMES) - LEVELS) ** 2).sum(1) / 0.72,
        0,
        5,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_wall_or_jump_gives_the_plain_estimate(name):
    build, logp, low, high = CASES[name]
    draws, mean, sd = on_grid(logp, low, high)
    with pm.Model(), one_warning("wall or jump in x"):
        build()
        table = table_of(trace_of(x=draws))
    assert_honest(table, mean, sd)
    assert "wall or jump" in table.loc["x", "note"]


def test_a_slanted_wall_spares_the_other_coordinates():
    x = ar1(0, (4, 1000, 3))
    x[..., :2] *= np.sign(x[..., :2].sum(2, keepdims=True))
    with pm.Model(), one_warning("wall or jump"):
        v = pm.Normal("x", shape=3)
        pm.Potential("wall", pt.switch(v[0] + v[1] > 0, 0, -np.inf))
        table = table_of(trace_of(x=x))
    assert_honest(table, [np.pi**-0.5, np.pi**-0.5, 0], gain=[1, 1, 1e6])


def test_a_wall_that_no_mass_reaches_is_no_alarm():
    with pm.Model():
        pm.Potential("wall", pt.switch(pm.Normal("x") > -12, 0, -np.inf))
        assert_honest(table_of(trace_of(x=ar1(0, (4, 500)))), 0, 1, gain=1e8)


def test_a_circular_variable_is_left_alone():
    angle, rest = np.random.default_rng(0).vonmises(2.5, 1, (4, 500)), ar1(0, (4, 500))
    _, mean, sd = on_grid(lambda x: np.cos(x - 2.5), -np.pi, np.pi)
    with pm.Model(), one_warning("angle is circular"):
        pm.VonMises("angle", 2.5, 1)
        pm.Normal("rest")
        table = table_of(trace_of(angle=angle, rest=rest))
    assert_honest(table, [mean, 0], [sd, 1], gain=[1, 1e6])


def test_smooth_branches_in_pymcs_own_densities_are_no_alarm():
    counts = np.array([0, 3, 1, 7])

    def logp(x):
        return (
            stats.norm.logpdf(x)
            + stats.nbinom.logpmf(counts[:, None], 2, 2 / (2 + np.exp(x))).sum(0)
            + special.log_ndtr(x - 1)
            + np.log(special.expit(x))
        )

    draws, mean, sd = on_grid(logp, -6, 7)
    with pm.Model():
        x = pm.Normal("x")
        pm.NegativeBinomial("counts", mu=pt.exp(x), alpha=2, observed=counts)
        pm.Censored("censored", pm.Normal.dist(x), lower=None, upper=1.0, observed=1.0)
        pm.Bernoulli("coin", p=pm.math.invlogit(x), observed=1)
        assert_honest(table_of(trace_of(x=draws)), mean, sd, gain=1000)


def step_draws(size=0.15):
    return on_grid(lambda x: -x * x / 2 + size * (x > 0), -9, 9)


def test_a_jump_whose_margin_cannot_be_evaluated_is_found_by_scanning(monkeypatch):
    def fail(*args):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(switches, "Interpreted", fail)
    (draws, mean, sd), rest = step_draws(), ar1(0, (4, 1000, 60))
    with pm.Model(), one_warning("wall or jump"):
        total = 1e-9 * pm.Normal("rest", shape=60).sum() + pm.Normal("x")
        pm.Potential("jump", pt.switch(total > 0, 0.15, 0))
        assert_honest(table_of(trace_of(x=draws, rest=rest), var_names="x"), mean, sd)


@pytest.mark.skipif(not hasattr(pytensor, "wrap_jax"), reason="older PyTensor")
@pytest.mark.parametrize("size", [0.15, 0])
def test_a_wrapped_jax_function_is_scanned(size):
    jnp = pytest.importorskip("jax.numpy")
    draws, mean, sd = step_draws(size)
    with pm.Model(), one_warning("wall or jump") if size else nullcontext():
        step = pytensor.wrap_jax(lambda v: jnp.where(v > 0, size, 0.0) + 0 * v)
        pm.Potential("jump", step(pm.Normal("x")))
        assert_honest(table_of(trace_of(x=draws)), mean, sd, gain=1 if size else 1e6)


class Unnoticed(pt.Op):
    """The identity, with a gradient of zero."""

    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(inputs[0])

    def grad(self, inputs, pulls):
        return [0 * pulls[0]]


def test_a_gradient_that_leaves_out_a_term():
    with pm.Model(), one_warning("gradient is not that of its log density"):
        pm.Potential("tilt", 0.01 * Unnoticed()(pm.Normal("x")))
        assert_honest(table_of(trace_of(x=0.01 + ar1(0, (4, 500)))), 0.01, 1)


@pytest.mark.parametrize("how", ["observed", "observe", "do", "data"])
def test_a_bound_that_depends_on_data_is_no_wall(how):
    with pm.Model() as model:
        top = (
            pm.Data("top", 4.0)
            if how == "data"
            else pm.Gamma("top", 40, 10, observed=4.0 if how == "observed" else None)
        )
        pm.Uniform("x", -top / 2, pm.Deterministic("twice", 2 * top))
    if how in ("observe", "do"):
        model = getattr(pm, how)(model, {"top": 4.0})
    x = np.random.default_rng(0).uniform(-2, 8, (4, 500))
    assert_honest(table_of(trace_of(x=x), model), 3, 10 / 12**0.5, gain=100)


def test_a_density_that_overflows_far_out_leaves_no_bias():
    def function(x):
        return -(x[:, 0] ** 2) / 2 - np.where(x[:, 0] > 8.5, 1.5e308, 0), -x

    density = SimpleNamespace(target=lambda held: Target(function, 1e-16), dtype="float64")
    line = Line(density, np.zeros(1), np.ones(1), {})
    assert line.scan() < 1e-10
