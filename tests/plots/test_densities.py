import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from tests.helpers import ar1, normal_trace, one_warning, refused, trace_of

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


@pytest.mark.parametrize("as_function", [True, False])
def test_a_loss_has_an_atom_and_no_density_below_it(as_function):
    with pm.Model() as model:
        pm.Normal("x")
    trace = trace_of(x=ar1(0, (4, 500)))

    def loss(trace):
        return (trace["posterior"]["x"] - 0.3).clip(0).rename("loss")

    values = loss if as_function else loss(trace)
    (axes,) = azcv.plot_dist(trace, model, values=values, progressbar=False)
    plain, corrected, *_, stem = axes.lines
    x, value = corrected.get_data()
    assert 0 <= min(x.min(), plain.get_xdata().min()) < 0.01
    assert np.abs(value - stats.norm.pdf(x + 0.3)).max() < (0.02 if as_function else 0.06)
    assert stem.get_xdata()[0] == 0
    chance = float(axes.texts[0].get_text().partition("=")[2])
    assert chance == pytest.approx(stats.norm.cdf(0.3), abs=0.003 if as_function else 0.02)


def test_a_deterministic_loss_has_no_density_below_zero():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Deterministic("loss", pm.math.maximum(x[0] - x[1], 0))
    x = ar1(0, (4, 500, 2))
    trace = trace_of(x=x, loss=(x[..., 0] - x[..., 1]).clip(0))
    with one_warning("smoothed"):
        found = azcv.density(trace, model, var_names="loss", points=[-0.1, 0.05, 1])["loss"]
    exact = stats.norm.pdf([0.05, 1], 0, 2**0.5)
    np.testing.assert_allclose(found.sel(summary="value"), [0, *exact], rtol=0.12)


def test_values_along_the_chains():
    trace = normal_trace()
    square = trace["posterior"]["x"].isel(x_dim_0=0) ** 2
    (axes,) = azcv.plot_running_mean(trace, values=square)
    np.testing.assert_allclose(
        [line.get_ydata()[-1] for line in axes.lines[:4]], square.mean("draw")
    )
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), 1, atol=1e-6)
