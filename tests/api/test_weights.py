import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from tests.helpers import (
    GAMMA_MEAN,
    GAMMA_SD,
    SHAPES,
    ar1,
    assert_honest,
    entry,
    names_of,
    normal_trace,
    one_warning,
    refused,
    scored,
    table_of,
    trace_of,
)


def tempered(power=0.6):
    """Logs of gamma variables from a power of their density, with the target's gradient."""
    x = np.log(np.random.default_rng(0).gamma(power * SHAPES, 1 / power, (4, 1000, 2)))
    return scored(x, SHAPES - np.exp(x)), (1 - power) * (SHAPES * x - np.exp(x)).sum(2)


def test_tempered_draws_give_the_targets_moments_and_quantiles():
    trace, logs = tempered()
    assert_honest(table_of(trace, log_weights=logs + 700), GAMMA_MEAN, GAMMA_SD, gain=1000)
    found = azcv.quantile(trace, 0.9, log_weights=logs)["x"]
    miss = np.abs(entry(found, "value") - stats.loggamma.ppf(0.9, SHAPES))
    assert (miss < 4 * entry(found, "mcse")).all()
    raised = azcv.expectation(trace, np.exp(trace["posterior"]["x"]), log_weights=logs)["x"]
    assert (np.abs(entry(raised, "mean") - SHAPES) < 4 * entry(raised, "mcse_mean")).all()


def test_the_summary_keeps_to_the_weights_after_saving_and_slicing(round_trip):
    trace, logs = tempered()
    trace = round_trip(azcv.add_control_variates(trace, log_weights=logs, progressbar=False))
    table = azcv.summary(trace.sel(draw=slice(200, None)), round_to="none")
    assert_honest(table, GAMMA_MEAN, GAMMA_SD, gain=1000)


def test_the_model_is_the_target():
    x = 1.5 * ar1(0, (4, 500))
    with pm.Model() as model:
        pm.Normal("x", 0.5, 1)
    logs = x * x / 4.5 - (x - 0.5) ** 2 / 2
    assert_honest(table_of(trace_of(x=x), model, log_weights=logs), 0.5, 1, gain=1e6)


def test_gradients_of_the_sampled_density_fail_the_identity():
    trace = normal_trace(1, draws=1000)
    with one_warning("Stein's identity fails"):
        table = table_of(trace, log_weights=0.5 * trace["posterior"]["x"].values[..., 0])
    assert_honest(table, 0.5)


@pytest.mark.parametrize(
    ("logs", "match"),
    [
        (lambda x: 0.5 * x * x + np.abs(x), "Pareto k"),
        (lambda x: np.where(x > -1, 0, -np.inf), "weights are zero"),
    ],
)
def test_weights_that_allow_no_correction(logs, match):
    trace = normal_trace(1, draws=1000)
    with one_warning(match):
        table = table_of(trace, log_weights=logs(trace["posterior"]["x"].values[..., 0]))
    assert (table["basis"] == "none").all()


@pytest.mark.parametrize("logs", [np.zeros((4, 499)), np.full((4, 500), np.nan)])
def test_bad_weights_leave_the_trace_as_it_was(logs):
    trace = normal_trace()
    with refused("log_weights"):
        azcv.add_control_variates(trace, log_weights=logs)
    assert names_of(trace) == {"posterior", "gradients"}
    assert "log_weight" not in trace["gradients"]
