"""`resample`, against quadrature."""

import json
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
import scipy

import arviz_cv as azcv
from arviz_cv.store.container import with_groups
from tests.helpers import dataset, names_of, one_warning, refused, trace_of
from tests.integrated import CENTRED, centred_model, centred_trace


def resampled(trace, *model, **options):
    return azcv.resample(trace, *model, progressbar=False, **options)


@cache
def stored():
    return azcv.add_gradients(centred_trace(), centred_model(), progressbar=False)


def test_the_new_draws_beat_the_run_and_are_an_ordinary_trace():
    many = resampled(stored(), centred_model())
    assert type(many) is type(stored())
    found = many["posterior"]
    assert found["theta"].shape == (4, 5000, 8)
    np.testing.assert_allclose(found["total"], found["theta"].sum("theta_dim_0"))
    draws = np.dstack([found[name].values for name in ("tau", "mu", "theta")])
    mean, sd = CENTRED.moments
    misses = abs(draws.mean((0, 1)) - mean)
    assert (misses < sd / 2000**0.5 / 2).all()
    errors = az.mcse(many)
    assert (misses < 3 * np.hstack([errors[n].values for n in ("tau", "mu", "theta")])).all()
    with refused("resample"):
        azcv.add_control_variates(many, centred_model())


def test_a_missed_neck_is_there_and_is_told():
    trace = centred_trace(missed=0.1)
    y, noise = CENTRED.data
    logs = dataset(y=scipy.stats.norm.logpdf(y, trace["posterior"]["theta"].values, noise))
    trace = with_groups(trace, {"log_likelihood": logs, "posterior_predictive": logs}, False)
    with one_warning("(?s)neck.*have no posterior_predictive"):
        many = resampled(trace, centred_model())
    found = many["posterior"]
    assert float((found["tau"] < 0.1).mean()) == pytest.approx(CENTRED.chance(0, 0.1), abs=0.003)
    assert "neck" in json.loads(found.attrs["warnings"])[0]
    exact = scipy.stats.norm.logpdf(y, found["theta"].values, noise)
    np.testing.assert_allclose(many["log_likelihood"]["y"], exact)
    assert names_of(trace) == {"posterior", "log_likelihood", "posterior_predictive"}


def test_stored_points_serve_with_no_model_and_the_result_can_be_saved(round_trip):
    many = round_trip(resampled(stored(), draws=1001))
    assert many["posterior"]["mu"].shape == (1, 1001)
    assert float(many["posterior"]["mu"].mean()) == pytest.approx(CENTRED.moments[0][1], abs=0.08)


def test_seeds():
    one, same, other = (resampled(stored(), random_seed=s)["posterior"]["mu"] for s in (1, 1, 2))
    assert one.equals(same)
    assert not one.equals(other)


def test_refusals(gamma):
    with refused("no importance sample.*came as arrays"):
        resampled(gamma)
    with refused("draws"):
        resampled(stored(), draws=0)
    with refused("over 2 GB"):
        resampled(stored(), draws=10**9)
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("k", 0.5))
    rng = np.random.default_rng(0)
    k = rng.integers(2, size=(4, 200))
    with refused("no importance sample.*discrete"):
        resampled(trace_of(k=k, x=rng.normal(k)), model)
