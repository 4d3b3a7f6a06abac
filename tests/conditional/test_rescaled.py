"""Positive coefficients in which a model is linear, against quadrature."""

import numpy as np
import pymc as pm
import scipy

from arviz_cv.conditional.choice import Known, Variable, for_drawing
from arviz_cv.conditional.integrals import AllCoordinates
from tests.integrated import batched

SPEND = np.linspace(0, 3, 10)
SALES = np.tanh(SPEND) / 2 + np.random.default_rng(0).normal(0, 0.5, 10)
GRID = np.arange(-15, 3, 0.01)


def conditional(link):
    with pm.Model() as model:
        rate, beta = pm.Beta("rate", 4, 4), pm.HalfNormal("beta")
        pm.Normal("y", link(beta) * pm.math.tanh(rate * SPEND), 0.5, observed=SALES)
    joint, quantities, _ = batched(model)
    x = np.random.default_rng(0).normal([[0], [-0.7]], [[0.5], [0.9]], (2, 300))
    variables = [Variable(np.array([0]), True), Variable(np.array([1]), True, True)]
    known = Known(joint, quantities, x, joint.gradient(x))
    return joint, for_drawing(AllCoordinates(joint, quantities, np.arange(2)), known, variables)


def test_a_coefficient_that_is_cut_off_at_zero_is_integrated_without_bias():
    joint, normal = conditional(lambda beta: beta)
    assert normal.hypers.tolist() == [0]
    for place in (-1.0, 1.0):
        logs = joint(np.array([0 * GRID + place, GRID]))[0]
        found = normal(np.full((1, 8000), place), np.random.default_rng(0))
        weights = np.exp(found.log_mass - scipy.special.logsumexp(logs)) / 0.01
        mean = scipy.special.softmax(logs) @ np.exp(GRID)
        for terms, exact in ((weights, 1), (weights * found.first[1], mean)):
            assert abs(terms.mean() - exact) < 4 * terms.std() / 8000**0.5 < 0.03


def test_a_curved_coefficient_stays_a_hyperparameter():
    assert conditional(lambda beta: beta**3)[1].hypers.tolist() == [0, 1]
