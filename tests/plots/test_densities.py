import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from tests.helpers import ar1, refused, trace_of

pytestmark = pytest.mark.usefixtures("figures")


def test_a_few_entries_have_panels_and_a_long_variable_shares_one():
    with pm.Model() as model:
        pm.HalfNormal("scale")
        pm.Normal("x", np.arange(170) / 50, shape=170)
    z = ar1(0, (4, 250, 171))
    trace = trace_of(scale=np.abs(z[..., 0]), x=z[..., 1:] + np.arange(170) / 50)
    scale, many = azcv.plot_dist(trace, model, ci_prob=0.8, progressbar=False)
    assert [scale.get_title(), many.get_title()] == ["scale", "x"]
    plain, corrected, _, interval = scale.lines
    exact = stats.halfnorm.pdf(corrected.get_xdata())
    assert np.abs(corrected.get_ydata() - exact).max() < 0.002
    assert np.abs(plain.get_ydata() - exact).max() > 0.02
    np.testing.assert_allclose(interval.get_xdata(), stats.halfnorm.ppf([0.1, 0.9]), atol=0.02)
    ends = np.array(many.collections[-1].get_segments())[..., 1]
    assert np.abs(ends - np.arange(170)[:, None] / 50 - [-1.28, 1.28]).mean() < 0.03
    assert len(many.get_xticks()) <= 12
    with refused("ci_prob"):
        azcv.plot_dist(trace, model, ci_prob=1.5)
