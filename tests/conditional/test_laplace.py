"""Hessians, trees, transports and curvature, against dense linear algebra and differences."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from arviz_cv.conditional.curvature import MOST_ERROR, Curvature
from arviz_cv.conditional.elimination import Elimination
from arviz_cv.conditional.interpolated.build import build
from arviz_cv.conditional.interpolated.cones import Cones
from arviz_cv.conditional.interpolated.hyperparameters import find_hypers
from arviz_cv.conditional.interpolated.nodes import NodeSolver
from arviz_cv.conditional.interpolated.terms import Terms
from arviz_cv.conditional.root import Root
from arviz_cv.conditional.sparsity import hessian_pattern
from arviz_cv.sample.target import Target
from tests.hierarchy import GRID, Groups


def target_of(gradient):
    return Target.of_gradient(lambda points: np.array([gradient(x) for x in points]), 2.0**-52)


def solver_of(gradient, size):
    x, score = np.random.default_rng(0).normal(size=(2, 50, size))
    return NodeSolver.of(target_of(gradient), x, score, np.empty(0, int), 10**5)


def differences(function, x, step=1e-5):
    """The Jacobian."""
    moves = step * np.eye(len(x))
    return np.array([function(x + move) - function(x - move) for move in moves]).T / (2 * step)


def walk_with_trunk(size):
    pattern = np.abs(np.subtract.outer(*[np.arange(size)] * 2)) <= 1
    pattern[[3, 500]] = pattern[:, [3, 500]] = True
    return pattern


def test_a_sparse_pattern_takes_far_fewer_gradients_than_coordinates():
    pattern, calls = walk_with_trunk(2000), []

    def changes(moving):
        calls.append(1)
        return pattern[:, moving].any(1)

    found = hessian_pattern(changes, len(pattern), 10**5).toarray()
    assert (found >= pattern).all()
    assert found.sum() < 1.01 * pattern.sum()
    assert len(calls) < 300
    assert hessian_pattern(changes, len(pattern), 5000) is None


def test_a_random_walk_gets_a_low_tree():
    pattern = scipy.sparse.csr_array(walk_with_trunk(2000))
    assert Elimination.of(pattern, np.arange(2000)).depth.max() < 30


@given(st.integers(1, 25), st.floats(0, 0.5), st.integers(0, 99))
def test_newton_finds_the_mean_and_covariance_of_a_sparse_normal(size, density, seed):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), 1)
    precision = (
        links + links.T + np.diag(np.abs(links + links.T).sum(1) + rng.uniform(0.1, 1, size))
    )
    mean = rng.normal(size=size)
    solver = solver_of(lambda x: precision @ (mean - x), size)
    (node,), order, tree = solver(np.zeros((1, size))), solver.others, solver.tree
    root = np.zeros((size, size))
    root[tree.entries] = node.root
    root = (np.tril(root, -1) + np.eye(size)) * np.exp(np.diag(root))
    np.testing.assert_allclose(node.point, mean, atol=1e-6)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision)[order][:, order], atol=1e-6)


def test_newton_gives_up_where_there_is_no_mode():
    for gradient in (lambda x: x, lambda x: np.full(2, np.nan), lambda x: 1 / 0):
        with np.errstate(all="ignore"):
            assert solver_of(gradient, 2)(np.ones((1, 2))) == [None]


@given(st.integers(0, 10_000), st.integers(1, 40), st.floats(0.0, 0.5))
def test_the_root_of_any_sparse_precision(seed, size, density):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(size, size)) * (rng.random((size, size)) < density / 2)
    precision = half + half.T + np.diag(1 + np.abs(half + half.T).sum(1) * 2)
    order = Elimination.of(scipy.sparse.csr_array(precision != 0), np.arange(size))
    precision = precision[order.coordinates][:, order.coordinates]
    steps = rng.uniform(0.5, 2, (size, 1))
    root = Root.of(order, (precision @ (order.axes * steps))[..., None], steps)
    dense = root(np.eye(size)[..., None])[..., 0]
    np.testing.assert_allclose(dense @ dense.T, np.linalg.inv(precision), atol=1e-12)
    np.testing.assert_allclose(root.log_diagonal[:, 0], np.log(np.diag(dense)), atol=1e-12)
    w, s = rng.normal(size=(2, size, 1, 1))
    assert (s * root(w)).sum() == pytest.approx((w * root.transposed(s)).sum())
    np.testing.assert_allclose(root.inverse(root(w)[:, 0]), w[:, 0], atol=1e-10)
    seen = order.seen_by(scipy.sparse.eye_array(size, dtype=bool, format="csr")).toarray()
    assert (seen[order.coordinates] >= (dense[:, : order.sparse] != 0)).all()


@given(st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_the_slopes_of_the_terms(hypers, even, seed):
    rng = np.random.default_rng(seed)
    ends = np.array([[-1.0], [1.0]]) * rng.uniform(0.3, 5, (2, hypers))
    terms = Terms.over(np.zeros(hypers), rng.uniform(1, 2, hypers), ends, 20, even)
    t = rng.uniform(*ends)
    expected = differences(lambda t: terms(t[:, None])[:, 0], t, 1e-6)
    np.testing.assert_allclose(terms.with_slopes(t[:, None])[1][..., 0].T, expected, 1e-5, 1e-5)
    assert len(np.unique(terms.codes, axis=0)) == 20


def scored_draws(model):
    x = model.draws()[0].reshape(2000, -1)
    target = target_of(model.gradient)
    return target, x, target.gradient(x)


@pytest.mark.parametrize("centred", [True, False])
def test_the_scale_is_the_hub_and_gets_its_marginal_score(centred):
    target, x, score = scored_draws(model := Groups(centred=centred))
    hypers = find_hypers(target, x, score, np.zeros(10, bool))
    assert hypers.tolist() == [0]
    interpolated = build(target, x, score, hypers, 10**5)
    y, u = np.split(interpolated(x, score), 2, axis=1)
    marginal = scipy.interpolate.CubicSpline(GRID, model.given(GRID)[0]).derivative()
    assert np.median(np.abs(u[:, 0] - marginal(x[:, 0]))) < 1e-4
    assert np.median(np.abs(u + y)[:, 1:]) < 1e-5
    np.testing.assert_allclose(interpolated.scores[0], marginal(interpolated.points[0]), 1e-3, 1e-2)
    assert interpolated.points.min() < np.median(x[:, 0]) - 8


def test_a_normal_has_no_hub():
    x = np.random.default_rng(0).normal(size=(500, 6))
    assert not len(find_hypers(target_of(lambda x: -x), x, -x, np.ones(6, bool)))


def test_a_poor_transport_still_gives_the_score_of_its_own_coordinates():
    target, x, score = scored_draws(Groups(4))
    transport = build(target, x, score, np.array([0]), 10**5).transport
    rng = np.random.default_rng(0)
    for table in (transport.mode, transport.root):
        table[:, :4] += rng.normal(0, 0.2, (len(table), 4))

    def forward(x):
        return transport(x[None], x[None])[0, :6]

    def log_det(x):
        return np.array([np.linalg.slogdet(differences(forward, x))[1]])

    for point, s in zip(x[:3], score[:3], strict=True):
        expected = np.linalg.solve(
            differences(forward, point).T, s - differences(log_det, point, 1e-3)[0]
        )
        np.testing.assert_allclose(transport(point[None], s[None])[0, 6:], expected, 1e-3, 1e-3)


def test_a_cone_is_found_and_straightened():
    rng = np.random.default_rng(0)
    t = np.log(rng.exponential(0.2, 3000))
    width = 2 * scipy.special.expit(t - np.median(t))
    x = np.column_stack([0.1 * width * rng.normal(size=3000), t, rng.normal(0, 0.1, 3000)])
    cones = Cones.among(np.arange(3), x)
    assert (cones.narrowed.tolist(), cones.scales.tolist(), cones.apexes.tolist()) == (
        [0],
        [1],
        [0],
    )
    z, rise = x[:, 0] / (0.1 * width), 1 - width / 2
    own = 1 - np.exp(t) / 0.2
    v, s = cones.inward(
        x, np.column_stack([-z / (0.1 * width), own + (z * z - 1) * rise, -100 * x[:, 2]])
    )
    np.testing.assert_allclose(s, np.column_stack([-100 * v[:, 0], own, -100 * v[:, 2]]), atol=1e-9)
    np.testing.assert_allclose(cones.outward(v), x)


@pytest.mark.parametrize("seed", range(10))
def test_a_deep_neck_alone_is_no_cone(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.log(rng.gamma(0.5, 0.2, 3000)), rng.normal(0, 0.1, 3000)])
    assert not len(Cones.among(np.arange(2), x).narrowed)


def test_curvature_is_the_third_derivative_and_notices_a_kink():
    rng = np.random.default_rng(0)
    design, root, (y, u) = (
        rng.normal(size=(9, 4)),
        rng.normal(0, 0.3, (4, 4)),
        rng.normal(size=(2, 5, 4)),
    )
    centre, axes = rng.normal(0, 0.2, 4), design @ root
    third = -np.einsum("n,ni,nj,nk->ijk", np.exp(design @ centre), axes, axes, axes)
    curvature = Curvature.at(target_of(lambda x: -x - np.exp(design @ x) @ design), centre, root, 2)
    expected = np.einsum("ijk,nj,nk->ni", third, y, u) + np.einsum("ijj->i", third)
    np.testing.assert_allclose(curvature(y, u, lambda count: None), expected, rtol=1e-5)
    assert curvature.error(y, u) < MOST_ERROR
    kinked = Curvature.at(target_of(lambda x: -x - np.sign(x - centre - 1e-4)), centre, root)
    assert kinked.error(y, u) > MOST_ERROR
