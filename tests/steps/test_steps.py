import copy

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import SHAPES, assert_honest, entry, one_warning, refused, sample, table_of

MATRIX = np.array([[0.4, 0.1], [0.1, 0.2]])


def skewed():
    with pm.Model() as model:
        pm.Gamma("x", SHAPES, 1)
    return model


def run(kind, draws=500, sampling=None, model=None, **options):
    model = model or skewed()
    return sample(model, draws, step=kind(model=model, **options), **(sampling or {}))


def statistic(trace, name):
    return group(trace, "sample_stats")[name].values


@pytest.mark.parametrize("kind", [azcv.ULA, azcv.MALA, azcv.RWM])
def test_replay_from_the_formulas(kind, round_trip):
    trace = round_trip(run(kind, 100, {"tune": 0}, step_size=0.3, preconditioner=MATRIX))
    x, z = np.log(group(trace, "posterior")["x"].values), statistic(trace, "noise")[:, 1:]
    here, (values, vectors) = x[:, :-1], np.linalg.eigh(MATRIX)
    root = vectors * values**0.5 @ vectors.T
    assert (statistic(trace, "step_size") == 0.3).all()

    def centre(y):
        return y + 0.3 * (SHAPES - np.exp(y)) @ MATRIX * (kind is not azcv.RWM)

    width = np.sqrt(0.3 if kind is azcv.RWM else 0.6)
    proposal = centre(here) + width * z @ root
    if kind is not azcv.ULA:
        back = (here - centre(proposal)) @ np.linalg.inv(root) / width
        gain = SHAPES * (proposal - here) - np.exp(proposal) + np.exp(here) + (z**2 - back**2) / 2
        rate = np.exp(np.minimum(gain.sum(2), 0))
        accepted = statistic(trace, "uniform")[:, 1:] < rate
        np.testing.assert_allclose(statistic(trace, "acceptance_rate")[:, 1:], rate, atol=1e-12)
        assert (statistic(trace, "accepted")[:, 1:] == accepted).all()
        proposal = np.where(accepted[..., None], proposal, here)
    np.testing.assert_allclose(x[:, 1:], proposal, atol=1e-12)


@pytest.mark.parametrize("kind", [azcv.MALA, azcv.RWM])
def test_tuned_chains_leave_a_skewed_target_invariant(kind):
    trace = run(kind, 3000, {"tune": 600})
    x = group(trace, "posterior")["x"].values[:, ::15].reshape(-1, 2)
    assert min(stats.kstest(x[:, i], stats.gamma(SHAPES[i]).cdf).pvalue for i in range(2)) > 0.01
    assert (np.ptp(statistic(trace, "step_size"), axis=1) == 0).all()
    assert 0.2 < statistic(trace, "accepted").mean() < 0.8
    for method, gain in (("esvm", 1e6), ("martingale", 1.2), ("combined", 1e6)):
        assert_honest(table_of(trace, skewed(), method=method), SHAPES, SHAPES**0.5, gain)


def test_ula_on_a_normal_has_its_known_inflated_variance():
    with pm.Model() as model:
        pm.Normal("x", 2, 1)
    trace = run(azcv.ULA, model=model, step_size=0.4)
    with one_warning("step-size bias"):
        table = table_of(trace, method="martingale")
    assert_honest(table, 2, 0.8**-0.5, gain=1e6)
    assert "+0.12 in the sd" in table.loc["x", "note"]
    with one_warning("step-size bias"):
        assert_honest(table_of(trace), 2, 1, gain=1e6)


def test_tuned_ula_has_a_small_bias():
    with one_warning("step-size bias"):
        table = table_of(run(azcv.ULA, 2000), method="martingale")
    np.testing.assert_allclose(table["mean"], SHAPES, rtol=0.02)
    np.testing.assert_allclose(table["sd"], SHAPES**0.5, rtol=0.06)


@pytest.mark.parametrize("method", ["esvm", "martingale"])
def test_decreasing_steps_weight_the_draws(method):
    trace = run(azcv.ULA, 2000, {"tune": 0}, step_size=0.1, decay=0.3)
    steps, x = statistic(trace, "step_size"), group(trace, "posterior")["x"]
    np.testing.assert_allclose(steps[1], 0.1 * np.arange(1, 2001) ** -0.3)
    with one_warning("step-size bias"):
        azcv.add_control_variates(trace, method=method)
    found = group(trace, "cv_stats")["x"]
    np.testing.assert_allclose(entry(found, "plain_mean"), np.average(x, (0, 1), steps))
    np.testing.assert_allclose(entry(found, "mean"), SHAPES, rtol=0.01)
    corrected = (x - group(trace, "control_variates")["x"]).mean(("chain", "draw"))
    np.testing.assert_allclose(entry(found, "mean"), corrected)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_parallel_chains_equal_sequential_ones(context):
    ways = [{"cores": 1}, {"cores": 2, "mp_ctx": context, "progressbar": True}]
    traces = [run(azcv.MALA, 50, {"chains": 2, "tune": 100} | way) for way in ways]
    for name in ("position", "noise", "step_size"):
        np.testing.assert_allclose(*(statistic(trace, name) for trace in traces))
    assert not np.allclose(*statistic(traces[0], "noise"))


