"""The pytest plugin: it selects the tests, and lets pytest-benchmark time calls that run in a worker."""

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pytest

from benchmarks.cells import Cell
from benchmarks.contestants import OURS
from benchmarks.tolerances import Tolerance
from benchmarks.tracks import TARGET_ERROR
from benchmarks.worker import Capped, Died, Failed, Job, Limits, Run, Worker

_ROUND, _BUDGET, _MOST_ROUNDS = 2e-3, 0.6, 40
_elapsed = 0.0


def worker_time() -> float:
    """The timer given to pytest-benchmark. It advances by what the workers report."""
    return _elapsed


class Stopwatch:
    """The `stopwatch` fixture. One test fills one cell."""

    def __init__(self, benchmark: Any, arguments: argparse.Namespace, cells: list[Cell]) -> None:
        self.short: bool = arguments.short
        self._benchmark, self._cells = benchmark, cells
        self._limits = Limits(call=arguments.cap, clock=arguments.clock)

    def record(self, cell: Cell) -> None:
        self._cells.append(cell)

    @contextmanager
    def worker(self, cell: Cell, job: Job, patience: float = 1.0) -> Iterator[Worker]:
        """A peer's failure and any time limit are results. Only our own failure fails the test."""
        self.record(cell)
        try:
            with Worker(job, replace(self._limits, call=patience * self._limits.call)) as worker:
                yield worker
        except Capped as capped:
            cell.status, cell.bound, cell.note = "capped", capped.bound, str(capped)
            pytest.skip(cell.note)
        except (Died, Failed) as failure:
            cell.status, cell.note = "failed", str(failure)
            (pytest.fail if cell.contestant == OURS else pytest.skip)(cell.note)

    def first_call(self, cell: Cell, worker: Worker, tolerance: Tolerance) -> Run:
        building, run = worker.prepare(tolerance), worker.run()
        cell.first_call_seconds = building + run.seconds
        cell.rtol, cell.atol = tolerance
        cell.peak_mib, cell.added_mib = worker.memory()
        worker.finish_compiling()
        return run

    def time(self, cell: Cell, worker: Worker) -> np.ndarray:
        """Times warm calls in rounds, fewer the slower they are, and returns their answer."""
        probe = worker.run()
        if probe.seconds > 2 * _BUDGET:
            self.report(cell, lambda: probe.seconds)
        else:
            calls = math.ceil(_ROUND / probe.seconds)
            rounds = min(max(int(_BUDGET / (calls * probe.seconds)), 3), _MOST_ROUNDS)
            self.report(cell, lambda: worker.run(calls).seconds, rounds)
        return probe.answer

    def report(self, cell: Cell, seconds: Callable[[], float], rounds: int = 1) -> None:
        """The cell gets the least time, since other work on the machine only ever adds to it."""

        def advance() -> None:
            global _elapsed
            _elapsed += seconds()

        self._benchmark.group = f"{cell.suite} {cell.problem} {cell.quantity}"
        self._benchmark.pedantic(advance, rounds=rounds)
        cell.seconds = self._benchmark.stats.stats.min

    def verify(self, cell: Cell, error: float, limit: float = TARGET_ERROR) -> None:
        """No time counts until its answer has been checked."""
        cell.error, cell.status = float(error), "ok" if error <= limit else "inaccurate"
        self._benchmark.extra_info.update({key: value for key, value in asdict(cell).items() if value})
        assert error <= limit, f"the error is {error:.1e}, over {limit:.0e}"

    def measure(
        self,
        cell: Cell,
        job: Job,
        tolerance: Tolerance,
        error: Callable[[np.ndarray], float],
        limit: float = TARGET_ERROR,
        patience: float = 1.0,
    ) -> None:
        """All of the above at a given tolerance."""
        with self.worker(cell, job, patience) as worker:
            self.first_call(cell, worker, tolerance)
            answer = self.time(cell, worker)
            if cell.suite == "growth":
                cell.call_mib = worker.call_memory()
        self.verify(cell, error(answer), limit)


class Plugin:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.cells: list[Cell] = []

    @pytest.fixture
    def stopwatch(self, benchmark: Any) -> Stopwatch:
        return Stopwatch(benchmark, self.arguments, self.cells)

    def pytest_configure(self, config: pytest.Config) -> None:
        config.addinivalue_line("markers", "long: left out by --short")
        config.addinivalue_line("filterwarnings", "ignore:Benchmark fixture was not used")

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items[:] = filter(self._wanted, items)

    def _wanted(self, item: pytest.Item) -> bool:
        given, arguments = item.callspec.params if hasattr(item, "callspec") else {}, self.arguments
        if arguments.short and item.get_closest_marker("long"):
            return False
        if "track" in given and not (
            given["track"].name in arguments.problems and given["quantity"] in arguments.quantities
        ):
            return False
        return given.get("contestant", OURS) in arguments.contestants
