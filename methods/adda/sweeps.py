"""The two backward passes: AD on the state's meshes, and ADDA on meshes of the adjoint's own."""

import abc
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from odesens.core.accuracy import scales
from odesens.core.parameters import flatten
from odesens.core.problem import Problem
from odesens.methods.adda import adjoint, refinement, scheme
from odesens.methods.adda.mesh import TOUCHED, Floats, Mesh, Stencil
from odesens.methods.adda.results import Slab
from odesens.methods.adda.windows import SAMPLES, TOLERANCE, Pass, Task, Window, sample_times


def _clenshaw_curtis(points: Floats) -> Floats:
    moments = [0.0 if k % 2 else 1 / (1 - k * k) for k in range(len(points))]
    return np.asarray(np.linalg.solve(chebyshev.chebvander(2 * points - 1, len(points) - 1).T, moments))


WEIGHTS = _clenshaw_curtis(SAMPLES)
EMBEDDED_WEIGHTS = _clenshaw_curtis(SAMPLES[::2])


class Sweep(Pass):
    """A backward pass over the state's windows. `run` fills in `value`, the flat `gradient` and `slabs`."""

    name = "adjoint"

    def __init__(self, task: Task, state: list[Window]) -> None:
        super().__init__(task)
        self.state = state
        flat = flatten(task.p)[0]
        self.scales = np.asarray(scales(flat))
        self.value, self.gradient = 0.0, np.zeros(len(flat))
        self.slabs: list[Slab] = []

    @abc.abstractmethod
    def carry(self, multiplier: Floats) -> Floats:
        """Takes dJ/du on the reference grid from the final time to the start."""

    @abc.abstractmethod
    def samples(self, window: Window) -> tuple[Stencil, Floats, Floats]:
        """The mesh on which the gradient is evaluated, with the state and the adjoint on it."""

    def run(self) -> None:
        pde, p, fine = self.task.pde, self.task.p, self.task.reference.stencil
        final, (at_end, direct) = scheme.final_terms(pde, fine, self.state[-1].fine[-1], p)
        self.value += float(final)
        self.gradient += np.asarray(flatten(direct)[0])
        multiplier = self.carry(np.asarray(at_end))
        self.gradient += np.asarray(flatten(scheme.initial_term(pde, fine, multiplier, p))[0])

    def collect(self, field: Floats, stops: Sequence[float]) -> Window:
        """Marches, adding each window's share to the totals, and returns the last window."""
        for window in self.march(field, stops):
            share = WEIGHTS @ self._integrands(window)
            self.value += float(share[0])
            self.gradient += share[1:]
            self.slabs.insert(0, Slab(window.times[::-1], window.mesh.x, window.values[::-1]))
        return window

    def enclosing(self, times: Floats) -> Window:
        """The state's window that holds an adjoint's."""
        return next(window for window in self.state if times[0] <= window.end)

    def _integrands(self, window: Window) -> Floats:
        stencil, states, adjoints = self.samples(window)
        found = adjoint.integrands(self.task.pde, stencil, window.times, states, adjoints, self.task.p)
        return np.asarray(np.asarray(found) * (window.start - window.end))

    def roughness(self, window: Window) -> float:
        """Also holds the window to a length over which the samples integrate the gradient well."""
        if (own := super().roughness(window)) > 1:
            return own
        terms = self._integrands(window)[:, 1:] * self.scales
        error = np.abs(WEIGHTS @ terms - EMBEDDED_WEIGHTS @ terms[::2]).max()
        # A gradient that vanishes, by symmetry for instance, is measured against the size of its parts.
        stencil, states, adjoints = self.samples(window)
        parts = (np.abs(states * adjoints) @ stencil.widths).max()
        size = max(np.abs(self.gradient * self.scales).max(), (WEIGHTS @ np.abs(terms)).max(), 1e-4 * parts)
        return max(own, float(error / (TOLERANCE * size + np.finfo(float).tiny)))


class Discrete(Sweep):
    """AD in every row, and the transpose of each change of mesh: the derivative with the meshes frozen."""

    def carry(self, multiplier: Floats) -> Floats:
        for window in reversed(self.state):
            mesh, widths = window.mesh, window.mesh.stencil.widths
            field = mesh.prolong(mesh.prolongation.T @ multiplier / widths)
            last = self.collect(field, [window.end, window.start])
            multiplier = mesh.restrict_transposed(widths * last.values[-1])
        return multiplier

    def choose(self, times: Floats, fine: Floats, mesh: Mesh | None) -> Mesh:
        return self.enclosing(times).mesh

    def system(
        self, start: float, end: float, mesh: Mesh, values: Floats
    ) -> tuple[Problem, adjoint.Arguments]:
        times, n = sample_times(start, end), len(values)
        state = np.zeros((len(times), 3, n))  # AD forms the derivatives itself
        state[:, 0] = self.enclosing(times).at(times)
        every_row, span = np.ones(n, dtype=bool), np.array([start, end])
        arguments = adjoint.Arguments(self.task.p, values, state, mesh.stencil, every_row, span)
        return adjoint.window_problem(self.task.pde, n), arguments

    def samples(self, window: Window) -> tuple[Stencil, Floats, Floats]:
        return window.mesh.stencil, self.enclosing(window.times).at(window.times), window.values


class Buffered(Sweep):
    """ADDA: the reference grid's AD next to the boundary, and DA on an interior that follows the adjoint.

    The final conditions and the gradient are evaluated on the reference grid, as AD on that grid would.
    """

    def carry(self, multiplier: Floats) -> Floats:
        # Dividing by h takes the spacing out of dJ/du; the march projects the result on its first mesh.
        h, stops = self.task.reference.h, [self.state[-1].end, *(w.start for w in reversed(self.state))]
        return np.asarray(h * self.collect(multiplier / h, stops).fine[-1])

    def choose(self, times: Floats, fine: Floats, mesh: Mesh | None) -> Mesh:
        task, jets = self.task, self._jets(times)
        fluxes = adjoint.fluxes(task.pde, task.reference.x, times, jets, fine, task.p)
        # Where the state varies, the adjoint counts even if it is far smaller there than elsewhere.
        u_x = jets[:, 1]
        weighted = refinement.relative(refinement.second_difference(fine) * u_x, fine * u_x)
        others = [weighted, *(refinement.curvature(np.asarray(flux)) for flux in fluxes)]
        return refinement.refit(task.reference, [refinement.curvature(fine), *others], task.unknowns, mesh)

    def system(
        self, start: float, end: float, mesh: Mesh, values: Floats
    ) -> tuple[Problem, adjoint.Arguments]:
        n, h = len(values), mesh.h
        state = mesh.restrict(self._jets(sample_times(start, end)))
        touched = np.pad(np.zeros(n - 2 * TOUCHED, dtype=bool), TOUCHED, constant_values=True)
        # The AD rows must see the reference grid's own quadrature.
        stencil = mesh.stencil._replace(weights=np.pad(mesh.stencil.widths, 1, constant_values=h / 2))
        arguments = adjoint.Arguments(self.task.p, values, state, stencil, touched, np.array([start, end]))
        return adjoint.window_problem(self.task.pde, n), arguments

    def samples(self, window: Window) -> tuple[Stencil, Floats, Floats]:
        return self.task.reference.stencil, self._states(window.times), window.fine

    def _states(self, times: Floats) -> Floats:
        window = self.enclosing(times)
        return window.mesh.prolong(window.at(times))

    def _jets(self, times: Floats) -> Floats:
        task = self.task
        return np.asarray(adjoint.jets(task.pde, task.reference.stencil, times, self._states(times), task.p))
