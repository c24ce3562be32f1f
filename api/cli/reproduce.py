"""`odesens reproduce`: run the studies."""

import argparse
from pathlib import Path

from odesens.cli.common import Subparsers, add_run_arguments
from odesens.core.errors import InputError
from odesens.experiments.studies import STUDIES

DEFAULT_OUT = "out/studies"


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="rerun the papers' tables and figures, and the studies that extend them",
        description="Run studies and write their reports. A run that was stopped resumes where it was.",
        epilog="studies:\n" + "\n".join(f"  {name:18}{summary}" for name, summary in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help="names from the list below (default: all)"
    )
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="the folder that 'odesens data fetch' filled"
    )
    add_run_arguments(parser, DEFAULT_OUT)
    parser.add_argument(
        "--exhaustive", action="store_true", help="every size of every catalogue model; takes hours"
    )
    parser.add_argument("--fresh", action="store_true", help="measure again what DIR holds already")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    if arguments.quick and arguments.exhaustive:
        raise InputError("give either --quick or --exhaustive, not both")
    from odesens.experiments.studies.runner import reproduce
    from odesens.methods.calls.disk_cache import enable_compilation_cache

    enable_compilation_cache()
    out = arguments.out or Path(DEFAULT_OUT)
    failures = reproduce(
        arguments.studies,
        out,
        effort="quick" if arguments.quick else "exhaustive" if arguments.exhaustive else "full",
        data=arguments.data,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        fresh=arguments.fresh,
    )
    print(f"The verdicts are in {out / 'index.html'}")
    return 1 if failures else 0