def test_a_sampling_state_resumes_the_chain():
    with skewed() as model:
        step, other, point = azcv.MALA(rng=1), azcv.MALA(rng=2), model.initial_point()

    def advance(method, point):
        for _ in range(40):
            point = method.step(point)[0]
        return point

    point = advance(step, point)
    other.sampling_state = copy.deepcopy(step.sampling_state)
    np.testing.assert_equal(advance(step, point), advance(other, point))


def test_one_gradient_for_each_step(monkeypatch):
    calls, original = [], azcv.MALA._evaluate
    monkeypatch.setattr(azcv.MALA, "_evaluate", lambda s, x: calls.append(1) or original(s, x))
    run(azcv.MALA, 100, {"chains": 1, "tune": 50})
    assert len(calls) == 151


def test_a_compound_step_suits_esvm_and_refuses_martingales():
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.3)
        x, y = pm.Normal("x", k), pm.Normal("y", 2)
        trace = sample(model, 1500, step=[azcv.MALA([x]), azcv.RWM([y])])
        assert_honest(table_of(trace), [0.3, 0.3, 2], gain=[1, 1.5, 1e6])
        with refused("compound step"):
            table_of(trace, method="martingale")


def test_ula_names_the_step_that_blew_up():
    with refused("step_size=50"):
        run(azcv.ULA, step_size=50)


@pytest.mark.parametrize("kind", [azcv.MALA, azcv.RWM])
def test_martingales_are_valid_at_a_wall(kind):
    with pm.Model() as model:
        x = pm.Normal("x", initval=1)
        pm.Potential("wall", pt.switch(x > 0, 0, np.nan))
    trace = run(kind, 2000, model=model, step_size=0.3)
    assert_honest(table_of(trace, method="martingale"), np.sqrt(2 / np.pi), gain=2)
    with one_warning("wall or jump"):
        table_of(trace, model)
    if kind is azcv.MALA:
        with one_warning("not examined"):
            table_of(trace)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"step_size": -1}, "step_size"),
        ({"preconditioner": "dense"}, "Unknown preconditioner"),
        ({"preconditioner": -np.eye(2)}, "positive definite"),
        ({"decay": 2}, "decay"),
    ],
)
def test_bad_options(options, match):
    with refused(match):
        azcv.ULA(model=skewed(), **options)


def two_parts():
    with pm.Model() as model:
        pm.Normal("a", 1)
        pm.Normal("b", 2, shape=2)
    return model


@pytest.mark.parametrize("other", [pm.NUTS, pm.Metropolis, pm.Slice, azcv.MALA])
def test_beside_another_step_no_statistic_is_shared(other):
    with two_parts() as model:
        steps = [azcv.MALA([model["a"]]), other([model["b"]])]
        trace = sample(model, step=steps, chains=2, cores=1 + (other is pm.NUTS), progressbar=True)
    assert not set(steps[0].stats_dtypes_shapes) & set(steps[1].stats_dtypes_shapes) - {"tune"}
    assert statistic(trace, "mala_a_noise").shape == (2, 500, 1)
    assert_honest(table_of(trace, model), [1, 2, 2], gain=1e6)


def test_beside_a_step_that_moves_the_same_variables():
    with two_parts() as model:
        trace = sample(model, chains=2, step=[azcv.RWM(), pm.Metropolis(), pm.NUTS()])
    assert_honest(table_of(trace, model), [1, 2, 2], gain=1e6)


def test_an_unadjusted_step_in_a_compound_is_still_known():
    with two_parts() as model:
        trace = sample(model, chains=2, step=azcv.ULA([model["a"]]))
    with one_warning("ULA has a step-size bias"):
        table_of(trace, model)


def test_many_scalar_variables():
    with pm.Model() as model:
        for i in range(36):
            pm.Normal(f"x{i}", i)
    assert_honest(table_of(run(azcv.MALA, model=model), model), np.arange(36), gain=1e6)


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="PyMC 5 cannot use Zarr 3")
@pytest.mark.parametrize("cores", [1, 2])
def test_a_zarr_trace_keeps_the_noise(cores, tmp_path):
    import zarr
    from pymc.backends.zarr import ZarrTrace

    store = ZarrTrace(zarr.storage.LocalStore(tmp_path), draws_per_chunk=300)
    how = {"trace": store, "cores": cores, "chains": 2}
    trace = run(azcv.MALA, sampling=how, model=two_parts(), step_size=0.1)
    assert_honest(table_of(trace, method="martingale"), [1, 2, 2], gain=10)
