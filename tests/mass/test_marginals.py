"""Marginal laws from the density, and the mass that draws lack, against closed forms."""

import numpy as np
import pytest
import scipy

from arviz_cv.mass.funnels import find_scales
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.missed import Missed, Tail
from arviz_cv.mass.paths import DensityAtDraws, line
from arviz_cv.mass.search import search
from arviz_cv.sample.target import Target
from tests.hierarchy import Groups

# The callers of this folder let infinities pass in silence.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def at_draws(x, gradient):
    target = Target.of_gradient(gradient, 2.0**-52)
    return DensityAtDraws(x, gradient(x), lambda draw: target)


def cut_normal(share):
    """Draws of two standard normals, of which the first lacks its lower tail."""
    uniforms = np.random.default_rng(0).uniform([share, 0], 1, (4000, 2))
    x = scipy.special.ndtri(uniforms)
    return x, Marginal.along(line(at_draws(x, np.negative), 0, np.eye(2)[0]), x, 8)


def test_a_line_gives_the_whole_law_from_draws_that_lack_a_tail():
    _, law = cut_normal(0.1)
    below = np.r_[0, law.masses.cumsum()]
    np.testing.assert_allclose(below, scipy.special.ndtr(law.edges), atol=0.01)


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_a_tail_lacks_what_was_cut_and_bounds_the_bias(share):
    x, law = cut_normal(share)
    lower, upper = Tail.both(law, x.reshape(4, -1, 2))
    assert lower.lacking.sum() == pytest.approx(share, rel=0.3)
    assert upper.lacking.sum() < 2e-3
    bias = scipy.stats.norm.pdf(scipy.special.ndtri(share)) / (1 - share)
    shifts = Missed(lower, lower.lacking, False).shifts(x, None)[0]
    assert 0.8 * bias < shifts[0] < 2 * bias
    assert shifts[1] < bias / 2


def test_the_scores_alone_show_a_scale_and_its_neck():
    model = Groups()
    x = model.draws(shape=(4, 1000), missed=0.1)[0].reshape(-1, 10)
    score = np.array([model.gradient(point) for point in x])
    assert find_scales(x, score, np.ones(10, bool), np.empty(0, int)) == {0: -1}
    lower, _ = Tail.both(Marginal.from_scores(x, score, 0), x.reshape(4, -1, 10))
    assert lower.lacking.sum() == pytest.approx(0.1, rel=0.5)


def test_the_search_finds_a_mode_that_no_draw_is_in():
    def gradient(x):
        far = scipy.special.expit(10 * x[:, :1] - 50 + np.log(0.25))
        return far * [10, 0] - x

    x = np.random.default_rng(0).normal(size=(2000, 2))
    found = search(at_draws(x, gradient), None, np.ones(2, bool), np.zeros(2, bool))
    modes = max(marginal.unexpected[1].sum() for marginal in found.marginals)
    assert modes == pytest.approx(0.2, rel=0.1)
