"""The first call, the disk cache, two cores, `max_steps` and `estimate_error`, on products."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pytest

from benchmarks import contestants, jobs
from benchmarks.cells import Cell
from benchmarks.contestants import OURS
from benchmarks.references import error_of
from benchmarks.rounds import Run
from benchmarks.stopwatch import Stopwatch, case
from benchmarks.tolerances import DEFAULT
from benchmarks.tracks import TRACKS
from benchmarks.worker import Job, Worker, available_cores
from odesens.experiments.catalogue import load

ROBERTSON = TRACKS["robertson"]
LIMIT = 1e-5  # These run at the default tolerances, not at ones searched for the race's error.

_load = partial(load, ROBERTSON.entry)
_error = partial(error_of, ROBERTSON, "hvp")


def _cell(variant: str, contestant: str = OURS) -> Cell:
    return Cell("overheads", "robertson", "hvp", contestant, variant)


@pytest.fixture(scope="module")
def disk_cache(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return tmp_path_factory.mktemp("compiled")


@pytest.mark.parametrize(
    "cell",
    [_cell("first call", "diffrax"), _cell("first call"), _cell("second process")],
    ids=lambda cell: f"{cell.contestant}-{cell.variant}",
)
def test_first_call(stopwatch: Stopwatch, disk_cache: Path, cell: Cell) -> None:
    """Our first process finds the cache empty and fills it. Forward mode is diffrax's quickest to compile."""
    samples = []
    for folder in (disk_cache / str(number) for number in range(3)):
        if cell.contestant == OURS:
            if cell.variant == "second process" and not folder.exists():
                pytest.skip("no first process has filled the cache")
            job = Job(_load, partial(jobs.with_disk_cache, folder=str(folder)), lazy=True)
        else:
            job = contestants.job(
                cell.contestant, ROBERTSON, "hvp", {"solver": "Kvaerno5", "mode": "forward"}
            )
        with Worker(job, stopwatch.limits) as worker:
            building, (answer, seconds) = worker.prepare(DEFAULT), worker.run()
        samples.append(building + seconds)
        cell.error = _error(answer)
    stopwatch.report(cell, samples, LIMIT)


def _runs() -> Iterator[Any]:
    two = len(available_cores()) > 1
    for how, cores in [("loop", 1), ("vmap", 1), *[("vmap", 2)] * two]:
        job = Job(_load, partial(jobs.batched, how=how), lazy=True, cores=cores)
        cell = _cell(how if cores == 1 else f"{how} on two cores")
        yield case(Run("batch", cell, job, DEFAULT, lambda found: max(map(_error, found[[0, -1]])), LIMIT))
    for name, cores in ((name, cores) for name in ("heat_100", "van_der_pol") for cores in (1, 2)[: 1 + two]):
        job = replace(
            jobs.ours(partial(load, TRACKS[name].entry), "hessian", integrator="dopri5"), cores=cores
        )
        cell = Cell("overheads", name, "hessian", OURS, "one core" if cores == 1 else "two cores")
        yield case(
            Run(f"cores {name}", cell, job, DEFAULT, partial(error_of, TRACKS[name], "hessian"), LIMIT)
        )
    for steps in (2_000, 2_000_000):
        job = jobs.ours(_load, "hvp", max_steps=steps)
        yield case(Run("options", _cell(f"max_steps={steps}"), job, DEFAULT, _error, LIMIT))
    for estimate in (False, True):
        job = jobs.ours(_load, "hvp", estimate_error=estimate)
        yield case(Run("options", _cell(f"estimate_error={estimate}"), job, DEFAULT, _error, LIMIT))


@pytest.mark.parametrize("run", list(_runs()))
def test_overhead(stopwatch: Stopwatch, run: Run) -> None:
    stopwatch.measure(run)
