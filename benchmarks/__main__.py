"""Run the benchmark suites, and write their results, a figure and a summary."""

import argparse
import json
import shlex
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from benchmarks import cells, options
from benchmarks.contestants import PEERS
from benchmarks.summary import ROOT, Results, report
from odesens.experiments.harness.environment import environment

SUITES = ("race", "overheads", "large", "growth")
FORMAT = 2


def parser() -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    made.add_argument(
        "--suites",
        nargs="+",
        choices=SUITES,
        default=list(SUITES),
        metavar="NAME",
        help=f"any of {', '.join(SUITES)} (default: all)",
    )
    options.add_selection(made)
    made.add_argument("--short", action="store_true", help="run only the cells that decide the targets")
    made.add_argument("--clock", choices=("wall", "cpu"), default="wall", help="cpu suits a busy machine")
    made.add_argument("--out", type=Path, metavar="FOLDER", help="default: reports/benchmarks/jax-VERSION")
    made.add_argument(
        "--fresh", action="store_true", help="drop the folder's results instead of updating them"
    )
    made.add_argument("-k", metavar="EXPRESSION", default="", help="select tests by name, as pytest does")
    return made


def main() -> int:
    import pytest

    from benchmarks.figure import draw

    arguments = parser().parse_args()
    options.use_data(arguments)
    out = arguments.out or ROOT / "reports" / "benchmarks" / f"jax-{jax.__version__}"
    record = environment()
    try:
        record["versions"] |= {name: metadata.version(name) for name in (*PEERS, "pytest-benchmark")}
        out.mkdir(parents=True, exist_ok=True)
    except metadata.PackageNotFoundError as missing:
        parser().error(f"{missing.name} is not installed; `make bench` installs it")
    except OSError as error:
        parser().error(str(error))
    old_cells, old = _earlier(out, record, arguments.fresh)

    from benchmarks.stopwatch import Plugin

    plugin = Plugin(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        raw = Path(scratch, "raw.json")
        flags = [
            f"--benchmark-json={raw}",
            f"--benchmark-storage={scratch}",
            "--benchmark-quiet",
            "-k",
            arguments.k,
        ]
        flags += ["--benchmark-timer=benchmarks.stopwatch.worker_time", "-v", "--tb=line", "-rf"]
        flags += ["-p", "no:cacheprovider", "-W", "ignore::pytest.PytestAssertRewriteWarning"]
        files = [str(Path(__file__).with_name(f"suite_{name}.py")) for name in arguments.suites]
        code = pytest.main([*files, *flags], plugins=[plugin])
        timed = json.loads(raw.read_text() or "{}") if raw.exists() else {}
    if not plugin.cells:
        return code

    commands = list(dict.fromkeys([*old.get("odesens", {}).get("commands", []), _command(arguments)]))
    results = Results(
        cells.merged(old_cells, plugin.cells), record | {"format": FORMAT, "commands": commands}
    )
    cells.write(results.cells, out / "results.csv")
    (out / "benchmark.json").write_text(_compact(old, timed, results))
    (out / "summary.md").write_text(report(results), encoding="utf-8")
    draw(results.cells, out / "race.png")
    print(f"The summary is in {out / 'summary.md'}")
    return code


def _earlier(out: Path, record: dict[str, Any], fresh: bool) -> tuple[list[cells.Cell], dict[str, Any]]:
    """The results to update. Files that are not ours are never replaced, and settings are never mixed."""
    if not any((out / name).exists() for name in ("benchmark.json", "results.csv", "summary.md", "race.png")):
        return [], {}
    try:
        old = json.loads((out / "benchmark.json").read_text())
        setting, earlier = old["odesens"], cells.read(out / "results.csv")
    except (OSError, ValueError, KeyError, TypeError):
        parser().error(f"{out} holds results of something else; choose another --out")
    if fresh:
        return [], {}
    processors = {found["hardware"]["processor"] for found in (setting, record)}
    if setting["format"] != FORMAT or setting["versions"] != record["versions"] or len(processors) > 1:
        parser().error(
            f"{out} was measured with other versions, hardware or methods; add --fresh or choose another "
            "--out"
        )
    return earlier, old


def _command(arguments: argparse.Namespace) -> str:
    """The command line without the paths of this machine."""
    words, defaults = ["python -m benchmarks"], parser()
    for name in ("suites", "problems", "quantities", "contestants", "cap", "clock", "short", "k"):
        if (value := getattr(arguments, name)) != defaults.get_default(name):
            words.append("-k" if name == "k" else f"--{name}")
            words += value if isinstance(value, list) else [] if value is True else [shlex.quote(str(value))]
    return " ".join(words)


def _compact(old: dict[str, Any], new: dict[str, Any], results: Results) -> str:
    """pytest-benchmark's format, one test a line, without the single rounds and the machine's name."""

    def key(cell: dict[str, Any]) -> tuple[str, ...]:
        return tuple(cell.get(name, "") for name in ("suite", "problem", "quantity", "contestant", "variant"))

    current = {key(vars(cell)) for cell in results.cells if cell.seconds}
    tests = {key(test["extra_info"]): test for test in old.get("benchmarks", []) + new.get("benchmarks", [])}
    lines = []
    for test in (test for name, test in tests.items() if name in current):
        stats = {name: float(f"{v:.4g}") if isinstance(v, float) else v for name, v in test["stats"].items()}
        stats.pop("data", None)
        names = {
            name: test["extra_info"].get(name, "")
            for name in ("suite", "problem", "quantity", "contestant", "variant")
        }
        lines.append(json.dumps(test | {"params": None, "options": {}, "extra_info": names, "stats": stats}))
    head = {name: (old | new).get(name) for name in ("datetime", "version")}
    head |= {"machine_info": results.record["hardware"], "odesens": results.record}
    head["commit_info"] = {name: (old | new).get("commit_info", {}).get(name) for name in ("id", "dirty")}
    return json.dumps(head)[:-1] + ', "benchmarks": [\n' + ",\n".join(lines) + "\n]}\n"


if __name__ == "__main__":
    raise SystemExit(main())
