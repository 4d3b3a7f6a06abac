"""Each step method under the ways in which people use one, against a normal's exact answer."""

import copy
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import assert_honest, refused, sample, table_of

pytestmark = pytest.mark.filterwarnings("ignore:.*step-size bias")

ROWS = np.random.default_rng(0).normal(1, 1, 200)
ADJUSTED = {"MALA": azcv.MALA, "RWM": azcv.RWM}
BLOCKS = ADJUSTED | {"ULA": azcv.ULA}
STEPS = BLOCKS | {
    name: partial(azcv.SGLD, estimator=name) for name in ("plain", "fixed-point", "saga")
}


def located(name):
    """A mean of the rows, which count as 200 however many there are; and its step."""
    with pm.Model() as model:
        rows, x = pm.Data("rows", ROWS), pm.Normal("x", pm.Data("prior", 0.0))
        if name in BLOCKS:
            pm.Potential("y", -100 * ((rows - x) ** 2).mean())
        else:
            pm.Normal("y", x, observed=pm.Minibatch(rows, batch_size=20), total_size=200)
    return model, STEPS[name](model=model)


def linked():
    with pm.Model() as model:
        a = pm.Normal("a", 1)
        pm.Normal("b", a, 0.5)
        pm.Normal("c", a, shape=2)
    return model


def short(model, step, draws=500, **options):
    return sample(model, draws, **{"tune": 200, "chains": 2, "step": step} | options)


def draws_of(trace, name="x"):
    return group(trace, "posterior")[name].values


@pytest.mark.parametrize("name", STEPS)
def test_a_used_step_repeats_its_seed_on_two_cores_and_follows_new_data(name):
    model, step = located(name)
    first, second = (short(model, step, 50, cores=cores, mp_ctx="fork") for cores in (1, 2))
    np.testing.assert_array_equal(draws_of(first), draws_of(second))

    rows = np.r_[ROWS, ROWS + 1]
    pm.set_data({"rows": rows, "prior": -20.0}, model)
    trace = short(model, step, 1000, cores=2, mp_ctx="fork")
    exact = (200 * rows.mean() - 20) / 201
    assert abs(draws_of(trace).mean() - exact) < 201**-0.5
    assert_honest(table_of(trace, model if name == "RWM" else None), exact, gain=2)


@pytest.mark.parametrize("name", STEPS)
def test_a_restored_state_goes_on_with_the_same_chain(name):
    def advance(step, point):
        for _ in range(30):
            point = step.step(point)[0]
        return point

    if name in BLOCKS:
        model = linked()
        make = partial(STEPS[name], [model["b"]], model=model)
    else:
        model = located(name)[0]
        make = partial(STEPS[name], model=model)
    step, other = make(rng=1), make(rng=2)
    point = advance(step, {k: v + 2 for k, v in model.initial_point().items()})
    other.sampling_state = copy.deepcopy(step.sampling_state)
    np.testing.assert_equal(advance(step, point), advance(other, point))


@pytest.mark.parametrize("name", BLOCKS)
def test_beside_a_population_sampler_each_chain_sees_its_own_values(name):
    with linked() as model:
        steps = [STEPS[name]([model["b"]]), pm.DEMetropolis()]
    trace = short(model, steps, 1000, chains=6)
    assert np.std(draws_of(trace, "b") - draws_of(trace, "a")) == pytest.approx(0.5, rel=0.15)
    if name in ADJUSTED:
        assert_honest(table_of(trace, model), 1, [1, 1.25**0.5, 2**0.5, 2**0.5], gain=100)


def test_sgld_cannot_leave_variables_to_another_step():
    with located("plain")[0] as model:
        pm.Normal("other")
        with refused("must move every variable"):
            azcv.SGLD([model["x"]])


def test_blocks_with_one_first_variable_keep_their_own_statistics():
    with linked() as model:
        steps = [azcv.RWM([model["a"], model[other]]) for other in "bc"]
    stats = group(short(model, steps, 20), "sample_stats")
    assert sorted(stats[k].shape[2] for k in stats if k.endswith("_noise")) == [2, 3]


def test_unblocked_variables_get_a_step_each_and_the_mode_that_was_asked_for():
    with linked() as model:
        step = azcv.MALA(blocked=False, compile_kwargs={"mode": "FAST_COMPILE"})
        with pytest.raises((ValueError, KeyError), match="NO_SUCH_MODE"):
            azcv.MALA(compile_kwargs={"mode": "NO_SUCH_MODE"})
    assert [[v.name for v in each.vars] for each in step.methods] == [["a"], ["b"], ["c"]]
    assert_honest(table_of(short(model, step, 300), model), 1, gain=100)


@pytest.mark.parametrize("name", ADJUSTED)
def test_a_start_with_no_density_is_left_or_named(name):
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x") > pm.Data("edge", 0.5), 0, -np.inf))
        step = STEPS[name]()
    assert_honest(table_of(short(model, step, 1500), method="martingale"), 1.141078)
    pm.set_data({"edge": 1e3}, model)
    with refused("starting point has no density"):
        short(model, step)


def test_a_start_with_no_gradient_is_left():
    with pm.Model() as model:
        pm.Potential("norm", -pt.sqrt((pm.Normal("x", shape=2) ** 2).sum()))
    assert_honest(table_of(short(model, azcv.MALA(model=model)), method="martingale"), 0)


def test_sgld_seeks_a_mode_from_each_chains_own_start():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, initval=1.0)
        pm.Normal("y", x**2, observed=pm.Minibatch(ROWS + 3, batch_size=20), total_size=200)
    trace = short(model, azcv.SGLD(model=model), 200, initvals=[{"x": -2.0}, {"x": 2.0}])
    np.testing.assert_allclose(draws_of(trace).mean(1), [-2, 2], atol=0.05)


def test_sgld_says_when_its_search_does_not_converge():
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("rise", 1e-3 * x * pm.Minibatch(ROWS, batch_size=20).mean())
        step = azcv.SGLD(step_size=0.01, estimator="fixed-point")
    with warnings.catch_warnings(record=True, action="always") as caught:
        step.step(model.initial_point())
    assert any("did not converge" in str(each.message) for each in caught)
