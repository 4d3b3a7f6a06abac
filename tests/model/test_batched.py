"""The batched graph against PyTensor's own evaluation, and its patterns against moves."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.tensor.signal import convolve1d
from scipy.special import expit

from arviz_cv.conditional.lattice import independent_blocks
from arviz_cv.model.batched import graphs
from arviz_cv.model.batched.graphs import density_terms
from arviz_cv.model.batched.logistic import with_shared_exponentials
from arviz_cv.model.batched.program import Program
from tests.integrated import batched

INDEX, MATRIX = np.array([2, 0, 2, 1]), np.array([[1.0, 0, 2], [0, 0, -1]])
EXPRESSIONS = {
    "gather": lambda a, b: a[INDEX] * b[0],
    "scatter": lambda a, b: pt.zeros(3)[INDEX].inc(a[INDEX, 1]) + b[1:].sum(),
    "set": lambda a, b: a[1:, ::2].set(b[:2]),
    "broadcast scatter": lambda a, b: a[INDEX].inc(b[0]),
    "join": lambda a, b: pt.concatenate([a.T, b[None], np.ones((1, 3))]).reshape((3, 5)),
    "stack": lambda a, b: pt.stack([a[0, 0], 2.0, b[1] ** 3]),
    "constant times": lambda a, b: MATRIX @ b + (a @ MATRIX.T).sum(0),
    "product": lambda a, b: a @ a.T @ b,
    "switch": lambda a, b: pt.switch(b > 0, a, pt.exp(b)) + (b > 0) + (b < 1),
    "along": lambda a, b: pt.cumsum(a, axis=1) + pt.special.softmax(a, axis=0),
    "reductions": lambda a, b: pt.logsumexp(a, axis=1) * a.max(0) * b.prod(),
    "triangles": lambda a, b: pt.linalg.solve_triangular(
        pt.linalg.cholesky(a @ a.T + np.eye(3)), b, lower=True
    ),
    "adstock": lambda a, b: convolve1d(a, b[:2], mode="valid"),
    "of a constant": lambda a, b: convolve1d(np.arange(5.0), a, mode="full"),
    "by a constant": lambda a, b: convolve1d(np.array([0.7, 0.3]), b, mode="full"),
    "no rule": lambda a, b: pt.linalg.det(a) + pt.sort(b),
    "varying index": lambda a, b: a[pt.argmax(b)],
    "special": lambda a, b: pt.gammaln(2 + a**2) + pt.erfc(b) + pt.log1mexp(-pt.softplus(b)),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_dependence(name):
    inputs, rng = [pt.matrix(shape=(3, 3)), pt.vector(shape=(3,))], np.random.default_rng(0)
    output = EXPRESSIONS[name](*inputs)
    theirs = pytensor.function(inputs, output, mode="FAST_COMPILE", on_unused_input="ignore")
    a, b = rng.normal(size=(3, 3, 6)), rng.normal(size=(3, 6))
    program = Program(dict(zip(inputs, (a[..., 0], b[..., 0]), strict=True)), [output])
    expected = np.stack([theirs(a[..., i], b[..., i]) for i in range(6)], axis=-1)
    np.testing.assert_allclose(program([a, b])[0], expected, rtol=1e-11, atol=1e-13)

    reach = program.reach()[0].toarray()
    for j, move in enumerate(np.eye(12)):
        moved = program([a + move[:9].reshape(3, 3, 1), b + move[9:, None]])[0]
        changed = (np.abs(moved - expected) > 1e-9).any(-1).ravel()
        assert not (changed & ~reach[:, j]).any()
        if name in ("gather", "scatter", "set", "join", "stack", "constant times"):
            assert (changed == reach[:, j]).all()


def test_logistic_functions_share_one_exponential():
    x = pt.vector()
    outputs = with_shared_exponentials([f(a) for f in (pt.softplus, pt.sigmoid) for a in (x, -x)])
    at = np.array([-np.inf, -800, -40, -1, 0, 1e-9, 3, 700, np.inf, np.nan])
    program = Program({x: at}, outputs)
    with np.errstate(invalid="ignore"):
        exact = [np.logaddexp(0, at), np.logaddexp(0, -at), expit(at), expit(-at)]
    np.testing.assert_allclose(np.squeeze(program([at[:, None]])), exact, rtol=1e-14)
    assert [step.rule.run for step in program.steps].count(np.exp) == 1


def test_a_product_shares_it_wherever_its_sign_is():
    a, b = pt.vectors("a", "b")
    at = {a: np.array([-3.0, 0.5]), b: np.array([2.0, 7.0])}
    two = np.array([2.0])
    same = [pt.mul(two, a, b), pt.mul(b, -two, a), -a * (b * two)]
    others = [a * b, a * two * b * b]
    program = Program(at, with_shared_exponentials([*map(pt.sigmoid, same + others)]))
    exact = expit(np.array([[2, 2], [-2, -2], [-2, -2], [1, 1], 2 * at[b]]) * at[a] * at[b])
    np.testing.assert_allclose(np.squeeze(program([v[:, None] for v in at.values()])), exact)
    assert [step.rule.run for step in program.steps].count(np.exp) == 3


def mixed_model():
    group = np.arange(12) % 4
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
        line = pm.MvNormal("line", pm.Normal("mu", shape=2), chol=chol, shape=(4, 2))
        cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
        eta = line[group, 0] + line[group, 1] * np.linspace(-1, 1, 12)
        pm.OrderedLogistic("y", eta, cuts, compute_p=False, observed=np.arange(12) % 3)
    return model


def test_the_density_and_its_gradient():
    model = mixed_model()
    joint, _, point = batched(model)
    theirs = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")
    x = np.random.default_rng(0).normal(0, 0.5, (sum(part.size for part in point), 3))
    for i, (value, gradient) in enumerate(zip(joint(x)[0], joint(x)[1].T, strict=True)):
        parts = np.split(x[:, i], np.cumsum([part.size for part in point])[:-1])
        named = zip(model.value_vars, parts, point, strict=True)
        expected = theirs({v.name: part.reshape(like.shape) for v, part, like in named})
        np.testing.assert_allclose(value, expected[0], rtol=1e-10)
        np.testing.assert_allclose(gradient, expected[1], rtol=1e-8, atol=1e-10)


def test_blocks_of_two_are_found_from_the_graph():
    blocks = independent_blocks(batched(mixed_model())[0])
    assert blocks.members.tolist() == np.arange(5, 13).reshape(4, 2).tolist()
    assert len(blocks.border) == 7


@pytest.mark.parametrize(
    "tie",
    [
        lambda z: 1e-30 * z.sum() ** 2,
        lambda z: pt.switch(z.max() > 50, -1.0, 0.0),
        lambda z: -(pt.cumsum(z) ** 2),
    ],
    ids=["faint", "far from any draw", "running"],
)
def test_effects_that_any_term_ties_are_not_independent(tie):
    with pm.Model() as model:
        z = pm.Normal("z", 0, pm.HalfNormal("tau"), shape=10)
        pm.Potential("tie", tie(z))
    assert independent_blocks(batched(model)[0]) is None


def test_a_loop_is_refused():
    with pm.Model() as model:
        z = pm.Normal("z", shape=3)
        pm.Potential("p", pytensor.scan(lambda v: -(v**4), [z])[0])
    with pytest.raises(ValueError, match="loop"):
        density_terms(model)


def test_rewrites_that_never_end_are_stopped(monkeypatch):
    def grow(graph, **options):
        while True:
            with suppress(Exception):  # as PyTensor's rewriter does
                graph.import_var(graph.outputs[0] + 1)

    monkeypatch.setattr(graphs, "rewrite_graph", grow)
    with pytest.raises(ValueError, match="do not end"):
        graphs.density_terms(mixed_model())


def test_checks_that_can_fail_end_the_density_and_tie_no_effects():
    with pm.Model() as model:
        z = pm.Normal("z", pm.Normal("mu"), shape=5)
        pm.Bernoulli("y", pt.exp(z), observed=np.ones(5))
    joint = batched(model)[0]
    assert len(independent_blocks(joint).members) == 5
    inside, outside = joint.log_density(np.c_[np.full(6, -1.0), [-1, -1, -1, 0.1, -1, -1]])
    assert np.isfinite(inside)
    assert outside == -np.inf


def test_an_operation_with_no_rule_leaves_the_effects_their_blocks():
    with pm.Model() as model:
        pm.Normal("z", 0, pt.sort(pm.HalfNormal("scales", shape=2))[0], shape=6)
    joint = batched(model)[0]
    assert joint.looped
    assert len(independent_blocks(joint).members) == 6
