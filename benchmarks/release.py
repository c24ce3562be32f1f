"""First calls, warm calls, memory and the fixed cost of a call, against an earlier revision."""

import argparse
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


def probe(folder: Path | None, *words: str) -> dict[str, Any]:
    """Runs `benchmarks.probe` on the odesens in the folder, or on this one."""
    paths = [str(path) for path in (folder, os.environ.get("PYTHONPATH")) if path]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "benchmarks.probe", *words]
    done = subprocess.run(command, cwd=ROOT, env=settings, stdout=subprocess.PIPE, text=True, check=True)
    found: dict[str, Any] = json.loads(done.stdout)
    if Path(found.pop("package")).is_relative_to(ROOT / "build") != bool(folder):
        raise SystemExit("a probe imported the wrong odesens")
    if found.get("error", 0) > LIMIT:
        raise SystemExit(f"{' '.join(words)} has an error of {found['error']:.1e}, so its time cannot count")
    return {name: float(f"{value:.4g}") for name, value in found.items()}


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
    run["overhead"] = {side: probe(folder, "overhead") for side, folder in sides.items()}
    for name in arguments.problems:
        try:
            load(TRACKS[name].entry)
        except MissingData as missing:
            print(f"{name} is skipped: {missing}")
            continue
        if name == "heat_1600":  # The sparse solver is compiled once for an installation, which is not timed.
            for folder in sides.values():
                probe(folder, name, OURS)
        found = run["problems"][name] = {side: probe(folder, name, OURS) for side, folder in sides.items()}
        if choices()[f"{name} hvp diffrax"]["status"] == "ok":
            found["diffrax"] = probe(None, name, "diffrax")
        print(name, found, flush=True)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text(json.dumps(run, indent=1) + "\n")
    print(against_release([run]))


if __name__ == "__main__":
    main()
