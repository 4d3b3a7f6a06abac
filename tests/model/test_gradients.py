import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import assert_honest, changed, minibatch, on_grid, refused, table_of, trace_of


def prior_draws(model, shape=(4, 500)):
    values = pm.draw(model.free_RVs, draws=int(np.prod(shape)), random_seed=1, mode="FAST_COMPILE")
    pairs = zip(model.free_RVs, values, strict=True)
    return {rv.name: v.reshape(*shape, *v.shape[1:]) for rv, v in pairs}


@pytensor.config.change_flags(mode="FAST_COMPILE")  # compiling this model takes minutes
def test_every_transform_against_finite_differences():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        pm.Beta("share", 2, 3)
        pm.Uniform("inside", -scale, 2 * scale, shape=2)
        pm.TruncatedNormal("above", 0, 1, lower=scale)
        pm.Dirichlet("simplex", [[2, 3, 4], [5, 2, 2]])
        pm.Normal("ordered", [-1, 0, 1], transform=transforms.ordered, initval=[-1, 0, 1])
        pm.ZeroSumNormal("zero_sum", shape=(2, 3), n_zerosum_axes=2)
        pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Gamma.dist(3, 2), compute_corr=False)
        pm.LKJCorr("corr", n=2, eta=3)
        pm.Gamma("soft", 3, 1, default_transform=transforms.log_exp_m1)
    names = [v.name for v in model.value_vars]
    shapes = [model.initial_point(0)[name].shape for name in names]
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def point(x):
        return {n: p.reshape(s) for n, p, s in zip(names, np.split(x, edges), shapes, strict=False)}

    how = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
    constrain = model.compile_fn(model.replace_rvs_by_values(model.free_RVs), **how)
    logp = model.compile_fn(model.logp(), **how)
    x = 0.4 * np.random.default_rng(0).standard_normal((40, edges[-1]))
    draws = zip(*(constrain(point(row)) for row in x), strict=True)
    trace = trace_of(**{v.name: np.array([d]) for v, d in zip(model.free_RVs, draws, strict=True)})

    found = group(azcv.add_gradients(trace, model), "gradients")
    np.testing.assert_allclose(found["position"][0], x, atol=1e-9)
    steps = 1e-6 * np.eye(edges[-1])
    slopes = [(logp(point(x[3] + e)) - logp(point(x[3] - e))) / 2e-6 for e in steps]
    np.testing.assert_allclose(found["gradient"][0, 3], slopes, atol=1e-6)
    assert found.attrs["unusable"] == "[]"
    assert "simplex_simplex__[1, 0]" in found["unconstrained_parameter"]


def test_awkward_names_labels_and_scales():
    days = np.array(["2020-01-03", "2020-01-01"], dtype="datetime64[ns]")
    means = np.arange(6.0).reshape(3, 2)
    with pm.Model(coords={"city": ["c", "a", "b"], "day": days}) as model:
        model.add_coord("bare", length=2)
        pm.Normal("table", means, dims=("city", "day"))
        with pm.Model("inner"):
            pm.Normal("sized", [1e-7, 1e6], [1e-7, 1e6], dims="bare")
    names = {"table_dim_0": "city", "table_dim_1": "day", "inner::sized_dim_0": "bare"}

    def shuffle(data):
        data = data.rename(names).assign_coords(city=["c", "a", "b"], day=days).drop_vars("bare")
        return data.sortby(["city", "day"]).transpose("day", "draw", "city", "chain", "bare")

    table = table_of(changed(trace_of(**prior_draws(model)), how=shuffle), model)
    assert_honest(table, [*means[[1, 2, 0], ::-1].T.ravel(), 1e-7, 1e6], gain=1e10)


def test_named_dimensions():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"kind": ["a", "b"]}) as model:
        dims.HalfNormal("x", 1.0, dims="kind")
    x = np.abs(np.random.default_rng(0).standard_normal((4, 500, 2)))
    trace = changed(trace_of(x=x), how=lambda data: data.rename(x_dim_0="kind"))
    assert_honest(table_of(trace, model), np.sqrt(2 / np.pi), gain=20)


def test_discrete_and_continuous_variables():
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.3)
        pm.Normal("x", 1 + k, 1)
    rng = np.random.default_rng(0)
    k = (rng.random((4, 500)) < 0.3).astype(int)
    table = table_of(trace_of(k=k, x=1 + k + rng.standard_normal(k.shape)), model)
    assert_honest(table, [0.3, 1.3], np.sqrt([0.21, 1.21]), gain=[1, 4])


def test_a_model_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Gamma("x", 4, 1)
        x = np.random.default_rng(0).gamma(4, size=(4, 500)).astype("float32")
        assert_honest(table_of(trace_of(x=x)), 4, 2, gain=1000)


def test_kinks_keep_their_gain():
    with pm.Model() as model:
        x = pm.Laplace("x", 0, 1)
        pm.Potential("hinge", -pt.switch(x > 1, x - 1, 0) - x**2)
    draws, mean, sd = on_grid(lambda x: -np.abs(x) - np.maximum(x - 1, 0) - x**2, -8, 8)
    assert_honest(table_of(trace_of(x=draws), model), mean, sd, gain=10)


@pytest.mark.parametrize(
    ("build", "match"),
    [
        (lambda: pm.Poisson("x", 3), "only discrete.*Marginalise"),
        (minibatch, "Minibatch.*SGLD"),
        (lambda: pm.Normal("other"), r"\['other'\] of the model are not in the posterior"),
        (lambda: pm.Normal("x", shape=3), "x has shape"),
        (lambda: pm.HalfNormal("x"), "of x is not finite"),
    ],
)
def test_no_usable_gradient(build, match):
    with pm.Model():
        build()
        with refused(match):
            table_of(trace_of(x=np.random.default_rng(0).standard_normal((2, 50))))
