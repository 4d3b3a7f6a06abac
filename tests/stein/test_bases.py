"""Every column averages to zero under quadrature, for a skewed and correlated target."""

from itertools import product

import numpy as np
import pytest

from arviz_cv import RBF, Kernel, Polynomial
from arviz_cv.conditional.interpolated.build import build
from arviz_cv.conditional.variates.events import EventTerms
from arviz_cv.conditional.variates.hyper_fields import HyperFields
from arviz_cv.conditional.variates.means import MeanTerms
from arviz_cv.sample.frames import whitening_frame
from arviz_cv.sample.sample import Sample
from arviz_cv.sample.target import Target
from arviz_cv.stein.bases import rbf
from arviz_cv.stein.bases.density import PatchColumns
from arviz_cv.stein.bases.diffusion import Diffusion
from arviz_cv.stein.bases.hyperparameters import ArrowFrame
from arviz_cv.stein.bases.polynomial import polynomial_columns
from arviz_cv.stein.bases.pooled import PooledTerms
from arviz_cv.stein.bases.sparse import SparseTerms
from arviz_cv.stein.bases.threshold import ThresholdTerms
from arviz_cv.stein.density.patch import Patch
from arviz_cv.stein.fitting.folds import Folds, standardise
from arviz_cv.stein.pilot import Pilot
from arviz_cv.stein.variance.windows import LagWindow
from tests.helpers import gamma_draws

SHAPES = np.array([6.0, 9.0, 12.0])


def setting(dimension, points, bandwidth=1):
    """Folds of draws, and the nodes and weights of a trapezoid rule for their law."""
    shapes, mixing = SHAPES[:dimension], np.eye(dimension) + 0.4 * np.tri(dimension, k=-1)

    def mixed(x, s):
        return {"position": x @ mixing.T, "gradient": s @ np.linalg.inv(mixing)}

    fields = mixed(*gamma_draws(shapes=shapes))
    sample = Sample(fields | {"values": np.sin(fields["position"]) + fields["position"][..., :1]})
    folds = Folds(sample, standardise(sample, 2)[0], LagWindow(bandwidths=(bandwidth,)))
    x = np.array(list(product(*(np.linspace(-25 / a, 4, points) for a in shapes))))
    # Each line of nodes has an offset of its own, so that errors at a jump cancel.
    x[:, 0] += (x[:, -1] * 1000 * 5**0.5 % 1) * (4 + 25 / shapes[0]) / (points - 1)
    weights = np.exp((shapes * x - np.exp(x)).sum(1))
    return folds, mixed(x, shapes - np.exp(x)), weights / weights.sum()


def assert_centred(columns, weights, tolerance=1e-6):
    size = np.abs(columns) @ weights
    assert size.min() > 0
    assert (np.abs(columns @ weights) < tolerance * size).all()


@pytest.mark.parametrize("basis", [*map(Polynomial, (1, 2, 3, 4)), RBF(4), Kernel(centres=20)])
def test_shared_columns(basis):
    folds, nodes, weights = setting(2, 250)
    fit = basis._estimator(Pilot.of(folds.sample)).fit(folds)[0]
    assert_centred(fit.columns(nodes), weights)


@pytest.mark.parametrize(("order", "count"), [(1, 3), (2, 12), (3, 30)])
def test_polynomials_span_every_field(order, count):
    folds, _, _ = setting(3, 2)
    pilot = Pilot.of(folds.sample)
    columns = polynomial_columns(pilot, order)(pilot.rows)
    assert np.linalg.matrix_rank(columns) == len(columns) == count


def test_density_columns():
    folds, nodes, weights = setting(2, 900)
    x = folds.training(0).rows["position"]
    patch = Patch.fit(x, -((x - x.mean(0)) ** 2).sum(1) / x.var(0).mean() / 2)  # a poor stand-in
    assert_centred(
        PatchColumns(patch, 2, 5)(nodes | {"log_density": np.log(weights)}), weights, 3e-3
    )


def test_diffusion_columns():
    folds, nodes, weights = setting(2, 150)
    frame = whitening_frame(folds.training(0).rows["position"])
    assert_centred(Diffusion(frame, [3]).columns(nodes), weights)


@pytest.mark.parametrize("pooled", [False, True])
def test_sparse_columns(pooled):
    folds, nodes, weights = setting(3, 45)
    training = folds.training(0)
    frame = ArrowFrame.fit(training.rows["position"], training.rows["gradient"], np.array([0]))
    basis = SparseTerms({0: PooledTerms.fit(frame, training.rows)} if pooled else {})(training)
    assert_centred(basis.columns(nodes), weights, 1e-5)
    for _, own in basis.own_columns(nodes):
        assert_centred(own, weights, 1e-5)


def test_threshold_columns():
    folds, nodes, weights = setting(2, 700)
    source = folds.sample.fields["values"]
    source = source - np.median(source, (0, 1))
    sample = folds.sample.having(values=source <= 0, source=source)
    basis = ThresholdTerms(None)(Folds(sample, standardise(sample, 1)[0], LagWindow()).training(0))
    for _, own in basis.own_columns(nodes):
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


@pytest.mark.parametrize("events", [False, True])
def test_conditional_columns(events):
    folds, nodes, weights = setting(2, 700 if events else 250)
    fields, mixing = folds.sample.fields, np.array([[1, 0], [0.4, 1]])
    unmix = np.linalg.inv(mixing)
    target = Target.of_gradient(lambda x: (SHAPES[:2] - np.exp(x @ unmix.T)) @ unmix, 2.0**-52)
    flat = (fields[name].reshape(-1, 2) for name in ("position", "gradient"))
    interpolated = build(target, *flat, np.array([0]), 10**5)

    def normal(rows):
        both = np.split(interpolated(rows["position"], rows["gradient"]), 2, axis=-1)
        return dict(zip(("normal", "normal_score"), both, strict=True))

    sample = folds.sample.having(**normal(fields))
    if events:
        source = fields["values"] - np.median(fields["values"], (0, 1))
        sample = sample.having(values=source <= 0, source=source)
    terms = (EventTerms if events else MeanTerms)(interpolated, HyperFields.of(interpolated))
    basis = terms(Folds(sample, standardise(sample, 1)[0], LagWindow()))[0]
    nodes |= normal(nodes)
    own = np.concatenate([own for _, own in basis.own_columns(nodes)])
    used = (
        np.abs(own).max(-1) > 0
    )  # a target of the hyperparameter alone has no field in the others
    assert used.any(0).all()
    for columns in (basis.columns(nodes), own[used]):
        assert_centred(columns, weights, 3e-3 if events else 1e-4)
