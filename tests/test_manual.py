"""The manual keeps up with the code."""

import re

import pytest

import arviz_cv as azcv
from arviz_cv.checks import messages
from arviz_cv.sample.budget import ErrorBudget
from benchmarks.kinds import KINDS
from benchmarks.unseen_models import UNSEEN
from tests.test_package import PACKAGE, ROOT


def test_the_manual_names_real_files_and_every_part_of_an_error():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    assert len(named) > 30
    assert [n for n in named if not any((top / n).exists() for top in (ROOT, PACKAGE))] == []
    text = (ROOT / "docs" / "mathematics.md").read_text(encoding="utf-8")
    assert tuple(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) == ErrorBudget._fields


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


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.stem
)
def test_a_page_is_plain_markdown_with_the_code_of_its_examples(page):
    text = page.read_text(encoding="utf-8")
    assert "literalinclude" not in text
    assert "```text\n```" not in text
    for name, code in re.findall(r"<!-- from (\w+) -->\n```python\n(.*?)```", text, re.DOTALL):
        whole = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
        assert "".join(code.split()) in "".join(whole.split()), name


def rows_of(page, heading):
    """The cells of the first table under a heading, by the name of their row."""
    text = (ROOT / page).read_text(encoding="utf-8").partition(f"## {heading}\n")[2]
    lines = re.search(r"(^\|.*\n)+", text, re.MULTILINE)[0].splitlines()[2:]
    cells = ([cell.strip(" *") for cell in line.split("|")[1:-1]] for line in lines)
    return {name: rest for name, *rest in cells}


@pytest.mark.parametrize(("heading", "models"), [("Kinds of model", KINDS), ("New models", UNSEEN)])
def test_no_model_is_left_out_of_the_manual(heading, models):
    assert list(rows_of("docs/benchmarks.md", heading)) == [*models, "median", "worst"]


def test_the_readme_repeats_the_figures_of_the_benchmark():
    assert f"[{len(UNSEEN)} models that" in (ROOT / "README.md").read_text(encoding="utf-8")
    measured = rows_of("docs/benchmarks.md", "New models")
    gain, coverage, cost = rows_of("README.md", "What to expect").values()
    for column, row in enumerate(["median", "worst"]):
        *_, time, net, covered = measured[row]
        assert gain[column].split(":")[0] == net
        assert coverage[column].split(",")[0] == f"{float(covered):.0%}"
        assert float(cost[column]) == float(f"{float(time):.2g}")
