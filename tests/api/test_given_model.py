"""The model that is passed: after ``pm.set_data``, beside stored gradients, and where it fails."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.op import Op
from scipy import stats

import arviz_cv as azcv
from arviz_cv.store.container import with_groups
from tests.helpers import (
    assert_honest,
    changed,
    entry,
    one_warning,
    refused,
    sample,
    table_of,
    trace_of,
)
from tests.ties import tied_model, tied_trace

DOSE, RESPONSE = np.array([0.0, 0, 0, 1, 1, 1]), np.array([0.2, -0.4, 0.1, 1.5, 2.1, 0.9])
MEAN, SD = DOSE @ RESPONSE / 4, 0.5


def trial(dose=DOSE, container=pm.Data):
    with pm.Model(coords={"patient": list("abcdef")}) as model:
        effect = pm.Normal("effect", initval=0.3)
        fit = pm.Deterministic(
            "fit", effect * container("dose", dose, dims="patient"), dims="patient"
        )
        pm.Normal(
            "y", fit, observed=container("response", RESPONSE, dims="patient"), dims="patient"
        )
    return model


@cache
def sampled():
    return sample(trial(), 300, chains=2, nuts_sampler="pymc")


def moved_on():
    model = trial()
    new = {"dose": np.full(2, 3.0), "response": np.zeros(2)}
    pm.set_data(new, model=model, coords={"patient": ["y", "z"]})
    return model


@pytest.mark.parametrize("recorded", [True, False])
def test_the_sampled_data_serve_after_set_data_and_the_model_keeps_the_new(recorded):
    model = moved_on()
    table = table_of(sampled() if recorded else changed(sampled(), "sample_stats"), model)
    assert_honest(table.loc[["effect", "fit[f]"]], MEAN, SD, gain=1e5)
    assert model["dose"].get_value().tolist() == [3, 3]
    assert model.coords["patient"] == ("y", "z")
    assert model.dim_lengths["patient"].eval() == 2


def test_they_serve_every_function_that_evaluates_the_model():
    model, quiet = moved_on(), {"progressbar": False}
    law = stats.multivariate_normal(cov=np.eye(6) + np.outer(DOSE, DOSE))
    evidence = entry(azcv.log_evidence(sampled(), model, **quiet), "value")
    assert evidence == pytest.approx(law.logpdf(RESPONSE), abs=1e-3)
    found = azcv.bayes_factor(sampled(), model, var_names="effect", **quiet)["effect"]
    exact = stats.norm.logpdf(0) - stats.norm.logpdf(0, MEAN, SD)
    assert entry(found, "log_bf10") == pytest.approx(exact, abs=1e-3)
    scores = azcv.loo(sampled(), model, **quiet)["pareto_k"]
    assert scores["patient"].values.tolist() == list("abcdef")


def test_data_that_were_sorted_with_the_trace_are_the_same():
    backwards = changed(sampled(), "sample_stats").isel(patient=slice(None, None, -1))
    assert_honest(table_of(backwards, trial(), var_names="effect"), MEAN, SD, gain=1e5)


def test_rows_that_either_side_may_have_lost_are_refused_with_no_log_density():
    with refused("data .'dose', .* differ"):
        table_of(changed(sampled(), "sample_stats").isel(patient=slice(4)), trial())


def test_swapped_arms_are_other_data():
    def built(y):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("effect") * DOSE, observed=y)
        return model

    trace = trace_of(effect=np.random.default_rng(0).normal(MEAN, SD, (2, 300)))
    data = {"observed_data": xr.Dataset({"y": ("y_dim_0", RESPONSE)})}
    trace = with_groups(trace, data, inplace=False)
    assert_honest(table_of(trace, built(RESPONSE)), MEAN, SD)
    with refused("data .'y'. differ"):
        table_of(trace, built(RESPONSE[::-1]))


@pytest.mark.parametrize(
    "call",
    [
        lambda trace, model: azcv.add_control_variates(trace, model, inplace=False),
        lambda trace, model: azcv.summary(trace, model),
        lambda trace, model: azcv.summary(trace, ["mu"], model=model, ci_prob=0.9),
        lambda trace, model: azcv.quantile(trace, 0.5, var_names="mu", model=model),
        lambda trace, model: azcv.thin(trace, model, draws=50),
    ],
    ids=["add_control_variates", "summary", "interval", "quantile", "thin"],
)
def test_another_model_beside_stored_gradients_is_told(call):
    trace, own, *others = fitted()
    call(trace, own)
    for other in others:
        with one_warning("does not give the gradients that the trace holds"):
            call(trace, other)


@cache
def fitted():
    own = tied_model([])
    trace = azcv.add_control_variates(tied_trace([]), own, progressbar=False)
    return trace, own, tied_model([], shift=0.01), trial()


def test_a_model_that_cannot_be_compared_is_listed_as_unchecked():
    trace, own, *_ = fitted()
    part = changed(trace, how=lambda data: data.drop_vars("theta"))
    assert any("could not be compared" in text for text in table_of(part, own).attrs["unchecked"])


def test_the_model_or_the_names_are_given_once():
    trace, own, *_ = fitted()
    with refused("model is given twice"):
        azcv.summary(trace, own, model=own)
    assert list(azcv.summary(trace, model=["mu"]).index) == ["mu"]


class Tabulated(Op):
    """-x² / 2, from a table that ends at 5."""

    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        if abs(inputs[0]) > 5:
            raise LookupError("beyond the table")
        outputs[0][0] = np.array(-(inputs[0] ** 2) / 2)

    def grad(self, inputs, gradients):
        return [-gradients[0] * inputs[0]]


def test_a_model_that_raises_far_out_is_not_said_to_rule_the_value_out():
    with pm.Model() as model:
        pm.Potential("table", Tabulated()(pm.Normal("x", 0, 10)))
    trace = trace_of(x=np.random.default_rng(0).normal(0, 1.01**-0.5, (2, 300)))
    with one_warning("fails at some points beyond the draws .LookupError: beyond the table"):
        azcv.density(trace, model, points=[0, 6], progressbar=False)
