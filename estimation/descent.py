"""Runs an unconstrained optimiser inside bounds, by an active-set method.

The optimiser moves the parameters that no bound holds. A step that leaves the box is projected back; if that
lowers J the optimiser starts again from there, with the parameters that arrived held. They are let go as soon
as their gradient points inward and outweighs the rest. So the model is never evaluated outside its bounds, an
optimum on a bound is met exactly, and bounds that are never touched change nothing.
"""

import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from odesens.core.errors import SolveError
from odesens.estimation.optimisers import Optimiser
from odesens.estimation.space import Array, Mask
from odesens.estimation.surface import Point, Surface

_NEAR_BOUND = 0.01  # In z. From further away a step stops short of the bound, where models degenerate.
_APPROACH = 0.9


class Iterate(NamedTuple):
    """An accepted point (flat), with the solves made and the seconds passed since the start."""

    p: Any
    value: float
    evaluations: int
    seconds: float


class _Stalled(Exception):
    """The optimiser's steps have become negligible, or the iterations have run out."""


class _NewFace(Exception):
    """The set of parameters to hold has changed."""

    def __init__(self, arrived: Mask) -> None:
        self.arrived = arrived


class Descent:
    """The best point so far, and the way there. A failure at the start raises SolveError."""

    def __init__(self, surface: Surface, optimiser: Optimiser, start: Array, max_iterations: int) -> None:
        self.surface, self.space, self.optimiser = surface, surface.space, optimiser
        self.history: list[Iterate] = []
        self.last_failure = ""
        self._max_iterations, self._began = max_iterations, time.perf_counter()
        self.accept(self._prepared(surface.at(self.space.to_z(start))))

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self._max_iterations

    def accept(self, point: Point) -> None:
        self.best = point
        seconds = time.perf_counter() - self._began
        self.history.append(Iterate(point.p, point.value, self.surface.calls.total(), seconds))

    def trial(self, z: Array, allowance: float = 0.0) -> Point | None:
        """The point at z, or None if it fails. It is ready to step from if it is lower than the best."""
        try:
            point = self.surface.at(np.clip(z, *self.space.box))
            return self._prepared(point) if point.value < self.best.value + allowance else point
        except SolveError as error:
            self.last_failure = str(error)
            return None

    def _prepared(self, point: Point) -> Point:
        for quantity in ("value", self.optimiser.needs, "gradient"):
            getattr(point, quantity)
        return point

    def run(self, unit: Array) -> None:
        """Descend until the optimiser stalls. It measures z in `unit`s, so its first step is about one."""
        arrived = np.zeros(unit.size, dtype=bool)
        while not self.exhausted:
            free = ~(self.space.pinned(self.best.z, self.best.gradient) | arrived)
            try:
                if self.best.gradient[free].any():
                    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                        self.optimiser.run(_Face(self, free, unit))
            except _NewFace as change:
                arrived = change.arrived
                continue
            except (_Stalled, np.linalg.LinAlgError):
                pass
            if (free | self.space.pinned(self.best.z, self.best.gradient)).all():
                return
            arrived = np.zeros_like(arrived)


class _Face:
    """J over the free parameters, as a function of y = (z - start) / unit, scaled by its first gradient."""

    def __init__(self, descent: Descent, free: Mask, unit: Array) -> None:
        self._descent, self._free, self._all_units, self._unit = descent, free, unit, unit[free]
        self._origin = descent.best
        self._norm = float(np.linalg.norm(descent.best.gradient[free] * self._unit)) / descent.optimiser.slope
        self.size = int(free.sum())
        self._best_y = np.zeros(self.size)
        self._last: tuple[Array, Point | None] = (self._best_y, descent.best)

    def value(self, y: Array) -> float:
        point = self._visit(y)
        rise = ((point or self._descent.best).value - self._origin.value) / self._norm
        return rise if point else rise + abs(float(self.gradient(self._best_y) @ (y - self._best_y)))

    def gradient(self, y: Array) -> Array:
        best = self._descent.best
        point = self._visit(y)
        if point is self._descent.best:
            return point.gradient[self._free] * self._unit / self._norm
        # For a line search: that of the parabola through the best point, which sends it back without a solve.
        step, slope = y - self._best_y, best.gradient[self._free] * self._unit / self._norm
        excess = self.value(y) - self.value(self._best_y) - slope @ step
        return np.asarray(slope + 2 * excess * step / (step @ step))

    def hessian(self, y: Array) -> Array:
        """Or Fisher's matrix, if that is what the optimiser needs."""
        if (point := self._visit(y)) is not self._descent.best:
            return np.eye(self.size)  # SciPy asks for it even at a point that it is about to reject.
        matrix: Array = getattr(point, self._descent.optimiser.needs)
        return matrix[np.ix_(self._free, self._free)] * np.outer(self._unit, self._unit) / self._norm

    def hvp(self, y: Array, direction: Array) -> Array:
        full = np.zeros(self._free.size)
        full[self._free] = direction * self._unit
        return self._descent.best.hvp(full)[self._free] * self._unit / self._norm

    def residuals(self, y: Array) -> Array:
        point = self._visit(y)
        if point is None:
            return np.full_like(self._descent.best.residuals, np.inf)
        return point.residuals / math.sqrt(self._norm)

    def jacobian(self, y: Array) -> Array:
        return np.asarray(self._descent.best.jacobian[:, self._free] * self._unit / np.sqrt(self._norm))

    def _visit(self, y: Array) -> Point | None:
        if np.array_equal(y, self._best_y):
            return self._descent.best
        if not np.array_equal(y, self._last[0]):
            self._last = (y.copy(), self._step_to(y))
        return self._last[1]

    def _step_to(self, y: Array) -> Point | None:
        descent, best, space = self._descent, self._descent.best, self._descent.space
        wanted = self._origin.z.copy()
        wanted[self._free] += y * self._unit
        step, rtol = wanted - best.z, descent.surface.model.rtol
        moves = (np.abs(step) > rtol * space.size(best.z)).any()
        if not (moves and abs(best.gradient @ step) > 0.1 * rtol * abs(best.value)):
            raise _Stalled
        z = np.clip(wanted, *space.box)
        cut = z != wanted
        z = np.where(cut & (np.abs(z - best.z) > _NEAR_BOUND), best.z + _APPROACH * (z - best.z), z)
        point = descent.trial(z)
        if point is None or point.value >= best.value:
            return None if cut.any() else point
        descent.accept(point)
        self._best_y = y.copy()
        if descent.exhausted:
            raise _Stalled
        pull = np.abs(point.gradient) * self._all_units * ~space.pinned(point.z, point.gradient)
        if cut.any() or np.linalg.norm(pull[~self._free]) > np.linalg.norm(pull[self._free]):
            raise _NewFace(cut & space.on_bound(point.z))
        return point
