"""One local search, from its start to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from odesens.core.errors import SolveError
from odesens.estimation.convergence import Outlook, look_ahead
from odesens.estimation.descent import Descent, Iterate
from odesens.estimation.optimisers import OPTIMISERS
from odesens.estimation.space import Array, Space, flat_array
from odesens.estimation.surface import Model, Surface

CONVERGED = 10.0  # Times rtol: the share of J that a Newton step may still promise at a minimum.
_NOISE = 1e3  # Times rtol: changes in J that may be integration error.
_POLISHING_STEPS = 5
_RESTARTS = 20
_ROUNDINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)  # Of the kinks of Laplace noise, in units of sigma.


class Run(NamedTuple):
    """A search from one start, with flat parameters. If the start failed, `value` is NaN."""

    start: Array
    p: Array
    value: float
    success: bool
    message: str
    optimiser: str
    history: tuple[Iterate, ...] = ()

    @classmethod
    def failed(cls, start: Array, message: str, optimiser: str) -> "Run":
        return cls(start, np.full_like(start, np.nan), np.nan, False, message, optimiser)

    @classmethod
    def from_record(cls, record: Any) -> "Run":
        """Rebuild a run that was saved as JSON, where tuples and arrays become lists."""
        start, p, value, success, message, optimiser, history = record
        iterates = tuple(Iterate(np.array(point), *rest) for point, *rest in history)
        return cls(np.array(start), np.array(p), value, success, message, optimiser, iterates)


@dataclass(frozen=True)
class Search:
    """A function from a start to its `Run`. It can be pickled and sent to a worker.

    Optimisers fall into different local minima, so from p0 a `second` one may be tried as well.
    """

    model: Model
    optimiser: str
    second: str | None
    max_iterations: int
    stages: tuple[Model, ...]
    """The models that are minimised one after another: `model` itself, or ever sharper roundings of it."""

    @classmethod
    def of(cls, model: Model, optimiser: str, second: str | None, max_iterations: int) -> "Search":
        stages = tuple(map(model.rounded, _ROUNDINGS)) if model.kinked else (model,)
        return cls(model, optimiser, second, max_iterations, stages)

    def within(self, space: Space) -> "Search":
        stages = tuple(replace(stage, space=space) for stage in self.stages)
        return replace(self, model=replace(self.model, space=space), stages=stages)

    def __call__(self, start: Array) -> Run:
        run = self._run(self.optimiser, start)
        exact = run.success and run.value <= self.model.rtol * run.history[0].value
        if self.second is None or exact or not np.array_equal(start, flat_array(self.model.p0)):
            return run
        return best_run([run, self._run(self.second, start)], self.model.rtol)

    def _run(self, name: str, start: Array) -> Run:
        run = self._stage(self.stages[0], name, start)
        for stage in self.stages[1:] if np.isfinite(run.value) else ():
            more = self._stage(stage, "trust-newton" if stage.offers("hessian") else name, run.p)
            if np.isnan(more.value):
                return run._replace(success=False, message=more.message)
            last = run.history[-1]
            later = (
                step._replace(
                    evaluations=step.evaluations + last.evaluations, seconds=step.seconds + last.seconds
                )
                for step in more.history[1:]
            )
            history = (*run.history, *later)
            message = f"converged in {len(history) - 1} iterations" if more.success else more.message
            run = more._replace(start=start, optimiser=name, message=message, history=history)
        return run

    def _stage(self, model: Model, name: str, start: Array) -> Run:
        optimiser = OPTIMISERS[name]
        surface = Surface(model, needs=optimiser.needs)
        try:
            descent = Descent(surface, optimiser, start, self.max_iterations)
        except SolveError as error:
            return Run.failed(start, f"the model cannot be solved at the start: {error}", name)
        try:
            success, message = _minimise(descent)
        except SolveError as error:
            success, message = False, f"stopped where the second derivatives cannot be computed: {error}"
        return Run(start, descent.best.p, descent.best.value, success, message, name, tuple(descent.history))


def best_run(runs: Sequence[Run], rtol: float) -> Run:
    """The lowest run. Among those within the integration error of it, the first that converged."""
    solved = [run for run in runs if not np.isnan(run.value)]
    if not solved:
        return runs[0]
    lowest = min(solved, key=lambda run: run.value)
    ceiling = lowest.value + min(_NOISE * rtol, 1e-3) * abs(lowest.value)
    return next((run for run in solved if run.success and run.value <= ceiling), lowest)


def _minimise(descent: Descent) -> tuple[bool, str]:
    """Run the optimiser. Where it stalls short of a minimum, run it again, scaled by the curvature there."""
    rtol = descent.surface.model.rtol
    unit = np.ones(descent.best.z.size)
    for attempt in range(_RESTARTS):
        before = descent.best.value
        descent.run(unit)
        outlook = _polish(descent)
        if outlook.featureless:
            return False, "J does not change with any parameter here; try another start"
        stationary = outlook.within(CONVERGED * rtol, descent.best.value)
        if stationary and outlook.escape is not None and _escape(descent, outlook.escape):
            unit = np.ones_like(unit)
        elif stationary:
            return True, f"converged in {len(descent.history) - 1} iterations"
        elif attempt and before - descent.best.value <= CONVERGED * rtol * abs(before):
            break
        else:
            unit = outlook.unit
        if descent.exhausted:
            return False, f"not converged after {len(descent.history) - 1} iterations (max_iterations)"
    cause = (
        f"Solves failed at trial points, last with: {descent.last_failure}"
        if descent.last_failure
        else "J may have a kink or no minimum here, or its derivatives may need a smaller rtol"
    )
    return False, f"no step lowers J, although its gradient is not zero. {cause}"


def _polish(descent: Descent) -> Outlook:
    """Take Newton steps once J changes by less than its integration error, judging them by the gradient."""
    space, rtol = descent.space, descent.surface.model.rtol
    outlook = look_ahead(descent.best, space)
    noise = min(_NOISE * rtol, 1e-3)
    for _ in range(_POLISHING_STEPS):
        best = descent.best
        moves = (np.abs(outlook.step) > 10 * rtol * space.size(best.z)).any()
        if descent.exhausted or not (moves and outlook.within(noise, best.value)):
            break
        point = descent.trial(best.z + outlook.step, noise * abs(best.value))
        if point is None or point.value > best.value + noise * abs(best.value):
            break
        ahead = look_ahead(point, space)
        if ahead.decrease > outlook.decrease / 2:
            break
        descent.accept(point)
        outlook = ahead
    return outlook


def _escape(descent: Descent, direction: Array) -> bool:
    """Step off a saddle or a maximum, if a lower point lies along its direction of negative curvature."""
    best = descent.best
    direction = direction / np.abs(direction / np.maximum(descent.space.size(best.z), 1.0)).max()
    for length in (0.1, -0.1, 0.003, -0.003):
        point = descent.trial(best.z + length * direction)
        if point and best.value - point.value > CONVERGED * descent.surface.model.rtol * abs(best.value):
            descent.accept(point)
            return True
    return False
