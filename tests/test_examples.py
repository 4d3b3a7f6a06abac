"""The examples in docstrings, and the scripts in examples/."""

import doctest
import runpy
from importlib import import_module
from importlib.metadata import version

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from tests.helpers import normal_trace
from tests.test_package import FILES, PACKAGE, ROOT


@pytest.mark.usefixtures("figures")
@pytest.mark.parametrize(
    "file", [f for f in FILES if ">>>" in f.read_text(encoding="utf-8")], ids=lambda f: f.stem
)
def test_docstring_examples(file):
    module = import_module(".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts))
    names = {"azcv": azcv, "np": np, "pm": pm, "idata": normal_trace(draws=1000)}
    results = doctest.testmod(module, extraglobs=names, verbose=False)
    assert results.attempted
    assert not results.failed


@pytest.mark.usefixtures("figures")
@pytest.mark.parametrize(
    ("name", "trace", "variable", "gain"),
    [
        ("regression", "idata", "beta", 1e4),
        ("hierarchical", "idata", "effect", 100),
        ("shrinkage", "idata", "z", 2),
        ("mala", "idata", "x", 1000),
        ("sde", "trace", "x", 100),
        ("outside_pymc", "trace", "scale", 100),
        ("with_numpyro", "trace", "rate", 1e4),
        ("with_blackjax", "trace", "rate", 1e4),
        ("independent", "trace", "payoff", 20),
    ],
)
def test_examples(name, trace, variable, gain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = ROOT / "examples" / f"{name}.py"
    result = runpy.run_path(str(script), run_name="__main__")[trace]
    assert azcv.summary(result, var_names=variable)["vrf"].median() > gain


@pytest.mark.usefixtures("figures")
@pytest.mark.skipif(version("arviz").startswith("0."), reason="its plots take no statistics")
def test_corrected_estimates_in_the_plots_of_arviz():
    ran = runpy.run_path(str(ROOT / "examples" / "with_arviz.py"))
    law = stats.gamma([1, 3, 8], scale=1 / 2)
    curve = ran["densities"].viz["dist"]["rate"].values[2]
    np.testing.assert_allclose(
        curve.get_ydata(), law.pdf(np.c_[curve.get_xdata()])[:, 2], atol=1e-3
    )
    dots, twigs = (ran["forest"].viz[name]["rate"].values for name in ("point_estimate", "twig"))
    np.testing.assert_allclose([dot.get_offsets()[0, 0] for dot in dots], law.mean(), atol=1e-4)
    np.testing.assert_allclose(
        [t.get_xdata() for t in twigs], law.ppf([[0.055], [0.945]]).T, atol=0.02
    )


def test_the_example_of_a_forecast():
    """The priors are wide, so the line is nearly that of least squares."""
    ran = runpy.run_path(str(ROOT / "examples" / "forecast.py"))
    line = np.poly1d(np.polyfit(ran["prices"], ran["sold"], 1))
    np.testing.assert_allclose(ran["forecast"]["mean"], line([1.5, 2, 2.5]), atol=0.2)
    assert ran["table"].loc["gain", "mean"] == pytest.approx(3.4 * line(3.4) - 3 * line(3), abs=0.4)


def test_the_example_of_thinning():
    script = ROOT / "examples" / "thinning.py"
    ran = runpy.run_path(str(script))
    assert abs(ran["chosen"].mean() - ran["exact"]) < 0.3 * ran["every"].std() / 4000**0.5


@pytest.mark.usefixtures("figures")
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(azcv.ControlVariateWarning, match="non-centre"):
        ran = runpy.run_path(str(ROOT / "examples" / "tutorial.py"))
    assert (tmp_path / "densities.png").exists()
    tau = (np.arange(3000) + 0.5) / 200
    laws = [
        stats.multivariate_normal(cov=25 + np.diag(ran["noise"] ** 2 + t**2)) for t in [0, *tau]
    ]
    pooled, *given = (law.pdf(ran["measured"]) for law in laws)
    masses = given * stats.halfnorm.pdf(tau, scale=2) / 200
    log_factor, error, _ = ran["factor"].loc["tau"]
    assert abs(log_factor - np.log(masses.sum() / pooled)) < 4 * error < 0.05
    assert ran["intervals"].loc["tau", "mean"] == pytest.approx(masses @ tau / masses.sum(), 1e-4)
