"""`odesens list`."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from odesens.cli.common import Subparsers

Rows = list[dict[str, str]]


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "list",
        help="list the problems, methods, integrators and studies",
        description="List the names that the other commands take.",
    )
    parser.add_argument("what", nargs="?", choices=list(_LISTS), help="one list only (default: all)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from odesens.experiments.report.tables import Table

    chosen = [arguments.what] if arguments.what else _LISTS
    print("\n\n".join(Table(pd.DataFrame(_LISTS[name]())).text() for name in chosen))


def _problems() -> Rows:
    from odesens.experiments.catalogue import CATALOGUE

    return [
        {
            "problem": name,
            "kind": ", ".join([entry.kind, *["stiff"] * entry.stiff, *["needs data"] * entry.needs_data]),
            "summary": entry.summary,
        }
        for name, entry in CATALOGUE.items()
    ]


def _methods() -> Rows:
    from odesens.experiments.harness.libraries.contestants import LIBRARIES
    from odesens.methods.registry import METHODS

    known: dict[str, Any] = {**METHODS, **LIBRARIES}
    return [
        {
            "method": name,
            "family": one.family,
            "computes": ", ".join(one.quantities),
            "summary": _summary(one),
        }
        for name, one in known.items()
    ]


def _integrators() -> Rows:
    from odesens.integrators.registry import INTEGRATORS

    return [
        {"integrator": name, "kind": "implicit" if one.implicit else "explicit", "summary": _summary(one)}
        for name, one in INTEGRATORS.items()
    ]


def _studies() -> Rows:
    from odesens.experiments.studies import STUDIES

    return [{"study": name, "summary": summary} for name, summary in STUDIES.items()]


def _summary(thing: object) -> str:
    """The first sentence of its docstring."""
    return (inspect.getdoc(thing) or "").partition("\n")[0].partition(". ")[0].rstrip(".")


_LISTS: dict[str, Callable[[], Rows]] = {
    "problems": _problems,
    "methods": _methods,
    "integrators": _integrators,
    "studies": _studies,
}
