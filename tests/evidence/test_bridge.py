"""Bridge sampling against the gamma function."""

import numpy as np
import pytest
import scipy

from arviz_cv.evidence.bridge import BridgeDraws, plain_bridge, warped_bridge
from tests.helpers import SHAPES, gamma_draws


def density(x):
    return (SHAPES * x - np.exp(x)).sum(1), SHAPES - np.exp(x)


def misses_and_errors(bridge, scored):
    found = []
    for seed in range(10):
        x, score = (part.reshape(-1, 2) for part in gamma_draws(seed=seed))
        draws = BridgeDraws(x, density(x)[0], score if scored else None)
        found.append(bridge(draws, density, np.random.default_rng(seed)))
    values, errors = np.transpose(found)
    return values - scipy.special.gammaln(SHAPES).sum(), errors


@pytest.mark.parametrize(
    ("bridge", "scored"), [(plain_bridge, False), (warped_bridge, False), (warped_bridge, True)]
)
def test_the_errors_hold(bridge, scored):
    misses, errors = misses_and_errors(bridge, scored)
    assert np.mean((misses / errors) ** 2) < 1.6**2


def test_warping_and_control_variates_gain():
    plain, warped = misses_and_errors(plain_bridge, False), misses_and_errors(warped_bridge, True)
    assert np.mean(warped[0] ** 2) < np.mean(plain[0] ** 2) / 5
