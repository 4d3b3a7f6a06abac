"""Draws the manual's pictures, by running the examples that save them."""

import contextlib
import runpy
from pathlib import Path

if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    with contextlib.chdir(here):
        for name in ("hierarchical", "tutorial"):
            runpy.run_path(str(here.parent / "examples" / f"{name}.py"), run_name="__main__")
