"""What the commands share: their common options, and turning a name or a file into a problem."""

import argparse
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from odesens.core.errors import InputError

if TYPE_CHECKING:
    from odesens.core.problem import Problem

T = TypeVar("T")

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


@dataclass(frozen=True)
class Model:
    """A problem from the command line. `names` is all that its file defines; `case` its catalogue case."""

    name: str
    problem: "Problem"
    p: Any
    names: Mapping[str, Any] = field(default_factory=dict)
    case: Any = None


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    """Add PROBLEM and --data, which `load_model` takes."""
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        help="a name from 'odesens list', a PEtab YAML file, or a Python file with problem and p or build",
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="PATH",
        help="the table for the file's build(data), or the folder of measured data for a catalogue problem",
    )


def add_run_arguments(parser: argparse.ArgumentParser, default_out: str) -> None:
    """Add --out (None unless given; `default_out` is for the help), --quick, --workers and --scheduler."""
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"where to write (default: {default_out})")
    parser.add_argument("--quick", action="store_true", help="a smaller run, for a first look")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="run on N local Dask workers")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def load_model(problem: str, data: Path | None = None) -> Model:
    """Load a catalogue problem or a PEtab problem, or run a model file."""
    from odesens.experiments.catalogue import CATALOGUE, load

    if problem in CATALOGUE:
        case = load(problem, data=data)
        return Model(problem, case.problem, case.p, case=case)
    path = Path(problem)
    if path.suffix in (".yaml", ".yml"):
        return _load_petab(path, data)
    if path.is_file():
        return _load_file(path, data)
    if path.suffix == ".py" or len(path.parts) > 1:
        raise InputError(f"there is no model file {problem}")
    close = get_close_matches(problem, CATALOGUE, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the catalogue has {', '.join(CATALOGUE)}"
    raise InputError(f"{problem!r} is neither a catalogue problem nor a file; {hint}")


def _load_petab(path: Path, data: Path | None) -> Model:
    """A nominal value outside its bounds is moved onto them."""
    from odesens.estimation.petab.reader import read_petab

    if data is not None:
        raise InputError(f"{path} names its own measurements, so it cannot use --data")
    model = read_petab(path)
    return Model(path.stem, model.problem, model.p.clip(*model.bounds), {"bounds": model.bounds})


def _load_file(path: Path, data: Path | None) -> Model:
    from odesens.core.problem import Problem

    if path.suffix != ".py":
        raise InputError(f"{path} is not a Python or PEtab file; a table goes after --data")
    # As for a script, the modules beside the file can be imported; last, so that they hide no package.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    names = _user_code(path, lambda: runpy.run_path(str(path), run_name="odesens_model"))
    build, defined = names.get("build"), "problem" in names and "p" in names
    if callable(build) and (data is not None or not defined):
        built = _build(path, build, data)
    elif not defined:
        raise InputError(f"{path} must define problem and p, or build(data) returning both")
    elif data is not None:
        raise InputError(f"{path} has no build(data), so it cannot use --data")
    else:
        built = names["problem"], names["p"]
    if not (isinstance(built, tuple | list) and len(built) == 2):
        raise InputError(f"build in {path} must return (problem, p), not a {type(built).__name__}")
    if not isinstance(built[0], Problem):
        raise InputError(f"problem in {path} must be an odesens.Problem, not a {type(built[0]).__name__}")
    return Model(path.stem, built[0], built[1], names)


def _build(path: Path, build: Callable[..., Any], data: Path | None) -> Any:
    if data is not None:
        from odesens.estimation.tables.reader import read_table

        table = read_table(data)
        try:
            return _user_code(path, lambda: build(table))
        except InputError as error:
            if not isinstance(error.__cause__, KeyError | AttributeError):
                raise
            raise InputError(f"{error}; the columns of {data} are {list(table.columns)}") from error
    try:
        inspect.signature(build).bind()
    except TypeError:
        raise InputError(f"{path} builds its problem from a table; give it with --data FILE") from None
    return _user_code(path, build)


def _user_code(path: Path, call: Callable[[], T]) -> T:
    """Run code of the model file, and report a fault in it by its line."""
    try:
        return call()
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{where}: {cause}") from error
