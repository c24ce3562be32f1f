"""Attempts steps under error control, for any system and any integrator, forward or backward."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import EPS, select, when, zeros
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model
from odesens.core.results import count
from odesens.core.status import Code, failing, first_failure
from odesens.integrators.control import Control
from odesens.integrators.cursor import Cursor
from odesens.integrators.guard import Guard, Objection, Reading
from odesens.integrators.newton_matrix import Built, NewtonMatrix
from odesens.integrators.protocol import Integrator, Verdict
from odesens.integrators.stages import Corrector, ExplicitStages, ImplicitStages, all_rates
from odesens.integrators.system import System, Tolerances

_MOST_FAILURES = 60
_AT_REST = 0.01
"""The longest step, as a share of the span, until the state first moves. Error control sees nothing before
that, and would soon step over whatever is to set it in motion."""


class Attempt(NamedTuple):
    """One attempted step, from the cursor before it."""

    accepted: Array
    lands: Array
    h: Array
    mode: Any
    dense: Array
    stages: Array


class Prescribed(NamedTuple):
    """A step of a frozen mesh."""

    h: Array
    mode: Any
    lands: Array


@dataclass(frozen=True)
class Stepper:
    """An integrator with its linear solver and tolerances, on a span of length `span`."""

    model: Model
    integrator: Integrator
    solver: LinearSolver | None
    tolerances: Tolerances
    p: Array
    span: Array
    for_derivative: bool
    guard: Guard | None = None

    @cached_property
    def matrix(self) -> NewtonMatrix:
        """The Newton matrix of an implicit integrator."""
        assert self.solver is not None
        return NewtonMatrix(self.model, self.solver, self.integrator.coupling, self.p)

    @cached_property
    def control(self) -> Control:
        """The error test and the choice of steps."""
        dear = self.solver is not None and not self.solver.fusable
        hold = 1.0 if not self.integrator.implicit else 1.5 if dear else 1.2
        return Control(self.model, self.integrator, self.tolerances.rtol, self.for_derivative, hold)

    @property
    def _fixed_steps(self) -> Array | None:
        return self.integrator.fixed_steps(self.tolerances.rtol)

    def begin(self, t: Array, y: Array) -> tuple[Cursor, Built | None]:
        """A cursor that has yet to be started, and storage for the Newton matrix."""
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        corrector = built = None
        if self.integrator.implicit:
            anchor, built = self.matrix.blank()
            corrector = Corrector(anchor, none, jnp.ones(()), jnp.ones((), bool))
        history, mode = self.integrator.start(y.ravel(), y.ravel()), self.integrator.first_mode()
        return Cursor(
            t,
            zero,
            zero,
            zero,
            zero,
            none > 0,
            y,
            jnp.abs(y),
            history,
            mode,
            none,
            corrector,
            count(odes=y.size),
            none,
            None if self.guard is None else zeros(jax.eval_shape(self.guard.read, t, y[0])),
            none > 0,
        ), built

    def start(self, system: System, cursor: Cursor, end: Array) -> tuple[Cursor, Array]:
        """Starts from `cursor.y`, with no memory of the steps before. Also returns y'."""
        y, model = cursor.y, self.model
        slope = all_rates(system, system.at(cursor.t), y[:, : model.n])
        code = failing(~jnp.all(jnp.isfinite(slope)), Code.NOT_FINITE)
        if model.is_dae:
            slope = jnp.where(self.model.algebraic(y.shape[1]), 0.0, slope)
        if (steps := self._fixed_steps) is None:

            def guess(_: Array) -> Array:
                """It is cheap to get wrong: the step's error estimate corrects it by up to a thousandfold."""
                weights = 1 / system.tolerance(jnp.abs(y))
                size, speed = (jnp.max(self.control.norms(system, (a * weights)[None])) for a in (y, slope))
                return jnp.minimum(1e-4 * self.span, (1 + 1e-3 * size) / (speed + 1e-300))

            known = 2 * cursor.first_h if self.integrator.multistep else cursor.h
            h = when(~(known > 0), guess, known)
            if (
                model.has_onsets
            ):  # A backward pass cannot tell apart steps that are shorter than t's last digit.
                h = jnp.maximum(h, 64 * EPS * jnp.abs(cursor.t))
        else:
            remaining = cursor.remaining(end)
            rate = jnp.maximum(steps / self.span, 1 / self.tolerances.longest_step)
            h = remaining / (self.tolerances.refinement * jnp.ceil(remaining * rate * (1 - 1e-12)))
        corrector = cursor.corrector and cursor.corrector._replace(contraction=jnp.ones(()))
        return cursor._replace(
            elapsed=jnp.zeros(()),
            h=h,
            resting=self._at_rest(system, y, slope) & (steps is None and not system.transposed),
            history=self.integrator.start(y.ravel(), slope.ravel()),
            mode=self.integrator.first_mode(),
            failures=jnp.zeros((), int),
            corrector=corrector,
            work=cursor.work + count(rhs=1, sensitivity_rhs=len(system.jet.levels) - 1),
            code=first_failure(cursor.code, code),
            reading=self._read(system, cursor.t, y)[0],
        ), slope

    def attempt(
        self,
        system: System,
        cursor: Cursor,
        built: Built | None,
        end: Array,
        longest: Array | float = np.inf,
        prescribed: Prescribed | None = None,
    ) -> tuple[Cursor, Built | None, Attempt]:
        """Tries one step toward `end`. If it is rejected, the cursor stays, with a shorter step to try."""
        integrator, y = self.integrator, cursor.y
        if prescribed is None:
            longest = jnp.where(cursor.resting, jnp.minimum(_AT_REST * self.span, longest), longest)
            longest = jnp.minimum(longest, self.tolerances.longest_step)
            lands = jnp.minimum(1.01 * cursor.h, (1 + 1e-9) * longest) >= cursor.remaining(end)
            h, mode = jnp.where(lands, cursor.remaining(end), jnp.minimum(cursor.h, longest)), cursor.mode
        else:
            h, mode, lands = prescribed
        stages = self._stages(system, cursor, built, h, exact=prescribed is not None)
        step = integrator.step(stages, h, cursor.history, mode)
        dense = step.dense.reshape(-1, *y.shape)
        finite = jnp.all(jnp.isfinite(dense[0]))
        accepted = finite & stages.converged
        corrector, stale = cursor.corrector, jnp.zeros((), bool)
        if isinstance(stages, ImplicitStages):
            corrector, built = stages.corrector, stages.built
            stale = ~stages.converged & (corrector.age > 0)
        reading, objection = cursor.reading, Objection(jnp.zeros((), int), jnp.zeros((), bool))
        if self.guard is not None and prescribed is None:
            reading, objection = self._examine(system, cursor, built, h, dense[0], accepted)
            accepted &= objection.code == 0

        if prescribed is None and self._fixed_steps is None:
            accepted, next_h, next_mode = self.control.judge(
                system, cursor, h, step.errors, dense[0], accepted
            )
            next_h = jnp.where(stale, h, next_h)
            shortest = 4 * EPS * jnp.minimum(jnp.abs(cursor.t), cursor.elapsed)
            stuck = ((next_h <= shortest) & ~(accepted & lands)) | (cursor.failures >= _MOST_FAILURES)
            cause = failing(finite, Code.STEP_UNDERFLOW, Code.NOT_FINITE)
        else:
            verdict = Verdict(
                jnp.zeros(()), jnp.zeros(len(step.errors) or 1), accepted, stale, cursor.failures, 1.0
            )
            next_h, next_mode, stuck = cursor.h, integrator.adapt(h, mode, verdict)[1], ~accepted & ~stale
            cause = failing(finite, Code.NO_CONVERGENCE, Code.NOT_FINITE)
        cause = first_failure(objection.code, cause)

        if corrector is not None:
            renew = (corrector.renew & (accepted | (corrector.age > 0))) | ~stages.converged
            renew |= objection.code > 0
            corrector = corrector._replace(age=corrector.age + accepted, renew=renew)
        work = cursor.work + stages.work + count(steps=accepted, rejected=~accepted)
        spent = (work[0] + work[1] >= self.tolerances.max_steps) & ~(accepted & lands)
        total = cursor.t_low + h
        t = cursor.t + total
        moved = jnp.where(lands, end, t), jnp.where(lands, 0.0, total - (t - cursor.t)), cursor.elapsed + h

        def still_resting(_: Array) -> Array:
            return self._at_rest(system, y, (dense[0] - y) / h)

        peak = jnp.maximum(cursor.peak, jnp.abs(y))
        resting = when(cursor.resting & accepted, still_resting, cursor.resting)
        y_after, history, reading = when(
            accepted, lambda _: (dense[0], step.history, reading), (y, cursor.history, cursor.reading)
        )
        after = Cursor(
            *select(accepted, moved, (cursor.t, cursor.t_low, cursor.elapsed)),
            h=next_h,
            first_h=jnp.where(accepted & (cursor.elapsed == 0) & (h >= cursor.h), h, cursor.first_h),
            resting=resting,
            y=y_after,
            peak=peak,
            history=history,
            mode=next_mode,
            failures=jnp.where(accepted, 0, cursor.failures + ~stale),
            corrector=corrector,
            work=work,
            code=failing(stuck, cause, failing(spent, Code.MAX_STEPS)),
            reading=reading,
            is_abrupt=cursor.is_abrupt | (accepted & objection.abrupt),
        )
        return after, built, Attempt(accepted, accepted & lands, h, mode, dense, stages.values)

    def _read(self, system: System, tau: Array, y: Array) -> tuple[Reading | None, Array | None]:
        """Return the guard's reading where the pass has reached y, and the modes of the switches there."""
        if self.guard is None:
            return None, None
        t, x, _, modes = system.anchor(system.at(tau), y[0, : self.model.n])
        return self.guard.read(t, x), modes

    def _examine(
        self, system: System, cursor: Cursor, built: Built | None, h: Array, new: Array, solved: Array
    ) -> tuple[Reading, Objection]:
        """Return the guard's reading after a step, and its objection. A fixed step fails only at a pole."""
        guard, (reading, modes) = self.guard, self._read(system, cursor.t + (cursor.t_low + h), new)
        assert guard is not None and reading is not None and cursor.reading is not None
        code, abrupt = guard.examine(cursor.reading, reading, modes, solved)
        if self._fixed_steps is not None:
            code = failing(code == Code.POLE.value, Code.POLE)
        if self.model.has_branches and built is not None and not system.transposed:
            solve = partial(self.matrix.solve_real, built)
            jumps = solved & guard.changes_branch(cursor.reading, reading, modes, solve)
            code = first_failure(code, failing(jumps, Code.BRANCH_POINT))
        return reading, Objection(code, abrupt)

    def _at_rest(self, system: System, y: Array, slope: Array) -> Array:
        """Whether the longest step at rest would leave the state within its tolerance."""
        moves = jnp.abs(slope) * (_AT_REST * self.span) > system.tolerance(jnp.abs(y))
        return ~jnp.any(moves[0, : self.model.n])

    def _stages(
        self, system: System, cursor: Cursor, built: Built | None, h: Array, exact: bool
    ) -> ExplicitStages | ImplicitStages:
        times = cursor.t + (cursor.t_low + h * self.integrator.nodes)
        if cursor.corrector is None or built is None:
            return ExplicitStages(system, self.integrator, times)
        weights = self.control.strictness(cursor) / system.tolerance(jnp.abs(cursor.y))
        return ImplicitStages(
            system,
            self.integrator,
            times,
            self.matrix,
            cursor.corrector,
            built,
            weights,
            self.tolerances.rtol,
            exact,
        )
