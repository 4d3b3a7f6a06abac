"""The lattice and the weighted points, from the public functions, against quadrature."""

from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy

import arviz_cv as azcv
from arviz_cv.conditional import choice
from arviz_cv.plan import planner
from arviz_cv.store.container import group, with_groups
from tests.helpers import (
    assert_honest,
    changed,
    dataset,
    entry,
    learned_of,
    on_grid,
    one_warning,
    shortest,
    table_of,
    trace_of,
)
from tests.integrated import CENTRED, centred_model, centred_trace, counts

FREE, NECK = (
    ["tau", "mu", "theta"],
    "missed about .* at tau below .* neck .the estimates include it, but",
)


@cache
def _neck():
    return azcv.add_gradients(centred_trace(missed=0.08), centred_model(), progressbar=False)


@pytest.fixture
def neck():
    return _neck()


def derived_means():
    (means, variances), mass = CENTRED.normals, CENTRED.mass
    rate = np.exp(means[2] / 4 + variances[2] / 32) @ mass
    return np.array([rate, means[2:].sum(0) @ mass, 9 / (9 + means[0] ** 2) @ mass])


def test_a_missed_neck_is_measured_for_every_variable(neck):
    with one_warning(NECK):
        table = table_of(neck)
    assert_honest(table.iloc[:10], *CENTRED.moments, gain=1e5)
    assert_honest(table.iloc[10:], derived_means(), gain=1e4)
    assert (table["mcse_sd"] < 1e-3 * table["sd"])[:10].all()
    assert table["note"].str.contains(NECK).all()


def test_the_errors_stop_at_a_thousandth_and_the_estimates_do_not():
    table = table_of(centred_trace(), centred_model(), var_names=FREE)
    assert (table["mcse_mean"] >= table["plain_mcse_mean"] / 1000).all()
    assert table["vrf"].max() == 1e6
    assert ">1e6" in repr(table)
    assert np.median(np.abs(table["mean"] - CENTRED.moments[0]) / table["mcse_mean"]) < 0.3


def exact_quantile(entry, p):
    return scipy.optimize.brentq(lambda v: CENTRED.chance(entry, v) - p, -40 if entry else 1e-9, 40)


def test_quantiles_also_inside_the_neck(neck):
    wanted = [0.02, 0.5, 0.95]
    with one_warning(NECK):
        found = azcv.quantile(neck, wanted, var_names=[*FREE, "rate", "pooling"]).isel(
            theta_dim_0=0
        )

    truths = {name: np.array([exact_quantile(i, p) for p in wanted]) for i, name in enumerate(FREE)}
    truths["rate"] = np.exp(truths["theta"] / 4)
    truths["pooling"] = 9 / (9 + np.array([exact_quantile(0, 1 - p) for p in wanted]) ** 2)
    for name, truth in truths.items():
        assert (np.abs(entry(found[name], "value") - truth) < 4 * entry(found[name], "mcse")).all()
        assert (entry(found[name], "vrf") > 1000).all(), name


@pytest.mark.parametrize("missed", [False, True])
def test_the_shortest_interval_reaches_into_the_neck(neck, missed):
    trace = neck if missed else centred_trace()
    with one_warning(NECK) if missed else np.errstate():
        table = azcv.summary(
            trace, centred_model(), var_names=FREE, ci_kind="hdi", ci_prob=0.9, round_to="none"
        )
    for i, (_, row) in enumerate(table.iloc[:4].iterrows()):
        law = SimpleNamespace(ppf=np.vectorize(partial(exact_quantile, i)))
        exact = shortest(law, 0.9) if i else [0, exact_quantile(0, 0.9)]
        ends, errors = (row.filter(regex=f"^{kind}").to_numpy() for kind in ("hdi", "mcse_hdi"))
        assert (np.abs(ends - exact) < 4 * errors).all()
        assert (errors < 0.03 * row["sd"]).all()


def test_a_quantile_where_a_chain_was_stuck_is_not_taken_for_exact():
    draws = {
        name: each.values for name, each in group(centred_trace(missed=0.08), "posterior").items()
    }
    lowest = np.unravel_index(draws["tau"].argmin(), draws["tau"].shape)
    for each in draws.values():
        each[0, :100] = each[lowest]
    with one_warning("missed about"):
        found = azcv.quantile(trace_of(**draws), [0.01], model=centred_model(), var_names="tau")[
            "tau"
        ]
    gap = abs(entry(found, "value") - exact_quantile(0, 0.01))
    assert gap < 4 * entry(found, "mcse") < 0.02


