"""First calls, warm calls, memory and the fixed cost of a call, against an earlier revision."""

import argparse
import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

import jax

from benchmarks import options
from benchmarks.contestants import OURS
from benchmarks.search import choices
from benchmarks.summary import RELEASES, ROOT, against_release
from benchmarks.tracks import TRACKS
from odesens.estimation.datasets import MissingData
from odesens.experiments.catalogue import load
from odesens.experiments.harness.environment import environment

FORMAT = 1
ROUNDS = 20
LIMIT = 1e-5  # The error allowed at the default tolerances.


def export(revision: str) -> Path:
    """A folder from which `import odesens` gives that revision. It is kept, with Numba's code in it."""

    def git(*words: str) -> bytes:
        return subprocess.run(["git", *words], cwd=ROOT, check=True, capture_output=True).stdout

    commit = git("rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}").decode().strip()
    folder = ROOT / "build" / "revisions" / commit
    if not (folder / "odesens").exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit))) as archive:
            archive.extractall(folder / "source", filter="data")
        for name in ("compiler", "core", "integrators", "methods", "estimation", "experiments"):
            if (folder / "source" / name).exists():
                (folder / "source" / name).rename(folder / "source" / "api" / name)
        (folder / "source" / "api").rename(folder / "odesens")
    return folder


def probe(sides: dict[str, Path | None], *words: str, rounds: int = ROUNDS) -> dict[str, dict[str, float]]:
    """Runs `benchmarks.probe` on the odesens in each folder, or for None on this one.

    The sides take turns at their warm calls, so that a slow spell of the machine touches both.
    """
    found: dict[str, Any] = {}
    children: dict[str, Any] = {}
    command, pipe = [sys.executable, "-m", "benchmarks.probe", *words], subprocess.PIPE
    with contextlib.ExitStack() as stack:
        for side, folder in sides.items():
            paths = [str(path) for path in (folder, os.environ.get("PYTHONPATH")) if path]
            settings = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
            child = subprocess.Popen(command, cwd=ROOT, env=settings, stdin=pipe, stdout=pipe, text=True)
            children[side] = stack.enter_context(child)
            found[side] = json.loads(children[side].stdout.readline())
            if Path(found[side].pop("package")).is_relative_to(ROOT / "build") != bool(folder):
                raise SystemExit("a probe imported the wrong odesens")
            if found[side].get("error", 0) > LIMIT:
                raise SystemExit(
                    f"{' '.join(words)} is off by {found[side]['error']:.1e}, so no time can count"
                )
        for side, child in [*children.items()] * rounds:
            print(file=child.stdin, flush=True)
            for name, seconds in json.loads(child.stdout.readline()).items():
                found[side][name] = min(found[side].get(name, seconds), seconds)
    return {side: {name: float(f"{x:.4g}") for name, x in figures.items()} for side, figures in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("revision", nargs="?", default="e8f8d09", help="of git (default: %(default)s)")
    parser.add_argument("--problems", nargs="+", choices=TRACKS, default=list(TRACKS), metavar="NAME")
    parser.add_argument("--out", type=Path, default=RELEASES / f"jax-{jax.__version__}.json", metavar="FILE")
    options.add_data(parser)
    arguments = parser.parse_args()
    options.use_data(arguments)
    try:
        sides = {"before": export(arguments.revision), "now": None}
    except subprocess.CalledProcessError as error:
        parser.error(f"git cannot export {arguments.revision}: {error.stderr.decode().strip()}")
    run: dict[str, Any] = {"format": FORMAT, "revision": arguments.revision, **environment(), "problems": {}}
    run["overhead"] = probe(sides, "overhead")
    for name in arguments.problems:
        try:
            load(TRACKS[name].entry)
        except MissingData as missing:
            print(f"{name} is skipped: {missing}")
            continue
        if name == "heat_1600":  # The sparse solver is compiled once for an installation, which is not timed.
            probe(sides, name, OURS, rounds=0)
        found = run["problems"][name] = probe(sides, name, OURS)
        if choices("diffrax")[f"{name} hvp"]["status"] == "ok":
            found |= probe({"diffrax": None}, name, "diffrax", rounds=0)
        print(name, found, flush=True)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text(json.dumps(run, indent=1) + "\n")
    print(against_release([run]))


if __name__ == "__main__":
    main()
