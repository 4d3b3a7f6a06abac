"""The layout of the package."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from itertools import chain
from pathlib import Path

import pytest

import arviz_cv as azcv

ROOT = Path(__file__).parents[1]
PACKAGE = Path(azcv.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
NUMERICAL = [["sample"], ["stein"], ["conditional"], ["mass"], ["importance"]]
NUMERICAL += [["sliding", "thinning", "evidence"]]
LAYERS = [["errors", "threads"], *NUMERICAL, ["model"], ["store"], ["sources"], ["checks"]]
LAYERS += [["plan"], ["steps"], ["api"], ["plots"]]
OUTSIDE = {
    "model": {"pymc", "pytensor", "rich"},
    "store": {"pandas", "xarray", "arviz", "arviz_stats", "dask", "distributed", "cloudpickle"},
    "sources": {"pandas", "xarray", "pymc", "rich", "threadpoolctl"},
    "checks": {"xarray", "arviz", "pymc", "pytensor"},
    "plan": {"pandas", "xarray", "pymc"},
    "steps": {"pymc"},
    "api": {"pandas", "xarray", "pymc"},
    "plots": {"pandas", "xarray", "arviz", "matplotlib"},
}
MAY_IMPORT = {
    name: {name, "numpy", "scipy", *OUTSIDE.get(name, ()), *chain(*LAYERS[:i])}
    for i, layer in enumerate(LAYERS[1:], 1)
    for name in layer
}


def parsed(file):
    return ast.parse(file.read_text(encoding="utf-8"))


def imports_of(file):
    for node in ast.walk(parsed(file)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_from_those_below(folder):
    names = [name for file in (PACKAGE / folder).rglob("*.py") for name in imports_of(file)]
    found = {name.removeprefix("arviz_cv.").split(".")[0] for name in names}
    assert "numpy" in found
    assert found - sys.stdlib_module_names <= MAY_IMPORT[folder]


def test_every_folder_has_its_place_and_its_tests():
    folders = {file.parent.name for file in PACKAGE.glob("*/__init__.py")}
    assert folders == set(MAY_IMPORT)
    assert folders <= {file.parent.name for file in (ROOT / "tests").glob("*/test_*.py")}


def test_no_files_import_each_other():
    uses = {}
    for file in FILES:
        own = [name.split(".")[1:] for name in imports_of(file) if name.startswith("arviz_cv.")]
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        uses[parts] = [tuple(name[:length]) for name in own for length in (-1, None)]
    TopologicalSorter(uses).prepare()  # it raises on any cycle


def test_a_class_name_means_one_thing():
    nodes = (node for file in FILES for node in ast.walk(parsed(file)))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_loads_no_heavy_package():
    code = "import sys, arviz_cv; print(*{'pymc', 'matplotlib', 'arviz'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
