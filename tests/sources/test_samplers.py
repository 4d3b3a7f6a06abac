"""Traces from real samplers, for a conjugate model, and models that were not the one sampled."""

import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from arviz_cv.model import density
from arviz_cv.store.container import group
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


def conjugate(prior_sd=1.0, counts=COUNTS):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, prior_sd), observed=pm.Data("data", Y))
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=counts)
    return model


@pytest.fixture(scope="module")
def nuts():
    return sample(conjugate(), nuts_sampler="pymc")


def assert_full_gain(trace, model):
    assert_honest(table_of(trace, model, var_names=["mu", "rate"]), MEAN, SD, gain=1e6)


SAMPLERS = {
    "nutpie": lambda m: sample(m, nuts_sampler="nutpie"),
    "numpyro": lambda m: sample(m, nuts_sampler="numpyro", chains=2),
    "hmc": lambda m: sample(m, step=pm.HamiltonianMC()),
    "demz": lambda m: sample(m, 2000, step=pm.DEMetropolisZ()),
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


def written(digits):
    def through_a_file(data):
        if digits is None:
            return data.astype("float32").astype(float)
        return data.map(lambda v: v.copy(data=np.char.mod(f"%.{digits}g", v.values).astype(float)))

    return through_a_file


def test_draws_stored_in_single_precision(nuts):
    single = changed(nuts, how=lambda data: data.astype("float32"))
    assert_full_gain(single, conjugate())


@pytest.mark.parametrize(("digits", "step"), [(6, 1e-5), (8, 1e-7), (None, 2.4e-7)])
def test_the_floor_of_the_error_follows_the_digits_in_a_file(nuts, digits, step):
    trace = changed(nuts, how=written(digits))
    trace = changed(trace, "sample_stats", lambda stats: written(digits)(stats[["lp"]]))
    table = table_of(trace, conjugate())
    assert_honest(table, MEAN, SD, gain=1e5)
    floor = table.loc["rate", "plain_mcse_mean"] / 1000
    assert max(step / 2, floor) <= table.loc["rate", "mcse_mean"] < 30 * step + 1.01 * floor
    with refused("differs from the recorded"):
        table_of(trace, conjugate(prior_sd=1.02))


def test_draws_that_a_file_rounded_onto_a_bound():
    p = np.random.default_rng(0).beta(3, 0.45, (4, 1000))
    trace = changed(trace_of(p=p), how=written(6))
    assert (group(trace, "posterior")["p"] == 1).any()
    with pm.Model() as model:
        pm.Beta("p", 3, 0.45)
    assert_honest(table_of(trace, model), 3 / 3.45, gain=2)


@pytest.mark.parametrize("last", [pm.HamiltonianMC, pm.NUTS])
def test_the_last_step_of_a_compound_tells_another_prior(last):
    with conjugate() as model:
        trace = sample(model, 300, chains=2, step=[last([model["mu"]]), last([model["rate"]])])
    assert_full_gain(trace, model)
    with refused("differs from the recorded") as caught:
        table_of(trace, conjugate(prior_sd=1.001))
    assert "set_data" not in str(caught.value)


def test_forecasts_that_were_added_after_sampling(nuts):
    with conjugate() as model:
        pm.Deterministic("twice", 2 * pm.Normal("tomorrow", model["mu"], shape=3))
        pm.Poisson("more", model["rate"])
    assert_full_gain(nuts, model)
    assert [rv.name for rv in model.free_RVs] == ["mu", "rate", "tomorrow", "more"]


def test_variables_that_were_sampled_and_dropped():
    with conjugate() as model:
        z = pm.Normal("z", shape=2)
        pm.Deterministic("effect", model["mu"] + model["rate"] * z)
    trace = sample(model, nuts_sampler="pymc")
    table = table_of(changed(trace, how=lambda d: d.drop_vars("z")), model, var_names="effect")
    assert_honest(table, MEAN[0], gain=100)
    with refused("Without z, which the posterior lacks"):
        table_of(changed(trace, how=lambda d: d.drop_vars(["z", "effect"])), model)
    with refused(r"\['rate'\] of the model are not in the posterior"):
        table_of(changed(trace, how=lambda d: d.drop_vars("rate")), model)


def test_stored_gradients_are_reused_only_if_they_fit(monkeypatch):
    model = conjugate()
    stores = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=2, seed=1, **stores)
    evaluated, original = [], density.Density.__call__

    def counting(self, position, *rest):
        evaluated.append(len(position))
        return original(self, position, *rest)

    alone = azcv.add_control_variates(trace, inplace=False)
    assert_full_gain(alone, None)
    assert "not examined for walls" in group(alone, "cv_stats").attrs["unchecked"]
    monkeypatch.setattr(density.Density, "__call__", counting)
    assert_full_gain(trace, model)
    assert sum(evaluated) < 400  # of 2,000 draws, with the search beyond them
    assert_full_gain(
        changed(trace, "sample_stats", lambda s: s.assign(gradient=2 * s.gradient)), model
    )


@pytest.mark.parametrize("data", [Y + np.array([1e-5, 0, 0, 0]), np.zeros(7)])
@pytest.mark.parametrize("stats_kept", [True, False])
def test_data_changed_since(nuts, data, stats_kept):
    trace = nuts if stats_kept else changed(nuts, "sample_stats")
    with conjugate() as model:
        pm.set_data({"data": data})
    assert_full_gain(trace, model)
    assert (model["data"].get_value() == data).all()


def test_other_data_that_are_in_no_container_are_refused(nuts):
    before = names_of(nuts)
    with conjugate(counts=COUNTS[::-1] + 1), refused("not the one that was sampled.*counts"):
        azcv.add_control_variates(nuts)
    assert names_of(nuts) == before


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


def test_divergences_bound_the_flux_through_a_wall_that_no_model_shows():
    with pm.Model() as model:
        pm.Potential("wall", pm.math.switch(pm.Normal("x") > -3.4, 0, -np.inf))
    stores = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=4, seed=1, **stores)
    assert_honest(table_of(trace), stats.truncnorm(-3.4, np.inf).mean())


def test_a_model_that_changes_between_calls_is_read_anew(nuts):
    with conjugate() as model:
        assert_full_gain(nuts, model)
        pm.set_data({"data": Y + 0.1})
        with refused("differs from the recorded"):
            table_of(changed(changed(nuts, "constant_data"), "observed_data"), model)
        pm.set_data({"data": Y})
        pm.Potential("tilt", 0.01 * model["mu"])
        with refused("differs from the recorded"):
            table_of(nuts, model)
