"""Makes the manual's pictures and outputs, by running the examples."""

import contextlib
import runpy
import textwrap
import warnings
from pathlib import Path

import arviz_cv as azcv

TABLES = ("table", "intervals", "chance", "kept", "factor", "ranking")

if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    examples = here.parent / "examples"
    with contextlib.chdir(here):
        runpy.run_path(str(examples / "hierarchical.py"), run_name="__main__")
        with warnings.catch_warnings(record=True, action="always") as caught:
            ran = runpy.run_path(str(examples / "tutorial.py"), run_name="__main__")
    warning = next(w for w in caught if w.category is azcv.ControlVariateWarning)
    texts = {name: repr(ran[name]) for name in TABLES}
    texts["warning"] = textwrap.fill(f"ControlVariateWarning: {warning.message}", 80)
    (here / "output").mkdir(exist_ok=True)
    for name, text in texts.items():
        (here / "output" / f"{name}.txt").write_text(text + "\n", encoding="utf-8")
