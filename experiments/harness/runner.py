"""Making and measuring one run, wherever the pool puts it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesens.core.accuracy import relative_error
from odesens.core.errors import InputError, SolveError
from odesens.core.parameters import as_tree, describe, flatten, flatten_directions, flatten_hessian
from odesens.core.problem import Problem
from odesens.experiments.harness.plan import Run, Series
from odesens.experiments.harness.timing import Timing, measure
from odesens.methods.calls import entry

Record = dict[str, Any]

ATOL_PER_RTOL = 1e-2  # as in the library's defaults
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
        return {"rtol": rtol, "atol": atol, "throw": False, **self.options, **others}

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
    """Turns a task into a record. Each process has its own copy, so a cost ratio comes from one machine."""

    question: Question
    plan: list[Series]
    discrete_error: bool
    simulations: dict[tuple[str, float], Timing[Any]] = field(default_factory=dict)
    functionals: dict[tuple[Any, ...], NDArray[np.float64]] = field(default_factory=dict)

    def __call__(self, task: Task) -> Record:
        question, series = self.question, self.plan[task.series]
        simulation = self._simulate(series, task.run.rtol)
        if simulation.result.status.name == "max_steps":
            return failure("max_steps", f"Even a plain simulation failed. {simulation.result.status}")
        least = simulation.seconds * self._least_simulations(series.method.name)
        if least > task.seconds_left:
            return failure("skipped", f"It would take over {least:.2g} s; raise the time limit to run it.")

        keywords = question.keywords(
            task.run.rtol,
            method=series.method_for(task.run),
            integrator=series.integrator,
            control=series.control,
        )
        timing = measure(lambda: question.ask(keywords))
        result = timing.result
        record = {
            "status": result.status.name,
            "message": "" if result.method == series.method.name else f"Chose {result.method}.",
            "seconds": timing.seconds,
            "compile_seconds": timing.compile_seconds,
            "repeats": timing.repeats,
            "simulation_seconds": simulation.seconds if simulation.result.status.ok else None,
            "counters": result.stats.as_dict(),
        }
        if not result.status.ok:
            return record | {"message": str(result.status)}
        found = question.answer(result)
        if not np.isfinite(found).all():
            return record | failure("not_finite", "The method returned numbers that are not finite.")
        record |= {"value": float(result.value), "found": found}
        if self.discrete_error and series.method.family == "discrete" and question.problem.kind != "steady":
            record |= self._against_discrete_functional(series, result, keywords)
        return record

    def _simulate(self, series: Series, rtol: float) -> Timing[Any]:
        if (key := (series.names["integrator"], rtol)) not in self.simulations:
            problem, p = self.question.problem, self.question.p
            keywords = self.question.keywords(rtol, integrator=series.integrator)
            self.simulations[key] = measure(lambda: entry.value(problem, p, **keywords))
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
        settings = series.names["integrator"], series.control, keywords["rtol"]
        key = *settings, work.steps, work.rejected, f"{float(result.value):.13e}"
        if key not in self.functionals:
            try:
                mesh = question.ask({**keywords, "keep_mesh": True, "throw": True}).mesh
                frozen = {"method": "discrete-adjoint", "control": "state", "mesh": mesh, "throw": True}
                self.functionals[key] = question.answer(question.ask({**keywords, **frozen}))
            except (InputError, SolveError) as error:
                return {"message": f"No error against the discrete functional: {error}"}
        return {"discrete_error": question.error(question.answer(result), self.functionals[key])}