def test_probabilities_of_one_entry(neck):
    posterior = group(neck, "posterior")
    for event, exact in (
        (posterior["tau"] < 1, CENTRED.chance(0, 1)),
        (posterior["theta"].isel(theta_dim_0=0) > 2, 1 - CENTRED.chance(2, 2)),
    ):
        with one_warning(NECK):
            found = azcv.expectation(neck, event.rename("event"))["event"]
        assert abs(entry(found, "mean") - exact) < 4 * entry(found, "mcse_mean") < 0.006


def test_what_the_model_does_not_know_gets_a_bound_and_the_warning_says_so(neck):
    def more(data):
        capped = np.minimum(data["tau"], np.sort(data["tau"], axis=None)[-3])
        return data.assign(root=data["tau"] ** 0.5, capped=capped)

    with one_warning("include it, apart from those of root, capped"):
        table = table_of(changed(neck, how=more), var_names=["tau", "root", "capped"])
    assert table["note"].str.contains("widened").tolist() == [False, True, True]
    assert_honest(table.loc[["root"]], CENTRED.normals[0][0] ** 0.5 @ CENTRED.mass)


def test_a_saved_or_sliced_trace_keeps_its_gains_with_no_model(round_trip):
    trace = azcv.add_gradients(centred_trace(), centred_model(), progressbar=False)
    opened = round_trip(trace)
    for each in (opened, opened.isel(draw=slice(100, None, 2)).sel(chain=[0, 2])):
        assert_honest(table_of(each, var_names=FREE), *CENTRED.moments, gain=1e5)
        assert entry(azcv.quantile(each, 0.1, var_names="mu")["mu"], "vrf") > 1e4
        assert entry(azcv.expectation(each, each["posterior"]["rate"])["rate"], "vrf") > 1e4
    doubled = changed(opened, how=lambda data: data.assign(mu=2 * data["mu"]))
    assert_honest(table_of(doubled, var_names="mu"), 2 * CENTRED.moments[0][1])


def test_divergences_and_a_stuck_chain_keep_the_warning_and_the_gain():
    def stuck(data):
        still = data.isel(draw=int(data["tau"][0].argmin("draw")), drop=True)
        return data.where(data["chain"] > 0, still)

    stats = dataset(diverging=np.arange(2000).reshape(4, 500) % 20 == 0)
    diverged = with_groups(centred_trace(), {"sample_stats": stats}, inplace=True)
    for trace, fault in (
        (diverged, "divergences"),
        (changed(centred_trace(), how=stuck), "tau never"),
    ):
        with one_warning(f"{fault}.*hold all the same"):
            table = table_of(trace, centred_model(), var_names=FREE)
        assert_honest(table, *CENTRED.moments, gain=1e5)


def test_the_same_seed_gives_the_same_result_and_the_draws_average_to_it():
    one, same, other = (
        azcv.add_control_variates(centred_trace(), centred_model(), random_seed=seed)
        for seed in (1, 1, 2)
    )
    assert group(one, "cv_stats").equals(group(same, "cv_stats"))
    assert not group(one, "cv_stats").equals(group(other, "cv_stats"))
    corrected = group(one, "posterior") - group(one, "control_variates")
    assert corrected["tau"].mean() == pytest.approx(entry(one["cv_stats"]["tau"], "mean"), 1e-12)


def test_a_lazy_trace_stays_lazy():
    lazy = changed(centred_trace(shape=(4, 1500)), how=lambda d: d.chunk(chain=1, draw=500))
    azcv.add_control_variates(lazy, centred_model(), progressbar=False)
    assert group(lazy, "control_variates")["theta"].chunks
    table = azcv.summary(lazy, var_names=FREE, round_to="none")
    assert_honest(table, *CENTRED.moments, gain=1e5)


def counts_truth():
    exact, tau = counts(), np.exp(counts().logs)
    means = np.r_[
        exact.mass @ tau, exact.mean(lambda z: z), exact.mean(lambda z: np.exp(z.clip(max=30)))
    ]
    squares = np.r_[
        exact.mass @ tau**2, exact.mean(np.square), exact.mean(lambda z: np.exp(2 * z.clip(max=30)))
    ]
    return means, np.sqrt(squares - means**2)


