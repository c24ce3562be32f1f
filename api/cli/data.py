"""`odesens data`: get the measured data sets, or see which are there."""

import argparse
import sys
from functools import partial
from pathlib import Path

from odesens.cli.common import Subparsers
from odesens.core.errors import InputError


def add_parser(subparsers: Subparsers) -> None:
    summary = "fetch the measured data sets, or list them with their credits"
    parser = subparsers.add_parser("data", help=summary, description=summary.capitalize() + ".")
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    for name, run, text in (
        ("fetch", _fetch, "download, verify and convert the data sets, and print their credits"),
        ("list", _list, "check the data sets in the folder, and print their credits"),
    ):
        action = actions.add_parser(name, help=text, description=text.capitalize() + ".")
        action.add_argument("names", nargs="*", metavar="NAME", help="a data set (default: all)")
        action.add_argument(
            "--data",
            "--out",
            type=Path,
            metavar="DIR",
            help="the folder of measured data (default: $ODESENS_DATA, or else the user's cache)",
        )
        if name == "fetch":
            action.add_argument(
                "--mirror", metavar="URL", help="a server with the files at OWNER/REPOSITORY/COMMIT/FILE"
            )
        action.set_defaults(run=run)


def _fetch(arguments: argparse.Namespace) -> int:
    from odesens.estimation.datasets import fetch_dataset
    from odesens.estimation.petab.collection import NAME, fetch_collection
    from odesens.experiments.report.escape import one_line

    failures = 0
    for name in _statuses(arguments):
        fetch = fetch_collection if name == NAME else partial(fetch_dataset, name)
        try:
            path = fetch(arguments.data, mirror=arguments.mirror)
        except (OSError, InputError) as error:  # One source that is down need not cost the others.
            print(f"odesens: error: {name}: {one_line(str(error))}", file=sys.stderr)
            failures += 1
        else:
            print(f"{name}: verified, {path}\n  Credit: {_credits()[name]}")
    return 1 if failures else 0


def _list(arguments: argparse.Namespace) -> int:
    from odesens.estimation.datasets import data_folder

    statuses = _statuses(arguments)
    print(f"Data folder: {data_folder(arguments.data)}")
    for name, status in statuses.items():
        print(f"{name}: {status}\n  Credit: {_credits()[name]}")
    if "missing" in statuses.values():
        print("Get what is missing with 'odesens data fetch'.")
    return 0


def _credits() -> dict[str, str]:
    from odesens.estimation.datasets import DATASETS
    from odesens.estimation.petab.collection import CREDIT, NAME

    return {name: dataset.credit for name, dataset in DATASETS.items()} | {NAME: CREDIT}


def _statuses(arguments: argparse.Namespace) -> dict[str, str]:
    from odesens.estimation.datasets import dataset_status
    from odesens.estimation.petab.collection import NAME, collection_status

    if unknown := [name for name in arguments.names if name not in _credits()]:
        raise InputError(f"there is no data set {unknown[0]!r}; choose from {', '.join(_credits())}.")
    return {
        name: collection_status(arguments.data) if name == NAME else dataset_status(name, arguments.data)
        for name in arguments.names or _credits()
    }
