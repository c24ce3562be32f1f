"""Solves algebraic equations by Newton's method, and differentiates their roots to second order."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import irregular, select
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model
from odesens.integrators import newton
from odesens.integrators.guesses import Guesses

_RUNS = 10
"""The search for other starting points ends when it has spent the allowance of this many runs."""
_BALANCINGS = 4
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
    direct: Array
    """The way from the guess was so plain that x' = rhs need not be asked where it leads."""
    iterations: Array

    @property
    def found(self) -> Array:
        """Whether this is an isolated root."""
        return self.converged & ~self.singular


class _Search(NamedTuple):
    """The runs of Newton's method so far, and how the next is to be made."""

    root: Root
    stage: Array
    guarded: Array
    guesses: Guesses
    reserve: Array
    effort: Array


_OWN, _COARSE, _OTHERS, _LAST, _OVER = range(5)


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
            return -self._slope(at, at.x, jnp.where(self.unknown, y, 0.0))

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

    def poles(self, t: Array, x: Array, p: Array) -> Array:
        """Return the quantities that change sign at the model's poles."""
        return jnp.zeros(0) if self.model.poles is None else self.model.poles(t, x, p)

    def newton(
        self, t: Array, guess: Array, p: Array, before: Linearised | None = None, persist: Array | bool = True
    ) -> Root:
        """Return the root that Newton's method reaches from the guess without crossing a pole.

        A true pole repels the iteration. So a divisor onto whose zero it is driven marks a removable one, and
        the run is repeated with that unguarded. If it fails, it is repeated with coarse damping, in case the
        rounding errors of small unknowns stopped it. Other starting points follow, if it is to `persist`. A
        root beyond a pole, or on another branch than the root `before` an event, is only kept in reserve. The
        last run is unguarded, and starts from that reserve or else from the guess.
        """
        t, guess, p, before = lax.stop_gradient((t, guess, p, before))
        sides = self.poles(t, guess, p)
        f, slope = jax.jvp(
            lambda x: self.residual(t, x, p), (guess,), (self.unknown * irregular(len(guess)),)
        )
        suspects = self.unknown & ((guess == 0) | (slope == 0) | ~jnp.isfinite(f + slope))

        def attempt(search: _Search) -> _Search:
            stage, guesses, other = search.stage, search.guesses, search.stage == _OTHERS
            start = jnp.where(other, guesses.point(guess, self.unknown, suspects), guess)
            start = jnp.where(stage == _LAST, search.reserve, start)
            # One of many starting points gets a quarter of the allowance.
            begun = newton.first(self, t, start, p)._replace(effort=other * (3 * newton.EFFORT // 4))
            guarded, coarse = search.guarded & (stage != _LAST), (stage == _COARSE) | (stage == _LAST)
            end = newton.run(self, begun, t, p, guarded, coarse)
            singular = jnp.all(jnp.isfinite(end.residual)) & (self._is_singular(end.point) | end.slow)
            point = end.point._replace(x=jnp.where(end.converged, end.x, end.point.x))
            turns, effort = search.root.iterations + end.turns, search.effort + end.effort - begun.effort
            root = Root(point, end.converged, singular, end.direct & (search.effort == 0), turns)

            was, now = jax.vmap(lambda x: self.poles(t, x, p))(jnp.stack([start, point.x]))
            removable = guarded & ~root.found & (jnp.abs(now) < 1e-6 * jnp.abs(was))
            beyond = jnp.any(guarded & newton.crossed(sides, now))
            if before is not None:
                beyond |= jnp.all((guess == before.x) | ~self.unknown) & self._is_folded(before, point)
            multiple = singular & (jnp.all(end.residual == 0) | end.slow) & ~jnp.any(removable)
            over = (root.found & ~beyond) | (multiple & (stage < _OTHERS)) | (stage == _LAST)
            used = other & ~jnp.any(removable)
            guesses = select(used, guesses.after(start, self.residual(t, start, p), suspects), guesses)
            again = jnp.any(removable) | (other & guesses.remain(suspects) & (effort < _RUNS * newton.EFFORT))
            stage = jnp.where(again, stage, stage + 1)
            stage = jnp.where(over | ~(persist | (stage < _OTHERS)), _OVER, stage)
            reserve = jnp.where(root.found & jnp.all(search.reserve == guess), point.x, search.reserve)
            return _Search(root, stage, search.guarded & ~removable, guesses, reserve, effort)

        blank = newton.first(self, t, guess, p)
        root = Root(blank.point, blank.converged, blank.slow, blank.direct, blank.turns)
        start = _Search(
            root, blank.turns, jnp.ones(len(sides), bool), Guesses.first(len(guess)), guess, blank.effort
        )
        return lax.while_loop(lambda search: search.stage != _OVER, attempt, start).root

    def _is_folded(self, before: Linearised, at: Linearised) -> Array:
        """Return whether the equations are nonlinear, and their Jacobian has turned as at the next root."""
        size = jnp.abs(at.x) + jnp.abs(before.x) + 1e-250
        change = self.unknown * (at.x - before.x)
        near, far = jax.vmap(lambda x: self._slope(at, x, change))(
            jnp.stack([at.x, at.x + self.unknown * (size + 1)])
        )
        leads = jnp.abs(change) / size > jnp.max(jnp.abs(change) / size) / 2
        return jnp.any(near != far) & jnp.any(leads & newton.crossed(change, self.correction(before, -near)))

    def _slope(self, at: Linearised, x: Array, vector: Array) -> Array:
        """Return the Jacobian at x times the vector."""
        return jnp.asarray(jax.jvp(lambda x: self.residual(at.t, x, at.p), (x,), (vector,))[1])

    def _is_singular(self, at: Linearised) -> Array:
        """Return whether Skeel's condition number is above 1e13, whatever the units of the unknowns.

        The units that make it smallest are the Perron vector of |J^-1| |J|, which the power method seeks.
        """
        first, second, third = irregular(3 * self.model.n).reshape(3, -1)

        def balance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            size = state[0]
            moved = jax.vmap(partial(self._slope, at, at.x))(
                self.unknown * size * np.stack([first, 4 * second - 3])
            )
            y = jnp.abs(self.correction(at, jnp.sum(jnp.abs(moved), axis=0) * (4 * third - 3)))
            return size + y, ~jnp.all(y < 1e13 * size), state[2] + 1

        size = jnp.abs(at.x) + 1e-3 * jnp.max(jnp.abs(at.x)) + 1e-12
        start = size, jnp.ones((), bool), jnp.zeros((), int)
        return lax.while_loop(lambda state: state[1] & (state[2] < _BALANCINGS), balance, start)[1]

    def differentiable(self, at: Linearised, t: Array, x: Array, p: Array) -> Array:
        """The root `at` as a function of t, p and the entries of x that are given."""
        return self.project(at, t, jnp.where(self.unknown, at.x, x), p)


def algebraic_equations(model: Model, solver: LinearSolver) -> Equations:
    """The algebraic part of a DAE."""
    return Equations(model, solver, model.mass == 0)
