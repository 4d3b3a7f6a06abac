"""Fields that bend at a kink of the log density."""

import numpy as np
import pytest
import scipy

from arviz_cv.stein.bases.kinks import KinkColumns, find_kinks
from tests.helpers import ar1, assert_honest, gamma_draws, on_grid, scored, table_of


@pytest.mark.parametrize("seed", range(6))
def test_a_laplace_law_gains_on_every_seed(seed):
    x = scipy.stats.laplace(1).ppf(scipy.special.ndtr(ar1(0.6, (4, 1000), seed)))
    assert_honest(table_of(scored(x, np.sign(1 - x))), 1, 2**0.5, gain=300)


def test_a_lasso_in_many_dimensions():
    centres = np.linspace(-1.5, 1.5, 30)
    found = [
        on_grid(lambda x, c=c: -((x - c) ** 2) / 2 - 1.5 * abs(x), -9, 9, seed=i)
        for i, c in enumerate(centres)
    ]
    x, mean = np.stack([f[0] for f in found], axis=2), [f[1] for f in found]
    assert_honest(table_of(scored(x, centres - x - 1.5 * np.sign(x))), mean, gain=200)


def test_every_kink_is_found_under_a_likelihood_that_its_noise_scales():
    """The slope of a trend changes at ten places."""
    rng = np.random.default_rng(0)
    ramps = np.maximum(np.linspace(0, 1, 200)[:, None] - np.linspace(-0.1, 0.8, 11), 0)
    precision, log_sd = 4000 * ramps.T @ ramps, rng.normal(0, 0.05, (4000, 1))
    x = rng.multivariate_normal(np.zeros(11), np.linalg.inv(precision + 200 * np.eye(11)), 4000)
    score = -x @ precision / np.exp(2 * log_sd) - 20 * np.sign(x) * (np.arange(11) > 0)
    coordinates, places = find_kinks(np.c_[x, log_sd], np.c_[score, -400 * log_sd])
    assert coordinates.tolist() == [*range(1, 11)]
    assert np.abs(places).max() < 1e-3


def test_smooth_scores_show_no_kink():
    x, score = (a.reshape(-1, 3) for a in gamma_draws(shapes=np.array([0.5, 2, 9])))
    assert not len(find_kinks(x, score)[0])


def test_the_columns_have_mean_zero_wherever_the_kink_is_put():
    x = (np.arange(-200_000, 200_000)[:, None] + 0.5) * 1e-4
    columns = KinkColumns(np.array([0]), np.array([0.3]), np.array([2.0]), np.array([[2.0]]), 3)
    found = columns({"position": x, "gradient": -x - np.sign(x)})
    assert found.std(1).min() > 0.1
    np.testing.assert_allclose(found @ scipy.special.softmax(-x * x / 2 - abs(x)), 0, atol=1e-7)
