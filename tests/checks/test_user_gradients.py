"""Gradients of the user's own that are taken on another scale, or that end at a wall."""

import numpy as np
import pytest
import scipy

import arviz_cv as azcv
from arviz_cv.store.container import with_groups
from tests.helpers import ar1, assert_honest, dataset, one_warning, scored, table_of, trace_of

PRECISION = np.array([[1.0, 0.6], [0.6, 1.0]])


def lognormal(sd, dimension):
    """Logs, their log density, and its gradient with respect to them as a function of exp."""
    precision = PRECISION[:dimension, :dimension] / sd**2
    logs = ar1(0, (4, 1000, dimension)) @ np.linalg.inv(np.linalg.cholesky(precision))
    return logs, -(logs @ precision * logs).sum(-1) / 2, lambda x: -np.log(x) @ precision


def with_function(position, gradient, lp=None, **variables):
    trace = trace_of(**(variables or {"x": position}))
    if lp is not None:
        with_groups(trace, {"sample_stats": dataset(lp=lp)}, inplace=True)
    return azcv.add_gradients(trace, position=position, gradient=gradient, progressbar=False)


@pytest.mark.parametrize("sd", [0.15, 0.3])
def test_arrays_show_another_scale_by_their_shape(sd):
    logs, _, gradient = lognormal(sd, 1)
    with one_warning("Stein's identity fails"):
        assert_honest(table_of(scored(np.exp(logs), gradient(np.exp(logs)))), np.exp(sd**2 / 2))


def test_a_function_shows_it_on_a_narrow_posterior_by_its_curl():
    logs, _, gradient = lognormal(0.01, 2)
    with one_warning("not the gradient of any density"):
        assert (table_of(with_function(np.exp(logs), gradient))["basis"] == "none").all()


def test_or_by_the_recorded_log_density():
    logs, lp, gradient = lognormal(0.02, 1)
    with one_warning("does not add up to the recorded"):
        assert (table_of(with_function(np.exp(logs), gradient, lp))["basis"] == "none").all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_log_density_that_the_sampler_recorded_on_another_scale_is_no_alarm(sign):
    logs, lp, gradient = lognormal(0.05, 2)
    trace = with_function(np.exp(logs), lambda x: (gradient(x) - 1) / x, sign * lp)
    exact = np.exp(np.diag(np.linalg.inv(PRECISION)) * 0.05**2 / 2)
    assert_honest(table_of(trace), exact, gain=1e4)


def cut_normal(edge):
    x = ar1(0, (4, 1000, 2))
    x[..., 1] = scipy.stats.truncnorm(edge, np.inf).ppf(scipy.special.ndtr(x[..., 1]))
    return x, [0, scipy.stats.truncnorm(edge, np.inf).mean()]


@pytest.mark.parametrize("outside", [lambda: 1 / 0, lambda: [np.nan] * 2, lambda: [0.0, 0.0]])
@pytest.mark.parametrize("edge", [-2.5, -4.5])
def test_a_function_that_ends_is_a_wall(edge, outside):
    x, mean = cut_normal(edge)
    with one_warning(r"wall or jump in position\[1\]"):
        table = table_of(with_function(x, lambda p: -p if p[1] > edge else outside()))
    assert_honest(table, mean)


def test_a_wall_that_the_function_ignores_shows_as_missed_mass():
    x, mean = cut_normal(-2.2)
    with one_warning(r"missed about 1.*x\[1\] below.*wall"):
        assert_honest(table_of(with_function(x, lambda p: -p)), mean)


def test_a_density_that_fades_at_its_bound_keeps_its_gain():
    x = np.random.default_rng(0).gamma(12, size=(4, 1000, 1))
    assert_honest(table_of(with_function(x, lambda p: 11 / p - 1)), 12, gain=1e4)
