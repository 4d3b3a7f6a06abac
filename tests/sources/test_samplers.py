"""Traces from real samplers, for a conjugate model, and models that were not the one sampled."""

import bambi as bmb
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from arviz_cv.models import density
from arviz_cv.traces.container import group
from tests.helpers import (
    assert_honest,
    changed,
    names_of,
    one_warning,
    refused,
    sample,
    table_of,
    trace_of,
)

Y, COUNTS = np.array([1.2, 0.4, 2.2, 1.0]), np.array([3, 5, 4])
LAWS = [stats.norm(Y.sum() / 5, 5**-0.5), stats.gamma(2 + COUNTS.sum(), scale=1 / 4)]
MEAN, SD = [law.mean() for law in LAWS], [law.std() for law in LAWS]


def conjugate(prior_sd=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, prior_sd), observed=pm.Data("data", Y))
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=COUNTS)
    return model


@pytest.fixture(scope="module")
def nuts():
    return sample(conjugate(), nuts_sampler="pymc")


def assert_full_gain(trace, model):
    assert_honest(table_of(trace, model, var_names=["mu", "rate"]), MEAN, SD, gain=1e6)


SAMPLERS = {
    "nutpie": lambda m: sample(m, nuts_sampler="nutpie"),
    "numpyro": lambda m: sample(m, nuts_sampler="numpyro", chains=2),
    "metropolis": lambda m: sample(m, 1000, step=pm.Metropolis()),
    "slice": lambda m: sample(m, step=pm.Slice()),
    "compound": lambda m: sample(m, 1000, step=[pm.NUTS([m["mu"]]), pm.Metropolis([m["rate"]])]),
    "smc": lambda m: pm.sample_smc(500, chains=2, cores=1, random_seed=1, progressbar=False),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_other_samplers(name):
    with conjugate() as model:
        assert_full_gain(SAMPLERS[name](model), model)


@pytest.mark.parametrize("cut", [slice(None), slice(100, None), slice(None, None, 3)])
def test_nuts_also_where_only_the_posterior_was_sliced(nuts, cut):
    assert_full_gain(changed(nuts, how=lambda data: data.isel(draw=cut)), conjugate())


def test_draws_stored_in_single_precision(nuts):
    single = changed(nuts, how=lambda data: data.astype("float32"))
    assert_full_gain(single, conjugate())


def test_stored_gradients_are_reused_only_if_they_fit(monkeypatch):
    model = conjugate()
    stores = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=2, seed=1, **stores)
    evaluated, original = [], density.Density.__call__

    def counting(self, position, *rest):
        evaluated.append(len(position))
        return original(self, position, *rest)

    monkeypatch.setattr(density.Density, "__call__", counting)
    assert_full_gain(trace, model)
    assert sum(evaluated) < 200
    assert_full_gain(
        changed(trace, "sample_stats", lambda s: s.assign(gradient=2 * s.gradient)), model
    )


@pytest.mark.parametrize("data", [Y + np.array([1e-5, 0, 0, 0]), np.zeros(7)])
@pytest.mark.parametrize("stats_kept", [True, False])
def test_data_changed_since(nuts, data, stats_kept):
    trace = nuts if stats_kept else changed(nuts, "sample_stats")
    before = names_of(trace)
    with conjugate(), refused("not the one that was sampled.*data"):
        pm.set_data({"data": data})
        azcv.add_control_variates(trace)
    assert names_of(trace) == before


def test_another_prior(nuts):
    with refused("differs from the recorded"):
        table_of(nuts, conjugate(prior_sd=1.0001))


def test_gradients_added_before_the_data_changed_still_serve(nuts):
    with conjugate() as model:
        trace = azcv.add_gradients(nuts, inplace=False)
        pm.set_data({"data": np.zeros(7)})
    assert_full_gain(trace, model)


def test_variational_draws():
    with pm.Model():
        pm.MvNormal("x", cov=np.array([[1, 0.8], [0.8, 1]]))
        trace = pm.fit(3000, random_seed=1, progressbar=False).sample(1000, random_seed=1)
        with one_warning("Stein's identity fails"):
            assert (table_of(trace)["vrf"] == 1).all()


def test_prior_draws():
    rng = np.random.default_rng(0)
    with one_warning("Stein's identity fails"):
        table_of(
            trace_of(mu=rng.normal(size=(1, 500)), rate=rng.gamma(2, size=(1, 500))), conjugate()
        )


def test_warm_up_left_in():
    trace = sample(conjugate(), nuts_sampler="pymc", discard_tuned_samples=False)
    for name in ("posterior", "sample_stats"):
        trace = changed(trace, name, lambda _, name=name, t=trace: group(t, f"warmup_{name}"))
    with one_warning("warm-up"):
        table_of(trace, conjugate())


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.append(Y, np.nan))
    table = table_of(sample(model, nuts_sampler="pymc"), model, var_names=["mu", "y"])
    assert_honest(table, [MEAN[0], *Y, MEAN[0]], gain=[1e6, 1, 1, 1, 1, 1e6])


@pytest.mark.parametrize("centred", [True, False])
def test_bambi_also_with_its_shifted_intercept(centred):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(3, 1, 40), "kind": np.tile(list("abcd"), 10)})
    data["y"] = 1 + 2 * data["x"] + rng.normal(size=40)
    priors = {name: bmb.Prior("Flat") for name in ("Intercept", "x", "kind")}
    model = bmb.Model("y ~ x + kind", data, priors=priors, center_predictors=centred)
    trace = model.fit(500, 400, chains=2, cores=1, random_seed=1, progressbar=False)
    design = np.column_stack([np.ones(40), data["x"], *(data["kind"] == k for k in "bcd")])
    table = table_of(trace, model.backend.model, var_names=["Intercept", "x", "kind"])
    assert_honest(table, np.linalg.lstsq(design, data["y"])[0], gain=100)


def test_statistics_that_are_numbered_by_sampler_as_in_a_zarr_trace(nuts):
    def numbered(stats):
        return stats.rename(lp="model_logp").rename(names(stats))

    def names(stats):
        return {name: f"sampler_0__{name}" for name in {*stats.data_vars, "model_logp"} - {"lp"}}

    trace = changed(nuts, "sample_stats", numbered)
    assert_full_gain(trace, conjugate())
    with refused("differs from the recorded"):
        table_of(trace, conjugate(prior_sd=1.01))
    trace = changed(
        trace, "sample_stats", lambda s: s.assign(sampler_0__diverging=s.draw % 5 == 0 * s.chain)
    )
    with one_warning("20.0% of the draws are divergences"):
        table_of(trace, conjugate())


def test_a_comparison_that_cannot_run_says_so(nuts):
    for trace, said in ((nuts, False), (changed(nuts, "sample_stats"), True)):
        stats = group(azcv.add_control_variates(trace, conjugate(), inplace=False), "cv_stats")
        assert ("was not compared" in stats.attrs["unchecked"]) == said
