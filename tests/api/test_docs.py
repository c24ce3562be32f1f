"""The Python blocks of each page run in order, as one script, with no warning."""

import functools
import re
import shutil
import textwrap
import warnings

import pandas as pd
import pytest
from places import ROOT

import odesens as ods

BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
TEXTS = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


@pytest.mark.parametrize(
    "page", sorted(filter(lambda a: BLOCK.search(TEXTS[a]), TEXTS)), ids=lambda a: a.stem
)
def test_the_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    pd.DataFrame({"t": [0.0, 1.0], "level": [2.0, 1.2]}).to_excel("levels.xlsx", index=False)
    # Compiling every method would take most of a minute for each comparison, and other tests do that.
    monkeypatch.setattr(
        ods, "compare", functools.partial(ods.compare, methods=["dd"], integrators=["dopri5"])
    )
    names = {"__name__": "__main__"}
    with warnings.catch_warnings(action="error", category=ods.AccuracyWarning):
        for block in BLOCK.finditer(TEXTS[page]):
            above = "\n" * TEXTS[page].count("\n", 0, block.start(1))
            exec(compile(above + textwrap.dedent(block[1]), str(page), "exec"), names)
