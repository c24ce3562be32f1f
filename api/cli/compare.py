"""`odesens compare`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from odesens.cli.common import Model, Subparsers, add_problem_arguments, add_run_arguments, load_model
from odesens.core.errors import InputError, SolveError

if TYPE_CHECKING:
    from odesens.experiments.harness.comparison import Comparison

_RUNS = ".odesens-runs"
_LARGEST_HESSIAN = 30
_SWEPT = ("quantity", "methods", "integrators", "rtols", "controls", "steps")
_FLAGS = (
    *_SWEPT,
    "atol",
    "max_steps",
    "linear_solver",
    "longest_step",
    "backend",
    "time_limit",
    "workers",
    "scheduler",
)


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="compare derivative methods on one problem or several",
        description="Sweep methods, integrators, tolerances and difference steps; measure the error and the "
        "cost of each run; write results.csv, figures and report.html. Run it again to resume.",
    )
    add_problem_arguments(parser)
    parser.add_argument("more", nargs="*", metavar="PROBLEM", help="further ones, for performance profiles")
    add_run_arguments(parser, "out/compare-NAME, or out/compare for several problems")
    parser.add_argument("--fresh", action="store_true", help="measure again the runs saved in DIR")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("what to compare (lists are separated by spaces or commas)").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--quantity",
        choices=("gradient", "hvp", "hessian"),
        help=f"default: hessian, or hvp above {_LARGEST_HESSIAN} parameters",
    )
    add("--methods", **several, metavar="NAME", help="names from 'odesens list', or all")
    add("--integrators", **several, metavar="NAME", help="default: bdf, and dopri5 for three methods")
    add("--rtols", **several, metavar="RTOL", help="default: 1e-4 1e-6 1e-8 1e-10")
    add("--controls", **several, metavar="KIND", help="error control of the derivative, the state, or both")
    add("--steps", **several, metavar="STEP", help="relative difference steps (default: 1e-2 to 1e-8)")
    add("--atol", type=float, help="one absolute tolerance for all runs (default: rtol / 100)")
    add("--max-steps", type=int, metavar="N", help="steps allowed in one pass")
    add("--linear-solver", metavar="NAME", help="auto, small, dense, sparse or gmres")
    add("--time-limit", type=float, metavar="SECONDS", help="running time for each method (default: 60)")
    add("--longest-step", type=float, metavar="H", help="the longest step that any run may take")
    add("--backend", metavar="NAME", help="auto, native or xla")
    add("--target", type=float, metavar="ERROR", help="the error that profiles are drawn at (default: 1e-6)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from odesens.methods.calls.disk_cache import enable_compilation_cache

    flags = {name: _parsed(name, given) for name in _FLAGS if (given := getattr(arguments, name)) is not None}
    if arguments.target is not None and not (arguments.more and 0 < arguments.target < 1):
        raise InputError("--target is an error between 0 and 1, for the profiles of several problems")
    enable_compilation_cache()
    models = [load_model(problem, arguments.data) for problem in [arguments.problem, *arguments.more]]
    if arguments.more:
        comparisons = _compare_several(models, flags, arguments)
    else:
        out = arguments.out or Path("out", f"compare-{models[0].name}")
        comparisons = [_compare(models[0], _options(models[0], flags), out, arguments)]
    if not any((comparison.table["status"] == "ok").any() for comparison in comparisons):
        raise SolveError("no run finished; the reasons are above and in the report")


def _compare(
    model: Model, options: Mapping[str, Any], out: Path, arguments: argparse.Namespace
) -> "Comparison":
    from odesens.experiments.harness.compare import compare
    from odesens.experiments.harness.comparison import FILES
    from odesens.experiments.harness.store import Store
    from odesens.experiments.report.files import check_folder

    check_folder(out, FILES)
    if arguments.fresh:
        Store(out / _RUNS).clear()
    options = {**options, "quick": arguments.quick, "progress": not arguments.quiet, "store": out / _RUNS}
    comparison = compare(model.problem, model.p, **options)
    report = comparison.save(out)
    print(f"{comparison}\n\nWrote {report}, with results.csv and the figures beside it.", flush=True)
    return comparison


def _compare_several(
    models: list[Model], flags: Mapping[str, Any], arguments: argparse.Namespace
) -> list["Comparison"]:
    """Each in a folder of its own name, with the profiles above them."""
    from odesens.experiments.harness import comparison, profiles
    from odesens.experiments.report.files import check_folder

    names = [model.name for model in models]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two of the problems are named {repeated[0]!r}; each needs a name of its own")
    out = check_folder(arguments.out or Path("out", "compare"), profiles.FILES)
    planned = [
        (model, _options(model, flags), check_folder(out / model.name, comparison.FILES)) for model in models
    ]
    found = {}
    for model, options, folder in planned:
        found[model.name] = _compare(model, options, folder, arguments)
        print()
    page = profiles.save_profiles(found, out, arguments.target or profiles.TARGET)
    print(f"Wrote {page}, with the performance profiles beside it.")
    return list(found.values())


def _parsed(name: str, given: Any) -> Any:
    if not isinstance(given, list):
        return given
    words = [word.strip() for item in given for word in item.split(",") if word.strip()]
    try:
        return [float(word) for word in words] if name in ("rtols", "steps") else words
    except ValueError:
        raise InputError(f"--{name} takes numbers, not {' '.join(given)!r}") from None


def _options(model: Model, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Flags come before the model's own options, and those before the defaults."""
    from odesens.core.parameters import flatten

    own = model.names.get("compare_options", {})
    quantity = "hessian" if flatten(model.p)[0].size <= _LARGEST_HESSIAN else "hvp"
    if model.case is not None:
        own = {"u": model.case.direction, "exact": model.case.truth(flags.get("quantity", quantity))}
    if not isinstance(own, Mapping):
        raise InputError("compare_options must be a dict of keywords for odesens.compare")
    options = {"name": model.name, "quantity": quantity, **own, **flags}
    if options["quantity"] != "hvp":
        options.pop("u", None)
    return options
