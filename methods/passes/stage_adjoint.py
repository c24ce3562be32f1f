"""The adjoint of the stage equation M K = c f(base + A K), by the implicit function theorem at its root.

Given the cotangent K' of the stages, the multipliers nu and the cotangent Y' of `base` solve

    M nu = K' + A^T Y',    Y'_i = c f_x(Y_i)^T nu_i,

and the parameters get c f_p(Y_i)^T nu_i. The second level is the tangent of these equations, with the same
matrix. No integrator is named here: A is its coupling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from odesens.compiler.function import unwritten
from odesens.core.arrays import EPS, put, take
from odesens.core.jets import Jet
from odesens.core.results import count
from odesens.core.timeline import Segment
from odesens.integrators.newton_matrix import Anchor, Built
from odesens.integrators.stages import coupled, mix, over_stages
from odesens.integrators.stepper import Stepper
from odesens.integrators.system import dynamics, on_clock

_ALWAYS_FACTOR = 10
"""Up to this many states, a new factorisation costs less than iterating on an old one."""
_PATIENCE = 6
_MOST_ITERATIONS = 80


class Solver(NamedTuple):
    """What the implicit solves carry from step to step."""

    anchor: Anchor
    built: Built
    renew: Array
    last: Array
    """The last multipliers, which are the next guess."""


class Found(NamedTuple):
    """The multipliers and Y', both shaped (stages, rows, columns)."""

    nu: Array
    base: Array
    solver: Solver | None
    work: Array
    converged: Array


class _Refinement(NamedTuple):
    nu: Array
    base: Array
    solver: Solver
    fresh: Array
    change: Array
    turns: Array
    work: Array
    converged: Array


