"""The pytest plugin: it selects the tests, and hands pytest-benchmark the times that the workers report."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pytest

from benchmarks.cells import Cell
from benchmarks.contestants import OURS
from benchmarks.rounds import Run, time_together
from benchmarks.tracks import TARGET_ERROR
from benchmarks.worker import Limits
from odesens.experiments.harness.timing import Time

_elapsed = 0.0


def worker_time() -> float:
    """The timer given to pytest-benchmark. It advances by what the workers report."""
    return _elapsed


def case(run: Run, long: bool = False) -> Any:
    """A run as the parameter of a test."""
    cell = run.cell
    name = "-".join(filter(None, (cell.problem, cell.quantity, cell.contestant, cell.variant)))
    return pytest.param(run, id=name, marks=[pytest.mark.long] if long else [])


class Stopwatch:
    """The `stopwatch` fixture. One test fills one cell."""

    def __init__(self, benchmark: Any, plugin: "Plugin") -> None:
        self._benchmark, self._plugin = benchmark, plugin
        self.limits = Limits(call=plugin.arguments.cap, clock=plugin.arguments.clock)

    def record(self, cell: Cell) -> None:
        self._plugin.cells.append(cell)

    def measure(self, run: Run) -> None:
        """The first test of a group times it all. A peer's failure and any time limit are results."""
        if group := self._plugin.waiting.pop(run.group, None):
            time_together(group, self.limits)
        if not run.samples:
            self.record(run.cell)
            ours = run.cell.contestant == OURS and run.cell.status != "capped"
            (pytest.fail if ours else pytest.skip)(run.cell.note)
        self.report(run.cell, run.samples, run.limit)

    def report(self, cell: Cell, samples: Sequence[float], limit: float = TARGET_ERROR) -> None:
        """No time counts until its answer has been checked."""
        left = iter(samples)

        def advance() -> None:
            global _elapsed
            _elapsed += next(left)

        self.record(cell)
        self._benchmark.group = f"{cell.suite} {cell.problem} {cell.quantity}"
        self._benchmark.pedantic(advance, rounds=len(samples))
        cell.seconds, cell.seconds_low, cell.seconds_high, _ = Time.of(samples)
        cell.status = "ok" if cell.error <= limit else "inaccurate"
        self._benchmark.extra_info.update({key: value for key, value in asdict(cell).items() if value})
        assert cell.error <= limit, f"the error is {cell.error:.1e}, over {limit:.0e}"


class Plugin:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.cells: list[Cell] = []
        self.waiting: dict[str, list[Run]] = {}

    @pytest.fixture
    def stopwatch(self, benchmark: Any) -> Stopwatch:
        return Stopwatch(benchmark, self)

    def pytest_configure(self, config: pytest.Config) -> None:
        config.addinivalue_line("markers", "long: left out by --short")
        config.addinivalue_line("filterwarnings", "ignore:Benchmark fixture was not used")

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items[:] = filter(self._wanted, items)

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        for run in filter(None, (item.callspec.params.get("run") for item in session.items)):
            self.waiting.setdefault(run.group, []).append(run)

    def _wanted(self, item: pytest.Item) -> bool:
        given, arguments = item.callspec.params, self.arguments
        cell = given["run"].cell if "run" in given else given["cell"]
        if arguments.short and item.get_closest_marker("long"):
            return False
        raced = cell.problem in arguments.problems and cell.quantity in arguments.quantities
        return cell.contestant in arguments.contestants and (raced or cell.suite != "race")
