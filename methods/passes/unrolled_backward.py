"""Plain reverse mode through the whole of each step, Newton iterations included."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.jets import Jet
from odesens.core.results import count
from odesens.integrators.newton_matrix import Anchor
from odesens.integrators.stages import ExplicitStages, all_rates, mix, over_stages
from odesens.integrators.stepper import Stepper
from odesens.integrators.system import Forward
from odesens.integrators.tape import Entry, Recorder
from odesens.methods.passes.adjoints import Duals
from odesens.methods.passes.discrete_backward import Adjoint, Sweep
from odesens.methods.passes.forward_pass import Solve


def record_history(rows: int, n: int) -> Recorder:
    """Each step is run again from its history."""
    return lambda snapshot: snapshot.history[:, :rows]


class _Iterations:
    """A fixed number of modified Newton iterations, on a matrix from the predicted state."""

    def __init__(self, system: Forward, stepper: Stepper, times: Array, count: int) -> None:
        self.system, self.stepper, self.times, self.count = system, stepper, times, count

    def solve(self, base: Array, c: Array, guess: Array) -> Array:
        system, matrix, n = self.system, self.stepper.matrix, self.system.model.n

        def rates(k: Array) -> Array:
            x = base[:, :n] + mix(matrix.coupling, k)
            return c * over_stages(lambda tau, x: all_rates(system, tau, x[None])[0], self.times, x)  # type: ignore[no-any-return]

        predicted = (base + mix(matrix.coupling, guess))[-1, :n]
        anchor = lax.stop_gradient(Anchor(*system.anchor(self.times[-1], predicted), c))
        built = matrix.update(*matrix.blank(), anchor, jnp.ones((), bool))[1]

        def inverse(transposed: bool) -> Any:
            return lambda _, b: matrix.solve(built, b[:, None], transposed, transposed)[:, 0]

        def iterate(k: Array, _: None) -> tuple[Array, None]:
            # The matrix is a constant, so JAX asks only for its inverse and never for the product.
            residual = rates(k)[:, :n] - system.model.mass[None] * k
            return k + lax.custom_linear_solve(lambda v: v, residual, inverse(False), inverse(True)), None

        k = lax.scan(iterate, guess[:, :n], length=self.count)[0]
        return jnp.concatenate([k, rates(k)[:, n:]], axis=1)

    def damp(self, error: Array) -> Array:
        return error


class UnrolledSweep(Sweep):
    """The sweep, with no use of the implicit function theorem or of the step's linearity."""

    def __init__(self, solve: Solve, duals: Duals, iterations: int | None) -> None:
        super().__init__(solve, duals)
        self.iterations = iterations or (4 if len(self.integrator.nodes) == 1 else 8)

    def _step(self, adjoint: Adjoint, entry: Entry, seeds: Array) -> tuple[Adjoint, Array | None]:
        integrator, part, times = (
            self.integrator,
            self.solve.forward.part_of(entry),
            self._times(entry),
        )

        def step(history: Array, p: Array) -> tuple[Array, Array]:
            system = Forward(self.model, Jet.of(p), np.ones((1, 2), bool), self.stepper.tolerances, part)
            if integrator.implicit:
                return integrator.step(
                    _Iterations(system, self.stepper, times, self.iterations), entry.h, history, entry.mode
                )[:2]
            return integrator.step(ExplicitStages(system, integrator, times), entry.h, history, entry.mode)[
                :2
            ]

        cotangents = adjoint.history, self._dense_cotangent(adjoint, entry, seeds)
        by_rows = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(-1, *self.shape), 1, 0), cotangents)
        history, totals = self.duals.through(step, jnp.moveaxis(entry.payload, 1, 0), by_rows)
        work = count(steps=1, rhs=2 * len(times))
        if integrator.implicit:
            solves = 2 * self.iterations * self.stepper.matrix.solves
            factorisations = len(self.stepper.matrix.blank()[1].factors)
            work = count(
                steps=1,
                rhs=2 * self.iterations * len(times),
                jacobians=1,
                factorisations=factorisations,
                linear_solves=solves * self.shape[0],
            )
        return adjoint._replace(
            samples=entry.samples,
            history=jnp.moveaxis(history, 0, 1).reshape(adjoint.history.shape),
            y=jnp.zeros_like(adjoint.y),
            totals=adjoint.totals + totals,
            work=adjoint.work + work,
        ), None

    def _points(self, payloads: Array) -> Array:
        """Only starts are left for the blocks, and row 0 of their history is the state."""
        return jnp.repeat(payloads[:, :1, :, : self.model.n], len(self.integrator.nodes), axis=1)
