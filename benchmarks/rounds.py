"""Times the runs that will be compared in shuffled rounds, each in a process of its own that stays alive."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.cells import Cell
from benchmarks.search import Inaccurate
from benchmarks.tolerances import Tolerance
from benchmarks.tracks import TARGET_ERROR
from benchmarks.worker import Capped, Died, Failed, Job, Limits, Worker, available_cores

_TURN, _WISH, _LONGEST = 2e-3, 1.5, 60.0  # Seconds for one run in a round, and for all rounds.
_FEWEST, _MOST = 6, 40  # Rounds; six give a 95% interval.


@dataclass(eq=False)
class Run:
    """What fills one cell. Runs of one `group` are timed together.

    With `first`, the first call is measured too, while nothing else runs. `tune` is given the worker and its
    first error, and returns the tolerance at which to time.
    """

    group: str
    cell: Cell
    job: Job
    tolerance: Tolerance
    error: Callable[[np.ndarray], float]
    limit: float = TARGET_ERROR
    patience: float = 1.0
    first: bool = False
    tune: Callable[[Worker, float], Tolerance | None] | None = None
    samples: list[float] = field(default_factory=list)


def time_together(runs: Sequence[Run], limits: Limits) -> None:
    """Fills each run's samples and its cell's error; or else its cell's status and note."""
    with ExitStack() as stack:
        live = {}
        for run in runs:
            live[run] = stack.enter_context(Worker(run.job, replace(limits, call=run.patience * limits.call)))

        @contextmanager
        def guarded(run: Run) -> Iterator[Worker]:
            try:
                yield live[run]
            except (Died, Failed, Inaccurate) as reason:
                kinds = {Capped: "capped", Inaccurate: "inaccurate"}
                run.cell.status, run.cell.note = kinds.get(type(reason), "failed"), str(reason)
                run.cell.bound = getattr(reason, "bound", None)
                run.samples.clear()
                del live[run]

        def prepare(run: Run) -> None:
            with guarded(run) as worker:
                _prepare(run, worker)

        for run in (run for run in runs if run.first):
            prepare(run)
        with ThreadPoolExecutor(len(available_cores())) as pool:
            list(pool.map(prepare, [run for run in runs if not run.first]))

        rough = {}
        for run in list(live):
            with guarded(run) as worker:
                worker.pin(True)
                answer, rough[run] = worker.run()
                run.cell.error = float(run.error(answer))
        cost = sum(max(seconds, _TURN) for seconds in rough.values()) or 1.0
        random = np.random.default_rng(0)
        for _ in range(int(np.clip(min(max(_WISH / cost, _FEWEST), _LONGEST / cost), 2, _MOST))):
            for run in random.permutation(list(live)):
                with guarded(run) as worker:
                    if rough[run] < 5 * _TURN:  # The last run took the processor's caches.
                        worker.run(math.ceil(_TURN / 4 / rough[run]))
                    run.samples.append(worker.run(math.ceil(_TURN / rough[run])).seconds)
        for run in [run for run in live if run.cell.suite == "growth"]:
            run.cell.call_mib = live[run].call_memory()


def _prepare(run: Run, worker: Worker) -> None:
    cell, tolerance = run.cell, run.tolerance
    worker.pin(run.first)
    building, (answer, seconds) = worker.prepare(tolerance), worker.run()
    cell.first_call_seconds = building + seconds if run.first else None
    cell.peak_mib, cell.added_mib = worker.memory()
    worker.finish_compiling()
    if run.tune and (better := run.tune(worker, run.error(answer))):
        worker.prepare(tolerance := better)
    cell.rtol, cell.atol = tolerance
