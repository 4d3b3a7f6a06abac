"""The layout of the package."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import arviz_cv as azcv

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
    "plan",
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


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_towards_the_core(layer):
    names = [name for file in (PACKAGE / layer).rglob("*.py") for name in imports_of(file)]
    found = {name.removeprefix("arviz_cv.").split(".")[0] for name in names}
    assert "core" in found
    assert found - sys.stdlib_module_names <= MAY_IMPORT[layer]


def test_importing_loads_no_heavy_package():
    code = "import sys, arviz_cv; print(*{'pymc', 'matplotlib', 'arviz'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
