"""Renews the manual's pictures and outputs, by running the examples.

A page marks an output with a comment before its block: the example, and an expression in its names.
The outputs of examples that need other packages are left as they are, unless those are named.

usage: python docs/picture.py [EXAMPLE ...]
"""

import contextlib
import re
import runpy
import sys
import textwrap
import warnings
from functools import cache
from pathlib import Path

import arviz_cv as azcv

HERE = Path(__file__).resolve().parent
OUTPUT = re.compile(r"(<!-- output of (\w+): (.*?) -->\n```text\n).*?(?=```)", re.DOTALL)


@cache
def names_of(example):
    with contextlib.chdir(HERE), warnings.catch_warnings(record=True, action="always") as caught:
        names = runpy.run_path(str(HERE.parent / "examples" / f"{example}.py"), None, "__main__")
    ours = (str(w.message) for w in caught if w.category is azcv.ControlVariateWarning)
    return names | {"warning": textwrap.fill(f"ControlVariateWarning: {next(ours, '')}", 80)}


def renewed(block):
    start, example, expression = block.groups()
    wanted = example in sys.argv[1:] if sys.argv[1:] else not example.startswith("with_")
    return f"{start}{eval(expression, names_of(example))}\n" if wanted else block[0]


if __name__ == "__main__":
    for page in [HERE.parent / "README.md", *HERE.glob("*.md")]:
        page.write_text(OUTPUT.sub(renewed, page.read_text(encoding="utf-8")), encoding="utf-8")