def test_effects_that_are_not_normal_over_independent_runs():
    (means, sds), misses = counts_truth(), []
    for seed in range(6):
        table = table_of(counts().trace(seed), counts().model, random_seed=seed)
        assert set(table["basis"][:-1]) == {"importance sample (quadrature)"}
        assert_honest(table.iloc[:-1], means, sds, gain=3000)
        assert_honest(table.loc[["gap"]], means[4] - means[1], gain=5)
        misses.append(np.abs(table["mean"][:-1] - means) / table["mcse_mean"][:-1])
    assert np.mean(np.array(misses) < 1.96) > 0.9


def test_the_median_of_such_an_effect():
    exact = counts()
    found = azcv.quantile(exact.trace(), 0.5, var_names="effect", model=exact.model)["effect"]
    edges = (entry(found, "value")[0] - 1) / np.exp(exact.logs)[:, None]
    below = exact.given.cumsum(2) - exact.given / 2
    chances = [
        exact.mass
        @ [
            np.interp(edge, exact.grid, own)
            for edge, own in zip(edges[:, g], below[:, g], strict=True)
        ]
        for g in range(edges.shape[1])
    ]
    assert np.abs(np.array(chances) - 0.5).max() < 0.005
    assert np.median(entry(found, "vrf")) > 30


def test_a_lattice_through_the_draws_where_the_hubs_are_too_many(monkeypatch):
    monkeypatch.setattr(choice, "MOST_HYPERS", 0)
    table = table_of(counts().trace(), counts().model)
    assert set(table["basis"][:-1]) == {"Rao-Blackwell (quadrature)"}
    assert_honest(table.iloc[:-1], *counts_truth(), gain=300)


def test_a_faint_far_ridge_that_moves_a_mean():
    """As x falls, y is multiplied by up to a million, where the density is a shelf at 2e-7."""

    def logp(x, math=np):
        return math.log(math.exp(-(x**2) / 2) + 2e-7 * math.exp(-((x / 14) ** 8)))

    def level(x, math=np):
        return 1e5 / (1 + math.exp(x + 10))

    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("shelf", logp(x, pt))
        pm.Deterministic("y", level(x, pt))
    draws, grid = on_grid(logp, -5, 5)[0], np.linspace(-25, 25, 20_001)
    mass = scipy.special.softmax(logp(grid))
    table = table_of(trace_of(x=draws, y=level(draws)), model)
    assert_honest(table, [mass @ grid, mass @ level(grid)], gain=100)
    assert abs(mass @ level(grid) - 1e5 * np.exp(-9.5)) > 8 * table.loc["y", "mcse_mean"]


@pytest.mark.parametrize("wild", [1, 9])
def test_weights_with_a_heavy_tail_are_drawn_once_more(wild, monkeypatch):
    usual, calls = planner._counting_share, []

    def unlucky(*given):
        calls.append(given)
        if len(calls) <= wild:
            raise planner.UnsuitedError("its weights have too heavy a tail")
        return usual(*given)

    monkeypatch.setattr(planner, "_counting_share", unlucky)
    trace = azcv.add_gradients(centred_trace(), centred_model(), progressbar=False)
    assert ("too heavy a tail" in " ".join(str(azcv.explain(trace)).split())) == (wild > 1)
    assert_honest(
        table_of(trace).loc[["tau"]], CENTRED.moments[0][:1], gain=1e4 if wild == 1 else 1
    )


def test_new_data_are_followed():
    y, noise = CENTRED.data
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 3), shape=8)
        pm.Normal("y", theta, noise, observed=pm.Data("data", y))
    draws = CENTRED.draws()[1]
    assert_honest(table_of(trace_of(**draws), model), *CENTRED.moments, gain=1e5)
    pm.set_data({"data": -y}, model)
    mirrored = trace_of(tau=draws["tau"], mu=-draws["mu"], theta=-draws["theta"])
    assert_honest(table_of(mirrored, model), CENTRED.moments[0] * np.r_[1, -np.ones(9)], gain=1e5)


@pytest.mark.parametrize("obstacle", ["loop", "failure"])
def test_a_model_with_a_loop_or_a_failure_far_out_is_integrated(obstacle):
    y, noise = CENTRED.data
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 3)
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), tau, shape=8)
        if obstacle == "loop":
            theta = pytensor.scan(lambda v: v + 0, [theta])[0]
        else:
            pm.Potential("fails", 1e-300 * pt.sqrt(1e4 - tau))
        pm.Normal("y", theta, noise, observed=y)
    trace = azcv.add_control_variates(trace_of(**CENTRED.draws()[1]), model, progressbar=False)
    assert learned_of(trace).integrated is not None
    assert_honest(azcv.summary(trace, round_to="none"), *CENTRED.moments, gain=1e4)
