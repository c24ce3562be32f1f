"""Marching through time windows, each on a mesh of its own. The state and the adjoint both go this way."""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from odesens.core.errors import SolveError
from odesens.core.problem import Problem
from odesens.methods.adda.mesh import TOUCHED, Floats, Mesh
from odesens.methods.adda.pde import PDE
from odesens.methods.calls.entry import solve

SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
"""A window keeps its solution at these fractions of its length, the Chebyshev points."""

TOLERANCE = 2e-4
"""How well the polynomial through a window's samples must represent it."""

SHORTEST = 1e-9  # of the time span
TINY = 1e-100  # a field that has decayed below this counts as zero
MAX_WINDOWS = 2000
MAX_STEPS = 5000
MAX_FITS = 4
MAX_FAILURES = 4

TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * SAMPLES - 1, len(SAMPLES) - 1))


class Task(NamedTuple):
    """One call's problem and settings."""

    pde: PDE
    p: Any
    reference: Mesh
    unknowns: int
    integrator: Any
    rtol: float


@dataclass(frozen=True, eq=False)
class Window:
    """A field on one mesh from `start` to `end`, which for an adjoint is the earlier time."""

    start: float
    end: float
    mesh: Mesh
    values: Floats  # (samples, unknowns)

    @property
    def times(self) -> Floats:
        return sample_times(self.start, self.end)

    @property
    def size(self) -> float:
        return float(np.abs(self.values).max())

    @cached_property
    def fine(self) -> Floats:
        return self.mesh.prolong(self.values)

    def at(self, times: Floats) -> Floats:
        """The field at any times in the window."""
        position = 2 * (times - self.start) / (self.end - self.start) - 1
        return np.asarray(chebyshev.chebvander(position, len(SAMPLES) - 1) @ TO_CHEBYSHEV @ self.values)


def sample_times(start: float, end: float) -> Floats:
    return np.asarray((1 - SAMPLES) * start + SAMPLES * end)


def band(n: int) -> Any:
    """The pattern of the Jacobian on any mesh."""
    return sparse.diags_array([np.ones(n - abs(k)) for k in range(-2, 3)], offsets=range(-2, 3)).tocsr()


class Pass(abc.ABC):
    """One equation, integrated window by window."""

    name: ClassVar[str]

    def __init__(self, task: Task) -> None:
        self.task = task

    @abc.abstractmethod
    def system(self, start: float, end: float, mesh: Mesh, values: Floats) -> tuple[Problem, Any]:
        """The window's ODE, in a time that runs from 0 to 1, and its arguments."""

    @abc.abstractmethod
    def choose(self, times: Floats, fine: Floats, mesh: Mesh | None) -> Mesh:
        """The mesh for a window's samples on the reference grid: `mesh` itself, if that will do."""

    def roughness(self, window: Window) -> float:
        """The error of representing the window by its samples; above 1 the window is too long."""
        tail = np.abs(TO_CHEBYSHEV[-2:] @ window.values).max()
        size = np.ptp(window.values[:, TOUCHED:-TOUCHED]) + 10 * self.task.rtol / TOLERANCE * window.size
        return float(tail / (TOLERANCE * size + TINY))

    def march(self, field: Floats, stops: Sequence[float]) -> Iterator[Window]:
        """Windows from the first of `stops` to the last, none of which crosses a stop."""
        t, whole = stops[0], self.task.pde.t_span[1] - self.task.pde.t_span[0]
        length, size, failures, count = whole, float(np.abs(field).max()), 0, 0
        mesh = None
        for stop in stops[1:]:
            while t != stop:
                end = t + (stop - t) / np.ceil(abs(stop - t) / length) if abs(stop - t) > length else stop
                try:
                    window = self._fit(t, end, mesh, field, size)
                except SolveError:
                    failures += 1
                    if failures == MAX_FAILURES or abs(end - t) <= SHORTEST * whole:
                        raise
                    length = abs(end - t) / 4
                    continue
                mesh, size, roughness = window.mesh, window.size, self.roughness(window)
                if roughness > 1 and abs(end - t) > SHORTEST * whole:
                    length = abs(end - t) / (4 if roughness > 30 else 1.9)
                    continue
                yield window
                growth = 3 if roughness < 0.01 else 1.3 if roughness < 0.2 else 1
                length = max(length, growth * abs(end - t))
                t, field, failures, count = end, window.fine[-1], 0, count + 1
                if count == MAX_WINDOWS:
                    raise SolveError(
                        f"The {self.name} needed {count} time windows to reach t = {t:.6g}. "
                        "It changes too quickly for this time span, or needs more unknowns."
                    )

    def _fit(self, start: float, end: float, mesh: Mesh | None, field: Floats, size: float) -> Window:
        """Integrates a window again until its mesh and absolute tolerance suit the solution found."""
        times = sample_times(start, end)
        mesh = mesh or self.choose(times, np.tile(field, (len(times), 1)), None)
        for _ in range(MAX_FITS):
            window = self._integrate(start, end, mesh, field, size or 1.0)
            # The first row is the field as it was handed over: this mesh may have missed some of it.
            mesh = self.choose(times, np.vstack([field, window.fine[1:]]), mesh)
            if mesh is window.mesh and not 0 < 10 * window.size < (size or 1.0):
                break
            size = window.size
        return window

    def _integrate(self, start: float, end: float, mesh: Mesh, field: Floats, size: float) -> Window:
        """One window on one mesh, from `field` on the reference grid, for a solution of about `size`."""
        problem, arguments = self.system(start, end, mesh, mesh.restrict(field))
        integrator, rtol = self.task.integrator, self.task.rtol
        options: dict[str, Any] = {
            "rtol": rtol,
            "atol": 1e-2 * rtol * max(size, TINY),
            "max_steps": MAX_STEPS,
            "accuracy": False,
        }
        solution = solve(problem, arguments, SAMPLES, integrator=integrator, throw=False, **options)
        if not solution.status.ok:
            raise SolveError(
                f"The {self.name} could not be integrated from t = {start:.6g} to {end:.6g} "
                f"({solution.status.name}). It may blow up or leave the model's domain there, or need more "
                "cells and unknowns."
            )
        return Window(start, end, mesh, np.asarray(solution.states))
