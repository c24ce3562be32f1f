"""Making and measuring one run, wherever the pool puts it."""

import numbers
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesens.core.accuracy import relative_error
from odesens.core.errors import InputError, SolveError
from odesens.core.parameters import as_tree, describe, flatten, flatten_directions, flatten_hessian
from odesens.core.problem import Problem
from odesens.experiments.harness.footprint import footprint
from odesens.experiments.harness.libraries.contestants import Library, Prepared, Request
from odesens.experiments.harness.libraries.flat import flat
from odesens.experiments.harness.plan import Run, Series, is_steady
from odesens.experiments.harness.timing import Timing, measure
from odesens.integrators.registry import resolve_integrator
from odesens.methods.calls import entry

Record = dict[str, Any]

ATOL_PER_RTOL = 1e-2  # as in the library's defaults
AS_IT_IS: Record = {"accuracy": False}
"""Keywords for measuring a method itself, without the check that may solve a second time."""
_TANGENTS_PER_SIMULATION = 20  # generous: a skip must never rest on an overestimate


@dataclass(frozen=True, eq=False)
class Question:
    """The derivative that every run computes. `options` are the keywords that no run varies."""

    problem: Problem
    p: Any
    quantity: str
    u: Any
    options: Mapping[str, Any]

    @property
    def point(self) -> NDArray[np.float64]:
        return np.asarray(flatten(self.p)[0])

    def keywords(self, rtol: float, **others: Any) -> dict[str, Any]:
        atol = float(f"{ATOL_PER_RTOL * rtol:.12g}")
        return {"rtol": rtol, "atol": atol, "throw": False, **AS_IT_IS, **self.options, **others}

    def ask(self, keywords: Mapping[str, Any]) -> Any:
        direction = (self.u,) if self.quantity == "hvp" else ()
        return getattr(entry, self.quantity)(self.problem, self.p, *direction, **keywords)

    def flat(self, derivative: Any) -> NDArray[np.float64]:
        """A derivative in the shape of p as an array: (m,), (k, m) for stacked products, or (m, m)."""
        if self.quantity == "hessian":
            return np.asarray(flatten_hessian(as_tree(derivative), self.p))
        rows, stacked = flatten_directions(derivative, describe(self.p)[0])
        return np.asarray(rows if stacked else rows[0])

    def answer(self, result: Any) -> NDArray[np.float64]:
        return self.flat(getattr(result, self.quantity))

    def error(self, found: Any, reference: Any) -> float:
        return float(relative_error(self.quantity, np.asarray(found), np.asarray(reference), self.point))


class Task(NamedTuple):
    """A run of the series with this index, and the seconds that the series has left."""

    series: int
    run: Run
    seconds_left: float


def failure(status: str, message: str) -> Record:
    return {"status": status, "message": message}


def failure_from(error: Exception) -> Record:
    if isinstance(error, InputError):
        return failure("unsupported", str(error))
    cause = str(error) if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
    return failure("error", cause[:500])


