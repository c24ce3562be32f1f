"""Runs Newton's method from one starting point, damped so that it keeps to its branch.

A step is halved until it crosses no pole, does not run far past a root, and makes the next correction shrink
(Deuflhard's monotonicity test), both at its end and at a point on the way. Each unknown is measured against
its own size, so that the units of the others do not matter.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, irregular, zeros
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model

EFFORT = 1200
"""A run's allowance. A damped step costs 20, and a full one 1: an exponential takes up to 709 of them."""
_SHARES = np.array([[0.382], [1.0]])
_LEAST = np.array([[0.15], [-0.5]])
"""At these shares of a step, the next correction must be at least this multiple of the present one."""


class Solvable(Protocol):
    """What the iteration needs of `roots.Equations`."""

    @property
    def model(self) -> Model: ...
    @property
    def solver(self) -> LinearSolver: ...
    @property
    def unknown(self) -> np.ndarray: ...
    def residual(self, t: Array, x: Array, p: Array) -> Array: ...
    def linearise(self, t: Array, x: Array, p: Array) -> Any: ...
    def poles(self, t: Array, x: Array, p: Array) -> Array: ...


class Iterate(NamedTuple):
    """The state of the iteration. `point` is where the last step began, with the factors there."""

    point: Any
    x: Array
    peak: Array
    residual: Array
    step: Array
    size: Array
    converged: Array
    stuck: Array
    slow: Array
    """Whether it closes in only linearly, as on a multiple root."""
    direct: Array
    """Whether each step has contracted strongly, or gone the way of x' = rhs where J's diagonal dominates."""
    turns: Array
    effort: Array


def first(equations: Solvable, t: Array, x: Array, p: Array) -> Iterate:
    """Return the state before any step from x."""
    blank = zeros(jax.eval_shape(equations.linearise, t, x, p))
    no, zero, inf = jnp.zeros((), bool), jnp.zeros((), int), jnp.full((), jnp.inf)
    return Iterate(blank, x, jnp.abs(x), x * jnp.nan, 0 * x, inf, no, no, no, ~no, zero, zero)


def run(equations: Solvable, start: Iterate, t: Array, p: Array, guarded: Array, coarse: Array) -> Iterate:
    """Iterate to the end, crossing no `guarded` pole. If `coarse`, small unknowns have no say in damping."""
    n, field = len(start.x), equations.model.field(p)
    weights = equations.unknown * irregular(n) * np.stack([(-1.0) ** np.arange(n), np.ones(n)])

    def residual(x: Array) -> Array:
        return equations.residual(t, x, p)

    def poles(rows: Array) -> Array:
        return jax.vmap(lambda x: jnp.where(guarded, equations.poles(t, x, p), 0.0))(rows)

    def corrections(at: Any, rows: Array) -> Array:
        return jnp.where(equations.unknown[None], equations.solver.solve(field, at.factors, rows), 0.0)

    def iterate(state: Iterate) -> Iterate:
        x, peak = state.x, jnp.maximum(state.peak, jnp.abs(state.x))
        at, probes = equations.linearise(t, x, p), jnp.concatenate([x[None] * weights, state.step[None]])
        f, slopes = jax.vmap(lambda v: jax.jvp(residual, (x,), (v,)), out_axes=(None, 0))(probes)
        terms = jnp.abs(slopes[0]) + jnp.abs(slopes[1])
        # Rounding the equations' terms moves the root by about EPS times the spread.
        step, spread = corrections(at, jnp.stack([f, terms * (4 * irregular(n, 1) - 3)]))
        floor = 1e-4 * jnp.max(jnp.abs(x)) + 1e-6 * jnp.max(start.peak) + 1e-12
        scale = jnp.abs(x) + jnp.fmin(1e-3 * jnp.abs(spread), floor) + 1e-20 * peak + 1e-250
        size, rough = jnp.max(jnp.abs(step) / scale), jnp.max(jnp.abs(step) / (jnp.abs(x) + floor))
        singular = ~jnp.isfinite(rough) | ~jnp.all(jnp.abs(spread) < 1e15 * (jnp.abs(x) + floor))
        # A short full step that left the Jacobian as it was has reached the root: the rest is rounding error.
        affine = jnp.all(
            jnp.abs(slopes[2] + state.residual) <= 1e-6 * jnp.abs(state.residual) + 1e-13 * terms
        )
        brief = (rough < 1e-7) & jnp.all(jnp.abs(state.step) < 1e-7 * (jnp.abs(x) + floor))
        noise = (brief & affine) | ((size < 1e-7) & (size > 0.9 * state.size))
        # Beside a pole the step is short too, but there it changes a divisor by much.
        here, there = poles(jnp.stack([x, x + step]))
        steep = jnp.any(jnp.abs(there - here) > 1e-3 * jnp.abs(here))
        short = (size <= 1e-10) & jnp.all(jnp.abs(step) <= 1e-7 * peak)
        converged = (short | noise) & ~singular & ~steep

        length = jnp.where(coarse, rough, size)
        reach = jnp.where(coarse | (x == 0), jnp.abs(x) + floor, scale) + jnp.abs(step)
        move = jnp.abs(step) / reach
        least = jnp.where((move > jnp.max(move) / 2)[None] & ~coarse, _LEAST * move[None], -jnp.inf)

        def shorten(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            share = search[0] / 2
            points = x[None] + share * _SHARES * step[None]
            after = corrections(at, jax.vmap(residual)(points)) / reach[None]
            left = jnp.linalg.norm(after, axis=1) / jnp.linalg.norm(move)
            passed = jnp.any(after * jnp.sign(step)[None] < least) | jnp.any(
                crossed(here[None], poles(points))
            )
            return share, passed | ~jnp.all(left <= 1 - share * _SHARES[:, 0] / 4), left[1]

        def too_long(search: tuple[Array, Array, Array]) -> Array:
            return search[1] & ((search[0] > 0.5**25) | (search[0] * length > 1e-6))

        room = jnp.min(jnp.where(crossed(here, there), 0.99 * here / (here - there), 1.0), initial=1.0)
        large = ((length > 1e-6) | (room < 1)) & ~converged & ~singular
        share, stuck, left = lax.while_loop(too_long, shorten, (2 * room, large, jnp.zeros(())))
        share, stuck = jnp.minimum(share, 1.0), stuck | singular
        along = jnp.all(step * f >= 0) & jnp.all(slopes[:2] * probes[:2] <= 0)
        slow = (size > 0.3 * state.size) & (size < 0.9 * state.size) & (size < 1e-5) & ~affine
        return Iterate(
            at,
            jnp.where(stuck, x, x + share * step),
            peak,
            f,
            share * step,
            size,
            converged,
            stuck,
            jnp.where(size > 100 * EPS, slow, state.slow),
            state.direct & (along | ((share == 1) & (left <= 0.2))),
            state.turns + 1,
            state.effort + jnp.where(share < 1, 20, jnp.where(large, 1, 5)),
        )

    return lax.while_loop(lambda s: ~s.converged & ~s.stuck & (s.effort < EFFORT), iterate, start)


def crossed(before: Array, after: Array) -> Array:
    """Return which entries have changed sign."""
    return jnp.sign(before) * jnp.sign(after) < 0
