"""A folder imports only from those before it, and the package and its help load quickly."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ORDER = ["core", "integrators", "methods", "estimation", "experiments", "api"]
SLOW = {"pandas", "matplotlib", "seaborn", "scipy.optimize", "distributed", "numba", "pooch", "jinja2"}


def imported_folders(source, package):
    """The folders that some source imports from, at any depth of nesting. The top-level names are api's."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            names = [".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names]
        else:
            continue
        for top, second, *_ in (f"{name}.".split(".") for name in names):
            if top == "odesens":
                yield second if second in ORDER else "api"
            elif top in ORDER:
                yield f"{top}, by its folder's name"


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_earlier_ones(folder):
    allowed = ORDER[: ORDER.index(folder) + 1]
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    wrong = []
    for file in files:
        package = ".".join(["odesens", *file.relative_to(ROOT).parts[folder == "api" : -1]])
        found = imported_folders(file.read_text(encoding="utf-8"), package)
        wrong += [f"{file.relative_to(ROOT)} imports {other}" for other in found if other not in allowed]
    assert wrong == []


@pytest.mark.parametrize(
    ("source", "folder"),
    [
        ("import odesens", "api"),
        ("from odesens import hvp", "api"),
        ("from odesens import methods", "methods"),
        ("def f():\n    from odesens.methods.calls.entry import hvp", "methods"),
        ("from ...methods import entry", "methods"),
        ("from . import protocol", "core"),
    ],
)
def test_every_form_of_import_is_seen(source, folder):
    assert list(imported_folders(source, "odesens.core.linear")) == [folder]


def test_the_package_and_its_help_load_no_slow_library(tmp_path):
    script = (
        "import contextlib, sys, odesens.cli\n"
        "with contextlib.suppress(SystemExit): odesens.cli.main(['--help'])\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert "compare" in done.stdout, done.stderr
    assert SLOW & set(done.stderr.split()) == set()
