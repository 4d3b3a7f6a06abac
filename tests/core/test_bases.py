"""Every column averages to zero under quadrature, for a skewed and correlated target."""

from itertools import product

import numpy as np
import pytest

from arviz_cv import RBF, Kernel, Polynomial
from arviz_cv.core.bases import rbf
from arviz_cv.core.bases.hubs import ArrowFrame
from arviz_cv.core.bases.polynomial import polynomial_columns
from arviz_cv.core.bases.pooled import PooledTerms
from arviz_cv.core.bases.sparse import SparseTerms
from arviz_cv.core.bases.threshold import ThresholdTerms
from arviz_cv.core.fitting.diffusion import Diffusion
from arviz_cv.core.frames import whitening_frame
from arviz_cv.core.plan import Plan
from arviz_cv.core.problem import standardise
from arviz_cv.core.sample import Sample
from arviz_cv.core.space import Space
from tests.helpers import gamma_draws

SHAPES = np.array([6.0, 9.0, 12.0])


def setting(dimension, points, bandwidth=1):
    """A problem on draws, and the nodes and weights of a trapezoid rule for their law."""
    shapes, mixing = SHAPES[:dimension], np.eye(dimension) + 0.4 * np.tri(dimension, k=-1)

    def mixed(x, s):
        return {"position": x @ mixing.T, "gradient": s @ np.linalg.inv(mixing)}

    fields = mixed(*gamma_draws(shapes=shapes))
    sample = Sample(fields | {"values": np.sin(fields["position"]) + fields["position"][..., :1]})
    problem = Plan(1.0, bandwidths=(bandwidth,)).problem(sample, standardise(sample, 2)[0])
    x = np.array(list(product(*(np.linspace(-25 / a, 4, points) for a in shapes))))
    # Each line of nodes has an offset of its own, so that errors at a jump cancel.
    x[:, 0] += (x[:, -1] * 1000 * 5**0.5 % 1) * (4 + 25 / shapes[0]) / (points - 1)
    weights = np.exp((shapes * x - np.exp(x)).sum(1))
    return problem, mixed(x, shapes - np.exp(x)), weights / weights.sum()


def assert_centred(columns, weights, tolerance=1e-6):
    size = np.abs(columns) @ weights
    assert size.min() > 0
    assert (np.abs(columns @ weights) < tolerance * size).all()


@pytest.mark.parametrize("basis", [*map(Polynomial, (1, 2, 3, 4)), RBF(4), Kernel(centres=20)])
def test_shared_columns(basis):
    problem, nodes, weights = setting(2, 250)
    fit = basis._family(Space.of(problem.sample)).fit(problem)[0]
    assert_centred(fit.columns(nodes), weights)


@pytest.mark.parametrize(("order", "count"), [(1, 3), (2, 12), (3, 30)])
def test_polynomials_span_every_field(order, count):
    problem, _, _ = setting(3, 2)
    space = Space.of(problem.sample)
    columns = polynomial_columns(space, order)(space.rows)
    assert np.linalg.matrix_rank(columns) == len(columns) == count


def test_diffusion_columns():
    problem, nodes, weights = setting(2, 150)
    frame = whitening_frame(problem.training(0).rows["position"])
    assert_centred(Diffusion(frame, [3]).columns(nodes), weights)


@pytest.mark.parametrize("pooled", [False, True])
def test_sparse_columns(pooled):
    problem, nodes, weights = setting(3, 45)
    training = problem.training(0)
    frame = ArrowFrame.fit(training.rows["position"], training.rows["gradient"], np.array([0]))
    design = SparseTerms({0: PooledTerms.fit(frame, training.rows)} if pooled else {})(training)
    assert_centred(design.columns(nodes), weights, 1e-5)
    for _, own in design.own_columns(nodes):
        assert_centred(own, weights, 1e-5)


def test_threshold_columns():
    problem, nodes, weights = setting(2, 700)
    source = problem.sample.fields["values"]
    source = source - np.median(source, (0, 1))
    sample = problem.sample.having(values=source <= 0, source=source)
    design = ThresholdTerms(None)(Plan(1.0).problem(sample, standardise(sample, 1)[0]).training(0))
    for _, own in design.own_columns(nodes):
        assert_centred(own, weights, 3e-3)  # the columns jump, which costs the rule its accuracy


@pytest.mark.parametrize("bandwidth", [1, 5])
def test_the_gradient_that_trains_the_bumps(bandwidth):
    training = setting(2, 2, bandwidth)[0].training(0)
    y, u = whitening_frame(training.rows["position"])(training.rows)
    f, trend = training.smooth(training.targets(training.rows)[0]), training.smooth(u.copy())
    shapes = np.random.default_rng(0).normal(0, 0.5, 12)

    def loss(flat):
        return rbf._loss(training, y, u, f, trend, flat)

    slopes = [(loss(shapes + e)[0] - loss(shapes - e)[0]) / 2e-5 for e in 1e-5 * np.eye(12)]
    np.testing.assert_allclose(loss(shapes)[1], slopes, rtol=1e-4, atol=1e-6)