@dataclass(frozen=True, eq=False)
class Runner:
    """Turns a task into a record. Its times are rough ones, which serve to plan the rounds."""

    question: Question
    plan: list[Series]
    discrete_error: bool
    here: bool = False
    """Whether this process will also hold the rounds, which wait for the optimiser."""
    simulations: dict[tuple[str, float], Timing[Any]] = field(default_factory=dict)
    functionals: dict[tuple[Any, ...], NDArray[np.float64]] = field(default_factory=dict)
    libraries: dict[Series, Prepared] = field(default_factory=dict)

    @property
    def contents(self) -> dict[str, Any]:
        """What a worker must rebuild faithfully, as keywords for the pool."""
        objects = [part for series in self.plan for part in (series.method, series.integrator)]
        return {
            "models": [(self.question.problem, self.question.p)],
            "objects": [*objects, self.question.options.get("linear_solver")],
        }

    def call(self, series: Series, run: Run) -> Callable[[], Any]:
        keywords = self._keywords(series, run)
        if not isinstance(series.method, Library):
            return partial(self.question.ask, keywords)
        if not isinstance(keywords["atol"], numbers.Real):
            raise InputError(f"the contestant {series.method.name!r} takes one number as atol")
        if series not in self.libraries:
            question = self.question
            request = Request(
                flat(question.problem, question.p, series.method.name),
                question.quantity,
                question.flat(question.u) if question.quantity == "hvp" else None,
                keywords.get("max_steps"),
                keywords.get("longest_step"),
            )
            self.libraries[series] = series.method.prepare(request, resolve_integrator(series.integrator))
        return self.libraries[series].at(run.rtol, float(keywords["atol"]))

    def simulation(self, series: Series, run: Run) -> Callable[[], Any]:
        """The plain solve with the run's integrator and tolerance."""
        keywords = self.question.keywords(run.rtol, integrator=series.integrator)
        return partial(entry.value, self.question.problem, self.question.p, **keywords)

    def __call__(self, task: Task) -> Record:
        series = self.plan[task.series]
        simulation = self._simulate(series, task.run)
        if simulation.result.status.name == "max_steps":
            return failure("max_steps", f"Even a plain simulation failed. {simulation.result.status}")
        least = simulation.seconds * self._least_simulations(series.method.name)
        if least > task.seconds_left:
            return failure("skipped", f"It would take over {least:.2g} s; raise the time limit to run it.")

        record = (self._theirs if isinstance(series.method, Library) else self._ours)(series, task.run)
        record["simulation_seconds"] = simulation.seconds if simulation.result.status.ok else None
        if "found" in record and not np.isfinite(record["found"]).all():
            del record["found"], record["value"]
            return record | failure("not_finite", "The method returned numbers that are not finite.")
        return record

    def _ours(self, series: Series, run: Run) -> Record:
        question, timing = self.question, measure(self.call(series, run), rough=self.here)
        result = timing.result
        record = {
            "status": result.status.name,
            "message": "" if result.method == series.method.name else f"Chose {result.method}.",
            "seconds": timing.seconds,
            "compile_seconds": timing.compile_seconds,
            "counters": result.stats.as_dict(),
        }
        if not result.status.ok:
            return record | {"message": str(result.status)}
        record |= {"value": float(result.value), "found": question.answer(result)}
        record |= footprint(self.call(series, run), timing.seconds)
        if self.discrete_error and series.method.family == "discrete" and not is_steady(question.problem):
            record |= self._against_discrete_functional(series, result, self._keywords(series, run))
        return record

    def _theirs(self, series: Series, run: Run) -> Record:
        start = time.perf_counter()
        call = self.call(series, run)
        building, timing = time.perf_counter() - start, measure(call)
        record: Record = {"seconds": timing.seconds, "compile_seconds": building}
        answer = timing.result
        if reason := self.libraries[series].explain(answer.failure):
            return record | failure("failed", reason)
        found = np.asarray(answer.derivative)
        found = (found + found.T) / 2 if self.question.quantity == "hessian" else found
        record["peak_bytes"] = self.libraries[series].peak_bytes
        return record | {"status": "ok", "message": "", "value": float(answer.value), "found": found}

    def _keywords(self, series: Series, run: Run) -> dict[str, Any]:
        settings = {
            "method": series.method_for(run),
            "integrator": series.integrator,
            "control": series.control,
        }
        return self.question.keywords(run.rtol, **settings)

    def _simulate(self, series: Series, run: Run) -> Timing[Any]:
        if (key := (series.stepper, run.rtol)) not in self.simulations:
            self.simulations[key] = measure(self.simulation(series, run), rough=self.here)
        return self.simulations[key]

    def _least_simulations(self, method: str) -> float:
        """A lower bound on a run's cost in simulations, since a run cannot be interrupted once begun."""
        size, quantity = self.question.point.size, self.question.quantity
        directions = size if quantity == "hessian" else 1
        if method == "fd":
            return size * directions / 2
        if method == "fd-adjoint":
            return directions
        if method in ("dd", "discrete-forward"):
            directions *= size
        elif method in ("hybrid", "discrete-hybrid") and quantity == "gradient":
            directions = size
        return 1 + directions / _TANGENTS_PER_SIMULATION

    def _against_discrete_functional(
        self, series: Series, result: Any, keywords: Mapping[str, Any]
    ) -> Record:
        """The error against the exact derivative of the functional that this run's own steps define.

        Keeping a mesh costs a compilation, so runs that took the same steps to the same value share one.
        """
        question, work = self.question, result.stats.forward
        settings = series.stepper, series.control, keywords["rtol"]
        key = *settings, work.steps, work.rejected, f"{float(result.value):.13e}"
        if key not in self.functionals:
            try:
                mesh = question.ask({**keywords, "keep_mesh": True, "throw": True}).mesh
                frozen = {"method": "discrete-adjoint", "control": "state", "mesh": mesh, "throw": True}
                self.functionals[key] = question.answer(question.ask({**keywords, **frozen}))
            except (InputError, SolveError) as error:
                return {"message": f"No error against the discrete functional: {error}"}
        return {"discrete_error": question.error(question.answer(result), self.functionals[key])}