@dataclass(frozen=True)
class StageAdjoint:
    """One recorded step: its stages' times, their states x with the rows of `jet`, and its c."""

    stepper: Stepper
    jet: Jet
    part: Segment
    times: Array
    x: Array
    c: Array
    exact: bool

    @staticmethod
    def blank(stepper: Stepper, rows: int) -> Solver | None:
        """The solver's state before the first step."""
        if not stepper.integrator.implicit:
            return None
        last = jnp.zeros((len(stepper.integrator.nodes), rows, stepper.model.n))
        return Solver(*stepper.matrix.blank(), jnp.ones((), bool), last)

    def solve(self, k_bar: Array, solver: Solver | None) -> Found:
        """Solves for the cotangent `k_bar`, which is shaped like the results."""
        return self._substitute(k_bar) if solver is None else self._iterate(k_bar, solver)

    def _pull(self, level: int, tau: Array, x: Array, nu: Sequence[Array]) -> Array:
        n, rates = self.stepper.model.n, dynamics(self.stepper.model, self.part, tau)
        return self.c * self.jet.pull_level(level, rates, x, [(a[:, :n], a[:, n:]) for a in nu])[0]  # type: ignore[no-any-return]

    def _padded(self, states: Array) -> Array:
        return jnp.pad(states, [(0, 0)] * (states.ndim - 1) + [(0, self.stepper.model.quadratures)])

    def _substitute(self, k_bar: Array) -> Found:
        stages, coupling = len(k_bar), self.stepper.integrator.coupling

        def stage(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            i = stages - 1 - j
            nu = coupled(coupling.T, i, k_bar, state[1])
            blocks = self.jet.split(nu)
            pulled = [
                self._pull(level, take(self.times, i), take(self.x, i), blocks[: level + 1])
                for level in range(len(blocks))
            ]
            return put(state[0], i, nu), put(state[1], i, self._padded(jnp.concatenate(pulled)))

        nu, base = lax.fori_loop(0, stages, stage, unwritten((k_bar, k_bar)))
        work = count(rhs=stages, sensitivity_rhs=stages * (len(self.jet.levels) - 1))
        return Found(nu, base, None, work, jnp.ones((), bool))

    def _iterate(self, k_bar: Array, solver: Solver) -> Found:
        """Refines each level on a factorisation that is kept while c stays the same and it converges fast."""
        model, p = self.stepper.model, self.jet.p
        t, rate = on_clock(model, self.part, self.times[len(self.times) // 2], p)
        here = Anchor(t, self.x[len(self.times) // 2, 0], rate, self.part.modes, self.c)
        small = model.n <= _ALWAYS_FACTOR
        fresh = (
            jnp.ones((), bool)
            if small
            else solver.renew | (self.c != solver.anchor.c) | (rate != solver.anchor.rate)
        )
        anchor, built, work = self.stepper.matrix.update(solver.anchor, solver.built, here, fresh)
        solver = Solver(anchor, built, jnp.zeros((), bool), solver.last)

        lower: list[Array] = []
        bases, converged = [], jnp.ones((), bool)
        for level, rows in enumerate(self.jet.levels):
            end = self._refine(level, lower, k_bar[:, rows], solver, here, fresh, small)
            solver, fresh, converged = end.solver, end.fresh, converged & end.converged
            solves = end.turns * self.stepper.matrix.solves * (rows.stop - rows.start)
            evaluations = {"sensitivity_rhs" if level else "rhs": (end.turns + 1) * len(k_bar)}
            work += end.work + count(linear_solves=solves, **evaluations)
            lower.append(jnp.concatenate([end.nu, k_bar[:, rows, model.n :]], axis=2))
            bases.append(end.base)
        nu = jnp.concatenate(lower, axis=1)
        solver = solver._replace(last=nu[..., : model.n])
        return Found(nu, self._padded(jnp.concatenate(bases, axis=1)), solver, work, converged)

    def _refine(
        self,
        level: int,
        lower: list[Array],
        k_bar: Array,
        solver: Solver,
        here: Anchor,
        fresh: Array,
        small: bool,
    ) -> _Refinement:
        stepper, n = self.stepper, self.stepper.model.n
        coupling, tolerances = stepper.integrator.coupling, stepper.tolerances
        assert stepper.solver is not None
        exact_if_fresh = len(coupling) == 1 and stepper.solver.direct
        tolerance = 20 * EPS if self.exact else jnp.maximum(0.01 * tolerances.rtol, 20 * EPS)
        # A cotangent matters in proportion to the state that it multiplies.
        weights = jnp.abs(here.x) + tolerances.typical()

        def pull(nu: Array) -> Array:
            own = jnp.concatenate([nu, k_bar[..., n:]], axis=2)
            return over_stages(  # type: ignore[no-any-return]
                lambda tau, x, nu: self._pull(level, tau, x, nu), self.times, self.x, [*lower, own]
            )

        def residual(nu: Array, base: Array) -> Array:
            return k_bar[..., :n] + mix(coupling.T, base) - stepper.model.mass[None, None] * nu  # type: ignore[no-any-return]

        def norm(a: Array) -> Array:
            return jnp.sum((a * weights[None, None]) ** 2, axis=(0, 2))

        def improve(state: _Refinement) -> _Refinement:
            solver, work, renew = state.solver, state.work, ~state.fresh & (state.turns >= _PATIENCE)
            if not small:
                anchor, built, more = stepper.matrix.update(solver.anchor, solver.built, here, renew)
                solver, work = (
                    Solver(anchor, built, solver.renew | (state.turns >= _PATIENCE - 2), solver.last),
                    work + more,
                )
            step = stepper.matrix.solve(solver.built, residual(state.nu, state.base), True, True)
            nu, fresh = state.nu + step, state.fresh | renew
            base = pull(nu)
            size = norm(nu) + 1e-300
            change, left = jnp.max(norm(step) / size), jnp.max(norm(residual(nu, base)) / size)
            # All are squares. What is left to correct is about the last change times the rate.
            rate = jnp.where(state.turns > 0, change / state.change, 1.0)
            converged = (left <= tolerance**2) | (change * jnp.minimum(rate, 1.0) <= tolerance**2)
            converged |= fresh & (exact_if_fresh | ((state.turns > 0) & (rate > 0.5) & (change < 1e-20)))
            return _Refinement(
                nu, base, solver, fresh, change, state.turns + 1, work, converged | ~jnp.isfinite(change)
            )

        # From zero, a solve with the step's own matrix is as accurate as the result is small.
        guess = solver.last[:, self.jet.levels[level]]
        guess = (
            jnp.zeros_like(guess)
            if small and exact_if_fresh
            else jnp.where(fresh & exact_if_fresh, 0.0, guess)
        )
        first = _Refinement(
            guess, pull(guess), solver, fresh, jnp.ones(()), jnp.zeros((), int), count(), jnp.zeros((), bool)
        )
        if small and exact_if_fresh:
            return improve(first)._replace(converged=jnp.ones((), bool))
        return lax.while_loop(
            lambda state: ~state.converged & (state.turns < _MOST_ITERATIONS), improve, first
        )
