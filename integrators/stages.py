"""Solves a step's stage equation: by substitution if it is explicit, else by a staggered modified Newton."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.compiler.function import unwritten
from odesens.core.arrays import EPS, put, take
from odesens.core.results import count
from odesens.integrators.newton_matrix import Anchor, Built, NewtonMatrix
from odesens.integrators.protocol import Integrator, root
from odesens.integrators.system import System

_AGE_AT_REFACTORING = 10
_OLDEST = 50
_SLOW = 0.2


class Corrector(NamedTuple):
    """What Newton's method remembers from step to step."""

    anchor: Anchor
    age: Array
    """Steps accepted since the Jacobian was taken."""
    contraction: Array
    renew: Array


class _Iteration(NamedTuple):
    k: Array
    norm: Array
    contraction: Array
    turns: Array
    converged: Array
    failed: Array


def over_stages(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.vmap`, which a single stage does without."""
    if len(jax.tree.leaves(args)[0]) > 1:
        return jax.vmap(function)(*args)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], args)))


def mix(matrix: np.ndarray, stages: Array) -> Array:
    """A constant matrix times the stages, which run along the leading axis."""
    return matrix[0, 0] * stages if matrix.size == 1 else jnp.tensordot(matrix, stages, 1)


def coupled(coupling: np.ndarray, i: Array, base: Array, stages: Array) -> Array:
    """Row i of base + coupling @ stages. Each row has its own code, which reads no stage of weight zero."""

    def row(number: int) -> Array:
        return sum((a * stages[j] for j, a in enumerate(coupling[number]) if a), base[number])

    return lax.switch(i, [partial(row, number) for number in range(len(coupling))])  # type: ignore[no-any-return]


def all_rates(system: System, point: Any, x: Array) -> Array:
    """y' for every level."""
    blocks = system.jet.split(x)
    levels = [jnp.concatenate(system.rates(i, point, blocks), axis=1) for i in range(len(blocks))]
    return jnp.concatenate(levels)


class ExplicitStages:
    """Evaluates the stages in turn, in a loop so that the model is compiled once."""

    def __init__(self, system: System, integrator: Integrator, times: Array) -> None:
        self.system, self.coupling, self.times = system, integrator.coupling, times
        self.converged = jnp.ones((), bool)
        stages = len(times)
        self.work = count(rhs=stages, sensitivity_rhs=stages * (len(system.jet.levels) - 1))

    def solve(self, base: Array, c: Array, guess: Array) -> Array:
        system = self.system

        def stage(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            k, values = state
            y = coupled(self.coupling, i, base, k)
            x = y.reshape(system.jet.size, -1)[:, : system.model.n]
            slope = all_rates(system, system.at(take(self.times, i)), x)
            return put(k, i, c * slope.ravel()), put(values, i, x)

        values = jax.ShapeDtypeStruct((len(base), system.jet.size, system.model.n), float)
        k, self.values = lax.fori_loop(0, len(base), stage, unwritten((base, values)))
        return jnp.asarray(k)

    def damp(self, error: Array) -> Array:
        return error


class ImplicitStages:
    """Corrects each level in turn with one matrix, which is kept until it fails or grows old.

    The test for convergence is Hairer & Wanner's (1996, IV.8): the rate of contraction seen on earlier steps
    lets one iteration suffice, and is trusted less with each step. With `exact`, each level is iterated to
    rounding error on a fresh Jacobian.
    """

    def __init__(
        self,
        system: System,
        integrator: Integrator,
        times: Array,
        matrix: NewtonMatrix,
        corrector: Corrector,
        built: Built,
        weights: Array,
        rtol: Array,
        exact: bool,
    ) -> None:
        self.system, self.coupling, self.matrix, self.exact = system, integrator.coupling, matrix, exact
        self.points = over_stages(system.at, times)
        self.corrector, self.built, self.weights = corrector, built, weights
        self.noise = 10 * EPS / rtol
        self.tolerance = 0.1 * self.noise if exact else jnp.maximum(integrator.newton_tolerance, self.noise)

    def solve(self, base: Array, c: Array, guess: Array) -> Array:
        system, n = self.system, self.system.model.n
        shape = (len(base), system.jet.size, -1)
        start, guess = base.reshape(shape)[..., :n], guess.reshape(shape)[..., :n]
        contraction = self._prepare(c, (start + mix(self.coupling, guess))[-1, 0])

        blocks: list[Array] = []
        slopes, self.converged = [], jnp.ones((), bool)
        for level, rows in enumerate(system.jet.levels):
            end = self._correct(level, blocks, start[:, rows], c, guess[:, rows], contraction)
            contraction, self.converged = end.contraction, end.converged
            blocks.append(start[:, rows] + mix(self.coupling, end.k))
            slopes.append(jnp.concatenate([end.k, c * self._rates(level, blocks)[1]], axis=2))
            evaluations = {"sensitivity_rhs" if level else "rhs": end.turns * len(base)}
            solves = end.turns * self.matrix.solves * (rows.stop - rows.start)
            self.work += count(linear_solves=solves, **evaluations)
            slow = (end.turns > 1) & (contraction > _SLOW)
            self.corrector = self.corrector._replace(renew=self.corrector.renew | slow)

        self.values = jnp.concatenate(blocks, axis=1)
        self.corrector = self.corrector._replace(contraction=contraction)
        return jnp.concatenate(slopes, axis=1).reshape(base.shape)

    def damp(self, error: Array) -> Array:
        model = self.system.model
        error = error.reshape(self.system.jet.size, -1)
        states = model.mass[None] * error[:, : model.n]
        damped = self.matrix.solve_one(self.built, 0, states, self.system.transposed)
        self.work += count(linear_solves=len(error))
        return jnp.concatenate([damped, error[:, model.n :]], axis=1).ravel()

    def _prepare(self, c: Array, x: Array) -> Array:
        """Brings the matrix up to date, and returns the contraction to expect of it."""
        old = self.corrector
        new = Anchor(*self.system.anchor(jax.tree.map(lambda a: a[-1], self.points), x), c)
        oldest = jnp.where(c == old.anchor.c, _OLDEST, _AGE_AT_REFACTORING)
        renew = old.renew | (old.age >= oldest) | self.exact
        anchor, self.built, self.work = self.matrix.update(old.anchor, self.built, new, renew)
        self.corrector = Corrector(anchor, jnp.where(renew, 0, old.age), old.contraction, jnp.zeros((), bool))
        growth = jnp.where(c > old.anchor.c, c / old.anchor.c, 1.0)
        return jnp.minimum(root(jnp.maximum(old.contraction, 1e-8), 0.9) * growth, 1.0)

    def _rates(self, level: int, blocks: list[Array]) -> tuple[Array, Array]:
        return over_stages(lambda point, b: self.system.rates(level, point, b), self.points, blocks)  # type: ignore[no-any-return]

    def _correct(
        self, level: int, lower: list[Array], start: Array, c: Array, guess: Array, contraction: Array
    ) -> _Iteration:
        system, most = self.system, 40 if self.exact else 4 if len(start) == 1 else 7
        weights = self.weights[system.jet.levels[level], : system.model.n]

        def iterate(state: _Iteration) -> _Iteration:
            slope = self._rates(level, [*lower, start + mix(self.coupling, state.k)])[0]
            residual = c * slope - system.model.mass[None, None] * state.k
            change = self.matrix.solve(self.built, residual, system.transposed, False)
            norm = jnp.sqrt(jnp.max(jnp.mean((change * weights[None]) ** 2, axis=(0, 2))))
            measured = state.turns > 0
            rate = jnp.where(measured, norm / state.norm, 1.0 if self.exact else state.contraction)
            left = norm * jnp.where(rate < 0.5, rate / (1 - rate), jnp.where(measured, 10.0, 1.0))
            stalled = measured & (rate > 0.9)
            converged = (left <= self.tolerance) | (
                stalled & (norm <= (1e4 if self.exact else 1) * self.noise)
            )
            failed = ~jnp.isfinite(norm) | (state.turns + 1 >= most) | (stalled & (not self.exact))
            return _Iteration(state.k + change, norm, rate, state.turns + 1, converged, failed)

        first = _Iteration(
            guess, jnp.zeros(()), contraction, jnp.zeros((), int), jnp.zeros((), bool), ~self.converged
        )
        return lax.while_loop(lambda state: ~state.converged & ~state.failed, iterate, first)
