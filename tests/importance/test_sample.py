"""Sobol sets, and calibrated weights with their jackknife, on a law that is known."""

import numpy as np
import pytest
from scipy import special, stats

from arviz_cv.conditional.integrals import Integrals, Slices, Whole
from arviz_cv.importance.functions import moments_of
from arviz_cv.importance.points import Points
from arviz_cv.importance.proposal import Proposal
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.sample.sobol import MOST_DIMENSIONS, SETS, SobolSets

LAW = stats.loggamma(3)
MEANS = [LAW.mean(), 3, 3 * LAW.mean() + 1, 0.5]


def drawn(seed, count=1024):
    """t is the log of a gamma variable, and z given t is normal with the variance exp(t)."""
    rng = np.random.default_rng(seed)
    proposal = Proposal.of(LAW.rvs((1, 500), rng), np.ones(500), np.array([[-4.0]]))
    uniforms, sets = SobolSets(proposal.uniforms + 1, rng).take(count)
    t = proposal.at(uniforms[:-1])
    w = np.outer([1, -1], special.ndtri(uniforms[-1]))[None]
    values = np.r_[np.stack([t, t], axis=1), w * np.exp(t / 2)]
    whole = Whole.of(values, np.ones((2, count)), w, -w)
    found = Integrals(LAW.logpdf(t[0]), 3 - np.exp(t), t, t, Slices(*[t] * 5), whole)
    points = Points(t, found.log_mass - proposal.log_density(t), found, t[:, :0], sets)
    return ImportanceSample.of(points.hypers(proposal.margins), whole, sets), HyperPoints.of(
        points, proposal
    )


def functions(sample):
    t, z = sample.values
    return np.array([t, z * z, t * z * z, z > 0])


def test_each_set_is_balanced_however_the_points_are_taken():
    source = SobolSets(MOST_DIMENSIONS + 2, np.random.default_rng(0))
    uniforms, sets = map(np.hstack, zip(source.take(700), source.take(1348), strict=True))
    assert uniforms.shape == (MOST_DIMENSIONS + 2, 2048)
    for own in (uniforms[0, sets == s] for s in range(SETS)):
        assert np.sort((own * 128).astype(int)).tolist() == list(range(128))
    assert not np.isin(uniforms[0, sets == 0], uniforms[0, sets == 1]).any()


def test_calibration_gives_the_control_variates_their_means():
    sample, _ = drawn(0)
    t, z = sample.values
    scores = np.array([3 - np.exp(t), z * z * np.exp(-t) - 1])
    assert np.abs(scores @ special.softmax(sample.log_weights)).max() < 1e-6
    assert np.abs(scores @ special.softmax(sample.raw_log_weights)).min() > 1e-5


def test_errors_hold_over_independent_samples_and_beat_independent_draws():
    found = np.array([sample.means(functions(sample)) for sample, _ in map(drawn, range(60))])
    misses = found[:, 0] - MEANS
    assert (np.abs(misses[:, :3]) < 1.96 * found[:, 1, :3]).mean() > 0.9
    assert (misses[:, :3].std(0) > found[:, 1, :3].mean(0) / 3).all()
    assert LAW.var() / 2048 / np.mean(misses[:, 0] ** 2) > 1000


def test_the_chances_of_a_partition_add_up_to_one():
    sample, _ = drawn(1)
    cells = np.digitize(sample.values[1], [-1, 0.5, 2]) == np.arange(4)[:, None]
    assert sample.means(1.0 * cells)[0].sum() == pytest.approx(1, abs=1e-12)


def test_a_function_of_the_hyperparameters_alone_gets_their_fields():
    sample, hyper = drawn(2)
    values = np.tanh(sample.values[:1])
    (mean, variance), errors, settled = moments_of(values, sample, hyper, 0.0)
    exact, square = (LAW.expect(lambda t, n=n: np.tanh(t) ** n, lb=-15, ub=5) for n in (1, 2))
    assert np.abs([mean - exact, variance - square + exact**2]).max() < 4 * errors.max() < 2e-4
    assert errors[0] < sample.means(values)[1]
    assert settled.all()
