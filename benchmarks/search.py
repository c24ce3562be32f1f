"""The slow search for each contestant's best setup: `python -m benchmarks.search` updates choices/.

It times on the CPU clock, which other work on the machine disturbs least. The race runs only the winners.
"""

import argparse
import json
import math
import statistics
from collections.abc import Container, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks import contestants, options
from benchmarks.contestants import Setup
from benchmarks.references import error_of
from benchmarks.tolerances import Tolerance, loosest
from benchmarks.tracks import QUANTITIES, TARGET_ERROR, TRACKS, Track
from benchmarks.worker import Capped, Died, Failed, Job, Limits, Worker
from odesens.estimation.datasets import MissingData


class Entry(NamedTuple):
    """A tolerance that reaches the target error, and the time of a call there."""

    tolerance: Tolerance
    seconds: float


class Inaccurate(Exception):
    """No tolerance reached the target error."""


class _Outrun(Exception):
    """A call that is not yet accurate is slower already than another setup's accurate one."""


class _Crew:
    """One worker for all setups, replaced when it dies."""

    def __init__(self) -> None:
        self._worker: Worker | None = None

    @contextmanager
    def on(self, job: Job, limits: Limits) -> Iterator[Worker]:
        try:
            if self._worker:
                self._worker.switch(job, limits)
            else:
                self._worker = Worker(job, limits)
            yield self._worker
        except Died:
            self.close()
            raise

    def close(self) -> None:
        if self._worker:
            self._worker.close()
        self._worker = None


def choices(contestant: str) -> dict[str, dict[str, Any]]:
    """Keyed by "problem quantity"."""
    return json.loads(_file(contestant).read_text()) if _file(contestant).exists() else {}


def _file(contestant: str) -> Path:
    """Only diffrax runs on XLA, so only its winners change with JAX."""
    version = f"-jax-{jax.__version__}" if contestant == "diffrax" else ""
    return Path(__file__).with_name("choices") / f"{contestant}{version}.json"


def tune(worker: Worker, track: Track, quantity: str, rival: float = math.inf) -> Entry:
    """The quickest of the loosest tolerances. Gives up once an inaccurate call is far slower than `rival`."""
    errors, failures = [math.inf], []

    def error_at(tolerance: Tolerance) -> float:
        try:
            worker.prepare(tolerance)
            run = worker.run()
        except Failed as failure:
            failures.append(str(failure))
            return math.inf
        errors.append(error_of(track, quantity, run.answer))
        if errors[-1] > TARGET_ERROR and run.seconds > 2 * rival + 2e-3:
            raise _Outrun
        return errors[-1]

    entries = []
    for floor in track.floors:
        with suppress(_Outrun):
            if tolerance := loosest(error_at, floor):
                entries.append(_timed(worker, tolerance))
    if not entries:
        raise Inaccurate(f"least error {min(errors):.0e}" if errors[1:] else failures[0])
    return min(entries, key=lambda entry: entry.seconds)


def _timed(worker: Worker, tolerance: Tolerance) -> Entry:
    worker.prepare(tolerance)
    worker.finish_compiling()
    if (rough := worker.run().seconds) > 0.05:
        return Entry(tolerance, rough)
    # The CPU clock books another thread's work late, so a single short call can seem far too quick.
    calls = math.ceil(0.01 / max(rough, 1e-4))
    return Entry(tolerance, statistics.median(worker.run(calls).seconds for _ in range(5)))


def _search(crew: _Crew, track: Track, quantity: str, contestant: str, limits: Limits) -> dict[str, Any]:
    """The entry of a contestant's choices for one cell."""
    known = {name: choices(contestant).get(f"{track.name} {name}", {}) for name in QUANTITIES}
    winners = {name: found["setup"] for name, found in known.items() if "setup" in found}
    module = contestants.module(contestant)
    best: dict[str, Any] = {}
    reasons: list[Exception] = []

    def attempt(setup: Setup, tolerance: Tolerance | None = None) -> None:
        rival = best.get("seconds", math.inf)
        cap = min(limits.call, 0.1 + 3 * rival)
        try:
            job = contestants.job(contestant, track, quantity, setup)
            with crew.on(job, Limits(limits.build, cap, "cpu")) as worker:
                entry = _timed(worker, tolerance) if tolerance else tune(worker, track, quantity, rival)
                if tolerance and error_of(track, quantity, worker.run().answer) > TARGET_ERROR:
                    raise Inaccurate("misses the error at the same tolerance")
        except (Died, Failed, Inaccurate) as reason:
            reasons.append(reason)
            print(f"  {setup}: {reason}", flush=True)
            return
        print(f"  {setup}: {1e3 * entry.seconds:.3g} ms at {entry.tolerance}", flush=True)
        if entry.seconds < (0.9 if tolerance else 1.0) * rival:  # A refinement has to beat the noise.
            best.update(setup=setup, tolerance=entry.tolerance, seconds=float(f"{entry.seconds:.3g}"))

    for setup in module.setups(track, quantity, winners):
        attempt(setup)
    if best:
        for change in getattr(module, "refinements", lambda *_: [])(track, quantity, best["setup"]):
            attempt(best["setup"] | change, best["tolerance"])
        return {"status": "ok"} | best
    if capped := [reason for reason in reasons if isinstance(reason, Capped)]:
        return {"status": "capped", "bound": min(reason.bound for reason in capped), "note": str(capped[0])}
    if inaccurate := [str(reason) for reason in reasons if str(reason).startswith("least error")]:
        return {"status": "inaccurate", "note": min(inaccurate, key=lambda note: float(note.split()[-1]))}
    return {"status": "failed", "note": str(reasons[0])} if reasons else {"status": "unsupported"}


def update(track: Track, quantities: Container[str], contestant: str, limits: Limits) -> None:
    """Searches a contestant's cells on one problem, and saves each as it is done."""
    with closing(_Crew()) as crew:
        for quantity in (name for name in track.quantities if name in quantities):
            print(key := f"{track.name} {quantity}", contestant, flush=True)
            found = _search(crew, track, quantity, contestant, limits)
            rows = sorted((choices(contestant) | {key: found}).items())
            lines = ",\n".join(f"{json.dumps(cell)}: {json.dumps(row)}" for cell, row in rows)
            _file(contestant).write_text(f"{{\n{lines}\n}}\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.search", description=__doc__)
    options.add_selection(parser)
    parser.add_argument("--missing", action="store_true", help="search only the cells that have no entry")
    arguments = parser.parse_args()
    options.use_data(arguments)
    for name, contestant in product(arguments.problems, arguments.contestants):
        known = choices(contestant) if arguments.missing else {}
        wanted = [quantity for quantity in arguments.quantities if f"{name} {quantity}" not in known]
        try:
            update(TRACKS[name], wanted, contestant, Limits(call=arguments.cap))
        except MissingData as missing:
            print(f"  skipped: {missing}")


if __name__ == "__main__":
    main()
