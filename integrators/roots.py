"""Solves algebraic equations by Newton's method, and differentiates their roots to second order."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, irregular
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model

_ITERATIONS = 60
_HALVINGS = 25
_REFINEMENTS = 12


class Linearised(NamedTuple):
    """A point, and the factors of the Newton matrix there."""

    t: Array
    x: Array
    p: Array
    factors: Any


class Root(NamedTuple):
    """The end of a Newton iteration."""

    point: Linearised
    converged: Array
    singular: Array
    """The matrix had no inverse, or the iteration closed in only linearly, as on a multiple root."""
    iterations: Array


class _Iterate(NamedTuple):
    point: Linearised
    x: Array
    size: Array
    rate: Array
    converged: Array
    stuck: Array
    turns: Array


@dataclass(frozen=True)
class Equations:
    """rhs_i(t, x, p) = 0 for the rows i in `unknown`, to be solved for the same entries of x."""

    model: Model
    solver: LinearSolver
    unknown: np.ndarray

    def residual(self, t: Array, x: Array, p: Array) -> Array:
        """The equations, with zeros in the other rows."""
        return jnp.where(self.unknown, self.model.rhs(t, x, p), 0.0)

    def linearise(self, t: Array, x: Array, p: Array) -> Linearised:
        """Factors the matrix whose rows are those of -J where unknown, and of the identity elsewhere."""
        t, x, p = lax.stop_gradient((t, x, p))
        field, scale = self.model.field(p), jnp.asarray(self.unknown, float)
        return Linearised(
            t, x, p, self.solver.factor(field, self.solver.jacobian(field, t, x), 1 - scale, scale)
        )

    def correction(self, at: Linearised, b: Array, transposed: bool = False) -> Array:
        """Solves -J y = b in the unknowns, to the accuracy of the linear solver."""
        solve = self.solver.solve_transposed if transposed else self.solver.solve
        y = solve(self.model.field(at.p), at.factors, jnp.where(self.unknown, b, 0.0)[None])[0]
        return jnp.where(self.unknown, y, 0.0)

    def solve(self, at: Linearised, b: Array) -> Array:
        """`correction` refined to rounding error. JAX can differentiate it in `b`, in either mode."""

        def apply(y: Array) -> Array:
            y = jnp.where(self.unknown, y, 0.0)
            product: Array = -jax.jvp(lambda x: self.residual(at.t, x, at.p), (at.x,), (y,))[1]
            return product

        def refined(transposed: bool, product: Any, b: Array) -> Array:
            if self.solver.direct:
                return self.correction(at, b, transposed)

            def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                step = self.correction(at, b - product(state[0]), transposed)
                return state[0] + step, jnp.max(jnp.abs(step)), state[2] + 1

            def unfinished(state: tuple[Array, Array, Array]) -> Array:
                return (state[1] > 1e-13 * jnp.max(jnp.abs(state[0]))) & (state[2] < _REFINEMENTS)

            return lax.while_loop(unfinished, improve, (0 * b, jnp.full((), jnp.inf), jnp.zeros((), int)))[0]

        # The matrix is a constant, so only the refinement ever asks for its product.
        product = jnp.negative if self.solver.direct else apply
        y: Array = lax.custom_linear_solve(product, b, partial(refined, False), partial(refined, True))
        return y

    def project(self, at: Linearised, t: Array, x: Array, p: Array, iterations: int = 2) -> Array:
        """Chord iterations from near a root. Each makes one more order of its derivatives exact."""
        return jnp.asarray(
            lax.fori_loop(0, iterations, lambda _, x: x + self.solve(at, self.residual(t, x, p)), x)
        )

    def newton(self, t: Array, guess: Array, p: Array) -> Root:
        """Newton's method, damped until the next correction shrinks (Deuflhard's monotonicity test)."""
        t, guess, p = lax.stop_gradient((t, guess, p))

        def iterate(state: _Iterate) -> _Iterate:
            x = state.x
            at = self.linearise(t, x, p)
            step = self.correction(at, self.residual(t, x, p))
            scale = jnp.abs(x) + 1e-4 * jnp.max(jnp.abs(x)) + 1e-6 * jnp.max(jnp.abs(guess)) + 1e-12
            size = jnp.max(jnp.abs(step) / scale)
            converged = size <= 1e-10
            reach = scale + jnp.abs(step)

            def too_long(search: tuple[Array, Array]) -> Array:
                return search[1] & (search[0] > 0.5**_HALVINGS)

            def shorten(search: tuple[Array, Array]) -> tuple[Array, Array]:
                share = search[0] / 2
                after = self.correction(at, self.residual(t, x + share * step, p))
                return share, ~(
                    jnp.linalg.norm(after / reach) <= (1 - share / 4) * jnp.linalg.norm(step / reach)
                )

            share, stuck = lax.while_loop(too_long, shorten, (jnp.full((), 2.0), size > 1e-6))
            x = jnp.where(stuck, x, x + jnp.minimum(share, 1.0) * step)
            # On a badly conditioned system the corrections level off at its rounding error.
            noise = (size < 1e-7) & (size > 0.9 * state.size)
            rate = jnp.where((size > 100 * EPS) & ~noise, size / state.size, 0.0)
            return _Iterate(
                at, x, size, rate, converged | noise, stuck | ~jnp.isfinite(size), state.turns + 1
            )

        def unfinished(state: _Iterate) -> Array:
            return ~state.converged & ~state.stuck & (state.turns < _ITERATIONS)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.linearise, t, guess, p))
        no, inf = jnp.zeros((), bool), jnp.full((), jnp.inf)
        end = lax.while_loop(
            unfinished, iterate, _Iterate(blank, guess, inf, 0 * t, no, no, jnp.zeros((), int))
        )
        defined = jnp.all(jnp.isfinite(self.residual(t, end.point.x, p)))
        linear = (end.rate > 0.3) & (end.rate < 0.9) & (end.size < 1e-5)
        singular = defined & (~(self._condition(end.point) < 1e13) | linear)
        return Root(
            end.point._replace(x=jnp.where(end.converged, end.x, end.point.x)),
            end.converged,
            singular,
            end.turns,
        )

    def _condition(self, at: Linearised) -> Array:
        """A lower bound on Skeel's condition number, which the scaling of the equations does not affect."""
        first, second, third = irregular(3 * self.model.n).reshape(3, -1)
        size = jnp.where(self.unknown, jnp.abs(at.x) + 1e-3 * jnp.max(jnp.abs(at.x)) + 1e-12, 0.0)

        def moved(weights: np.ndarray) -> Array:
            return jnp.abs(jax.jvp(lambda x: self.residual(at.t, x, at.p), (at.x,), (size * weights,))[1])

        y = self.correction(at, (moved(first) + moved(4 * second - 3)) * (4 * third - 3))
        return jnp.max(jnp.abs(y) / jnp.where(self.unknown, size, 1.0))

    def differentiable(self, at: Linearised, t: Array, x: Array, p: Array) -> Array:
        """The root `at` as a function of t, p and the entries of x that are given."""
        return self.project(at, t, jnp.where(self.unknown, at.x, x), p)


def algebraic_equations(model: Model, solver: LinearSolver) -> Equations:
    """The algebraic part of a DAE."""
    return Equations(model, solver, model.mass == 0)
