"""`predict` and its plot, against conjugate predictive laws and quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import arviz_cv as azcv
from arviz_cv.store.container import with_groups
from tests.helpers import one_warning, refused, trace_of
from tests.integrated import CENTRED, centred_model, centred_trace

RNG = np.random.default_rng(0)
X = np.c_[np.ones(12), RNG.normal(size=12)]
Y = RNG.normal(X @ [1, 2])
NEW = np.c_[np.ones(3), [-3, 0, 4]]
COVER = np.linalg.inv(X.T @ X)
BEST = COVER @ X.T @ Y
SHAPE, SCALE = 3 + 10 / 2, 2 + ((Y - X @ BEST) ** 2).sum() / 2


def regression():
    """Flat in the coefficients, and inverse gamma in the variance."""
    with pm.Model() as model:
        x = pm.Data("x", X)
        line = pm.Deterministic("line", x @ pm.Flat("beta", shape=2))
        sd = pm.math.sqrt(pm.InverseGamma("variance", 3, 2))
        pm.Normal("y", line, sd, observed=Y, shape=x.shape[0])
    return model


@cache
def stored():
    rng = np.random.default_rng(1)
    variance = SCALE / rng.gamma(SHAPE, size=(4, 500))
    beta = BEST + variance[..., None] ** 0.5 * rng.multivariate_normal([0, 0], COVER, (4, 500))
    data = {"constant_data": {"x": (("row", "term"), X)}, "observed_data": {"y": ("row", Y)}}
    groups = {name: xr.Dataset(each) for name, each in data.items()}
    trace = with_groups(trace_of(beta=beta, variance=variance), groups, False)
    return azcv.add_gradients(trace, regression(), importance_points=1024, progressbar=False)


def student(x, noise=1):
    spread = np.sqrt(SCALE / SHAPE * (noise + np.einsum("ri,ij,rj->r", x, COVER, x)))
    return stats.t(2 * SHAPE, x @ BEST, spread)


def predicted(trace, model, **options):
    return azcv.predict(trace, model, ci_prob=0.94, progressbar=False, **options)


def assert_law(found, law, gain, above=None):
    """With the errors of the ends some ``gain`` below those of 2,000 simulations."""
    exact = {"mean": law.mean(), "sd": law.std(), "eti_3%": law.ppf(0.03), "eti_97%": law.ppf(0.97)}
    exact |= {} if above is None else {"prob_above": law.sf(above)}
    for name, truth in exact.items():
        value, error = found.sel(summary=[name, f"mcse_{name}"]).values
        assert np.all(abs(value - truth) <= 4 * error), name
        assert np.all(error < 2.3 * law.std() / np.sqrt(2000 * gain)), name


def test_new_data_with_the_noise_integrated_out():
    model = regression()
    pm.set_data({"x": NEW}, model)
    found = predicted(stored(), model, var_names=["y", "line"], above=[-4, 1, 8])
    assert_law(found["y"], student(NEW), 5, [-4, 1, 8])
    assert_law(found["line"], student(NEW, noise=0), 0.5, [-4, 1, 8])
    assert "y_observed" not in found.coords
    np.testing.assert_array_equal(model["x"].get_value(), NEW)


def test_an_intervention():
    found = predicted(stored(), pm.do(regression(), {"beta": np.array([0.0, 1.0])}))
    assert_law(found["y"], stats.t(2 * SHAPE, X[:, 1], np.sqrt(SCALE / SHAPE)), 20)


def test_counts_have_whole_ends():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1) * np.array([1, 4, 20]), observed=[0, 9, 31])
    trace = trace_of(rate=np.random.default_rng(0).gamma(42, 1 / 26, (4, 500)))
    law = stats.nbinom(42, 26 / (26 + np.array([1, 4, 20])))
    found = predicted(trace, model, above=5.5)["y"]
    np.testing.assert_array_equal(
        found.sel(summary=["eti_3%", "eti_97%"]), law.ppf([[0.03], [0.97]])
    )
    for name, truth in (("mean", law.mean()), ("sd", law.std()), ("prob_above", law.sf(5))):
        value, error = found.sel(summary=[name, f"mcse_{name}"]).values
        assert np.all(abs(value - truth) <= 4 * error), name


def test_a_law_with_no_closed_form_is_simulated():
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("x", shape=2), [[1, 0.5], [0.5, 1]])
    trace = trace_of(x=np.random.default_rng(0).normal(size=(4, 500, 2)))
    assert_law(predicted(trace, model, var_names="y")["y"], stats.norm(0, 2**0.5), 1)


def test_a_new_group_gets_the_neck_that_was_missed():
    with one_warning("neck"):
        trace = azcv.add_control_variates(
            centred_trace(missed=0.1), centred_model(), progressbar=False
        )
    with pm.Model() as model:
        pm.Normal("next", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 3))
    with one_warning("neck"):
        found = predicted(trace, model, var_names="next", above=5)["next"]
    means, variances = CENTRED.normals
    exact = stats.norm.sf(5, means[1], np.sqrt(variances[1] + means[0] ** 2)) @ CENTRED.mass
    value, error = found.sel(summary=["prob_above", "mcse_prob_above"]).values
    assert abs(value - exact) < 4 * error < 0.008


def test_refusals():
    model = regression()
    with refused("no model to predict from"):
        azcv.predict(stored())
    with refused("Choose var_names among"):
        predicted(stored(), model, var_names="z")
    with refused(r"above does not fit y.*\(12,\)"):
        predicted(stored(), model, above=[1, 2])
    with model:
        pm.Normal("negative", 0, model["variance"] - 1)
    with refused("parameters of negative are not valid"):
        predicted(stored(), model, var_names="negative")
    with refused("ci_prob"):
        azcv.predict(stored(), model, ci_prob=94)


@pytest.mark.usefixtures("figures")
def test_the_plot_has_the_band_and_the_data_along_x():
    found = predicted(stored(), regression())
    (axes,) = azcv.plot_predictions(found, x=X[:, 1])
    order = X[:, 1].argsort()
    mean, observed = axes.lines
    np.testing.assert_allclose(mean.get_xydata(), np.c_[X[:, 1], X @ BEST][order], atol=0.01)
    np.testing.assert_array_equal(observed.get_ydata(), Y[order])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(student(X).ppf(0.97).max(), abs=0.03)
    assert axes.collections[0].get_label() == "94% predictive interval"
    with refused("x does not fit y"):
        azcv.plot_predictions(found, x=[1, 2])
    with refused("Pass the result of predict"):
        azcv.plot_predictions(found.sel(summary=["mean"]))
