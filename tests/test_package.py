"""The layout, the examples in docstrings, and the scripts in examples/."""

import ast
import doctest
import re
import runpy
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import arviz_cv as azcv
from arviz_cv.checks import messages
from arviz_cv.core.variance.budget import ErrorBudget
from tests.helpers import normal_trace

ROOT = Path(__file__).parents[1]
PACKAGE = Path(azcv.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
LAYERS = ["core", "models", "traces", "sources", "checks", "api"]
OUTSIDE = {
    "core": {"scipy"},
    "models": {"scipy", "pymc", "pytensor", "rich"},
    "traces": {"pandas", "xarray", "arviz", "arviz_stats", "dask", "distributed", "cloudpickle"},
    "sources": {"pandas", "xarray", "pymc", "rich", "threadpoolctl"},
    "checks": {"scipy", "xarray", "arviz", "pymc", "pytensor"},
    "api": {"pandas", "xarray", "pymc", "threadpoolctl"},
}
MAY_IMPORT = {name: {"numpy", *LAYERS[: i + 1], *OUTSIDE[name]} for i, name in enumerate(LAYERS)}
MAY_IMPORT["traces"].remove("models")
MAY_IMPORT["steps"] = {"core", "models", "steps", "numpy", "scipy", "pymc"}
MAY_IMPORT["plots"] = {*LAYERS, "plots", "numpy", "pandas", "xarray", "arviz", "matplotlib"}


CORE = [
    *("errors", "threads", "draws", "hermite", "variance", "fitting", "laplace", "density", "mass"),
    *("pilot", "bases", "survey", "evidence", "methods", "options", "integration"),
    *("sliding", "thinning"),
]
CORE_FILES = [file for file in FILES if "core" in file.relative_to(PACKAGE).parts]


def parsed(file):
    return ast.parse(file.read_text(encoding="utf-8"))


def imports_of(file):
    for node in ast.walk(parsed(file)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_go_one_way_inside_the_core():
    uses = {}
    for file in CORE_FILES:
        parts = file.relative_to(PACKAGE / "core").with_suffix("").parts
        own = [name.split(".")[2:] for name in imports_of(file) if name.startswith("arviz_cv.")]
        assert all(CORE.index(name[0]) <= CORE.index(parts[0]) for name in own), file
        uses[parts] = [tuple(name[:length]) for name in own for length in (-1, None)]
    TopologicalSorter(uses).prepare()  # it raises on any cycle among the files


def test_each_constant_of_the_core_says_where_it_comes_from():
    origin = re.compile(r"Derived|Published|Measured|Tuned \(benchmarks\.(\w+)\)")
    guards = set()
    for file in CORE_FILES:
        for node, after in pairwise([*parsed(file).body, ast.Pass()]):
            if not isinstance(node, ast.Assign) or file.stem == "methods":
                continue
            if any(type(getattr(part, "value", "")) in (int, float) for part in ast.walk(node)):
                found = isinstance(after, ast.Expr) and origin.match(after.value.value)
                assert found, (file, ast.unparse(node))
                guards.add(found[1])
    assert guards - {None} <= {file.stem for file in (ROOT / "benchmarks").glob("*.py")}


def test_the_manual_names_real_files_and_every_part_of_an_error():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    assert len(named) > 30
    assert [n for n in named if not any((top / n).exists() for top in (ROOT, PACKAGE))] == []
    text = (ROOT / "docs" / "mathematics.md").read_text(encoding="utf-8")
    assert tuple(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) == ErrorBudget._fields


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_towards_the_core(layer):
    names = [name for file in (PACKAGE / layer).rglob("*.py") for name in imports_of(file)]
    found = {name.removeprefix("arviz_cv.").split(".")[0] for name in names}
    assert "core" in found
    assert found - sys.stdlib_module_names <= MAY_IMPORT[layer]


def test_importing_loads_no_heavy_package():
    code = "import sys, arviz_cv; print(*{'pymc', 'matplotlib', 'arviz'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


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
    script = Path(__file__).parents[1] / "examples" / f"{name}.py"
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


def test_each_warning_has_an_entry_in_the_manual():
    phrases = re.findall(r"^\| \*(.*?)\*", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    sentences = {kind: text for kind, text in messages._SENTENCES.items() if text != "{stored}"}
    assert all(any(phrase in text for text in sentences.values()) for phrase in phrases)
    for kind, text in sentences.items():
        if kind not in messages._NO_WARNING and not text.endswith("."):  # the rest are errors
            assert any(phrase in text for phrase in phrases), kind


def test_every_public_name_has_an_example_and_is_in_the_reference():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in azcv.__all__:
        assert f"arviz_cv.{name}\n" in page
        if not name.startswith(("ControlVariate", "bounds")):
            assert ">>>" in getattr(azcv, name).__doc__, name


def test_the_example_of_thinning():
    script = Path(__file__).parents[1] / "examples" / "thinning.py"
    ran = runpy.run_path(str(script))
    assert abs(ran["chosen"].mean() - ran["exact"]) < 0.3 * ran["every"].std() / 4000**0.5


@pytest.mark.usefixtures("figures")
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(azcv.ControlVariateWarning, match="non-centre"):
        ran = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "tutorial.py"))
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
