"""`odesens fit`: fit a catalogue problem or a model file, and write a report."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from odesens.cli.common import Model, Subparsers, add_problem_arguments, add_run_arguments, load_model
from odesens.core.errors import InputError

if TYPE_CHECKING:
    from odesens.estimation.search import Run, Search
    from odesens.estimation.space import Array
    from odesens.experiments.harness.pool import Pool
    from odesens.experiments.harness.store import Store

_SAVED_STARTS = ".starts"
_QUICK_STARTS = 4
_QUICK = {"rtol": 1e-6, "max_iterations": 200}
_OPTIONS = ("optimiser", "method", "integrator", "rtol", "atol", "starts", "seed", "max_iterations")


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="fit a model's parameters, with standard errors and a report",
        description="Fit a model's parameters, with standard errors and a report. A model file may also "
        "define bounds = (lower, upper) and log, as odesens.fit takes them; options here override them.",
    )
    add_problem_arguments(parser)
    add_run_arguments(parser, "fit-PROBLEM")
    add = parser.add_argument
    add(
        "--optimiser",
        "--optimizer",
        choices=("auto", "gauss-newton", "fisher", "trust-newton", "truncated-newton", "bfgs"),
        help="(default: auto)",
    )
    add("--method", help="the derivative method (default: auto)")
    add("--integrator", help="(default: bdf)")
    add("--rtol", type=float, help="relative tolerance of each solve (default: 1e-8)")
    add("--atol", type=float, help="absolute tolerance of each solve (default: 1e-10)")
    for side in ("lower", "upper"):
        add(f"--{side}", type=float, nargs="+", metavar="X", help=f"{side} bounds: one, or one a parameter")
    add("--log", nargs="*", metavar="NAME", help="search these parameters, or all, by their logarithm")
    add("--starts", type=int, metavar="N", help="search from the given start and N - 1 random ones")
    add("--seed", type=int, help="for the random starts (default: 0)")
    add("--max-iterations", type=int, metavar="N", help="for each start (default: 200, and 20 a parameter)")
    add("--absolute-weights", action="store_true", help="the weights are 1 / (standard deviation)")
    add("--fresh", action="store_true", help="do not reuse the starts that an earlier run finished")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from odesens.estimation.fitting import fit
    from odesens.experiments.harness.pool import Pool
    from odesens.experiments.harness.store import Store
    from odesens.experiments.report.escape import one_line
    from odesens.experiments.report.files import claim_folder
    from odesens.experiments.report.fit import FILES, parameter_table, save_fit
    from odesens.methods.calls.disk_cache import enable_compilation_cache

    enable_compilation_cache()
    model = load_model(arguments.problem, arguments.data)
    options = _options(arguments, model)
    folder = arguments.out or Path(f"fit-{model.name}")
    pool = Pool(arguments.workers, arguments.scheduler)

    def run_searches(search: "Search", starts: Sequence["Array"]) -> list["Run"]:
        claim_folder(folder, [*FILES, _SAVED_STARTS])  # By now `fit` has accepted the options.
        with pool:
            return _resume(pool, Store(folder / _SAVED_STARTS, fresh=arguments.fresh), search, starts)

    start = model.p if model.case is None or model.case.start is None else model.case.start
    result = fit(model.problem, start, map=run_searches, **options)
    print(f"J = {result.value:.10g} ({result.optimiser}: {one_line(result.message)})\n")
    print(parameter_table(result).text(), end="\n\n")
    for warning in result.warnings:
        print(f"Warning: {one_line(warning)}")
    settings = {
        "problem": arguments.problem,
        **({"data": arguments.data} if arguments.data else {}),
        **options,
    }
    page = save_fit(result, folder, name=model.name, settings=settings)
    print(f"Report: {page}")
    return 0 if result.success else 1


def _options(arguments: argparse.Namespace, model: Model) -> dict[str, Any]:
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    if arguments.quick:
        options = {**_QUICK, **options, "starts": min(options.get("starts", 1), _QUICK_STARTS)}
    if arguments.absolute_weights:
        options["absolute_weights"] = True
    if arguments.log is not None:
        options["log"] = arguments.log or True
    elif "log" in model.names and not (callable(log := model.names["log"]) or hasattr(log, "handlers")):
        options["log"] = log  # Not the function or the logger of that name.
    bounds = model.names.get("bounds")
    if arguments.lower or arguments.upper:
        try:
            lower, upper = (None, None) if bounds is None else bounds
        except (TypeError, ValueError):
            raise InputError("bounds in the model file must be a pair (lower, upper)") from None
        bounds = (_side(arguments.lower, lower), _side(arguments.upper, upper))
    return options if bounds is None else {**options, "bounds": bounds}


def _side(numbers: list[float] | None, otherwise: Any) -> Any:
    import numpy as np

    return otherwise if numbers is None else np.squeeze(numbers)


def _resume(pool: "Pool", store: "Store", search: "Search", starts: Sequence["Array"]) -> list["Run"]:
    """Run the searches that `store` does not hold, saving each as it finishes."""
    from tqdm import tqdm

    from odesens.estimation.search import Run
    from odesens.experiments.harness.keys import model_key
    from odesens.experiments.harness.pool import WorkerDied

    model = search.model
    fingerprint = model_key(model.problem, model.p0)
    settings = (
        model.space,
        model.method,
        model.options,
        search.optimiser,
        search.second,
        search.max_iterations,
    )
    keys = [store.key(fingerprint, settings, start) for start in starts]
    runs = {i: Run.from_record(record) for i, key in enumerate(keys) if (record := store.get(key))}
    if runs:
        print(f"Reusing {len(runs)} of {len(starts)} starts from an earlier run.")
    waiting = [(i, start) for i, start in enumerate(starts) if i not in runs]
    outcomes = pool.map(partial(_numbered, search), waiting, models=[(model.problem, model.p0)])
    for outcome in tqdm(outcomes, "starts", len(waiting), leave=False, disable=len(waiting) < 2 or None):
        i, start = outcome.item
        if isinstance(outcome.error, WorkerDied):
            runs[i] = Run.failed(start, str(outcome.error), search.optimiser)
        elif outcome.error is not None:
            raise outcome.error
        else:
            runs[i] = outcome.value
            store.put(keys[i], runs[i])
    return [runs[i] for i in range(len(starts))]


def _numbered(search: "Search", item: tuple[int, "Array"]) -> "Run":
    return search(item[1])
