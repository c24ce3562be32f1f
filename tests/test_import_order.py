"""A folder imports only from those before it, no files import in a circle, and the package loads quickly."""

import ast
import graphlib
import subprocess
import sys

import pytest
from places import ROOT

ORDER = [
    "compiler", "core", "core.model", "core.linear", "integrators", "methods.passes", "methods",
    "methods.calls", "methods.adda", "estimation", "experiments", "api",
]  # fmt: skip
SLOW = {"pandas", "matplotlib", "seaborn", "scipy.optimize", "distributed", "numba", "pooch", "jinja2"}
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for folder in ORDER
    for file in (ROOT / folder).rglob("*.py")
}


def folder_of(module):
    return max((folder for folder in ORDER if f"{module}.".startswith(f"{folder}.")), key=len)


def imported(source, package):
    """The modules that some source imports, at any depth of nesting. The top-level names are api's."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            names = [".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names]
        else:
            continue
        for top, *rest in (name.split(".") for name in names):
            assert top not in ORDER, f"{top} is imported by its folder's name"
            if top == "odesens":
                parts = rest if rest and rest[0] in ORDER else ["api", *rest]
                candidates = (".".join(parts[:end]) for end in range(len(parts), 0, -1))
                yield next(name for name in candidates if name in FILES)


def imports_of(module):
    file = FILES[module]
    package = ".".join(["odesens", *file.relative_to(ROOT).parts[folder_of(module) == "api" : -1]])
    return set(imported(file.read_text(encoding="utf-8"), package)) - {module}


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_earlier_ones(folder):
    allowed, modules = ORDER[: ORDER.index(folder) + 1], [name for name in FILES if folder_of(name) == folder]
    assert modules
    assert [(a, b) for a in modules for b in imports_of(a) if folder_of(b) not in allowed] == []


def test_no_files_import_each_other_in_a_circle():
    order = list(graphlib.TopologicalSorter({name: imports_of(name) for name in FILES}).static_order())
    assert sorted(order) == sorted(FILES)


@pytest.mark.parametrize(
    ("source", "module"),
    [
        ("import odesens", "api"),
        ("from odesens import hvp", "api"),
        ("from odesens.cli import common", "api.cli.common"),
        ("from odesens import methods", "methods"),
        ("def f():\n    from odesens.methods.calls.entry import hvp", "methods.calls.entry"),
        ("from ...methods.calls import entry", "methods.calls.entry"),
        ("from . import protocol", "core.linear.protocol"),
    ],
)
def test_every_form_of_import_is_seen(source, module):
    assert list(imported(source, "odesens.core.linear")) == [module]


def test_the_package_and_its_help_load_no_slow_library(tmp_path):
    script = (
        "import contextlib, sys, odesens.cli\n"
        "with contextlib.suppress(SystemExit): odesens.cli.main(['--help'])\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert "compare" in done.stdout, done.stderr
    assert SLOW & set(done.stderr.split()) == set()
