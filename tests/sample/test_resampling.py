import numpy as np

from arviz_cv.sample.resampling import along_a_curve, systematic


def test_resampling_along_the_curve_adds_little_noise():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(2, 8000)), rng.dirichlet(np.full(8000, 4))
    values = np.r_[x, [x.sum(0), np.ones(8000), np.full(8000, np.nan)]]
    order = along_a_curve(values, values[:, :500])
    assert sorted(order) == list(range(8000))

    def noise(order):
        taken = (order[systematic(weights[order], 4000, u)] for u in rng.random(30))
        return np.mean([(x[:, each].mean(1) - x @ weights) ** 2 for each in taken])

    assert noise(order) < noise(np.arange(8000)) / 10
