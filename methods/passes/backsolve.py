"""The backward pass that keeps no record: it integrates the states backward, beside their adjoints."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import take, when
from odesens.core.jets import Jet
from odesens.core.linear.protocol import Field, LinearSolver
from odesens.core.model.model import Model
from odesens.core.reads import Columns
from odesens.core.status import Code, Signs, Status, failing, first_failure
from odesens.integrators.cursor import Cursor
from odesens.integrators.newton_matrix import Built
from odesens.integrators.system import Forward, on_clock
from odesens.methods.passes import adjoints
from odesens.methods.passes.adjoints import Curvature, Duals
from odesens.methods.passes.costate import Costate, Point, Sizes
from odesens.methods.passes.forward_pass import Solve, Tangents
from odesens.methods.passes.task import Outcome, Task, work_of

_ASTRAY = 10.0
"""How many times its largest forward value a state may reach before the pass is given up."""


class _Pair(LinearSolver):
    """For the states, whose Jacobian in reversed time is -J, and the adjoints, whose Jacobian is J^T.

    The adjoints' dependence on the states is left out, which costs Newton's method one iteration at most.
    """

    inner: LinearSolver

    def jacobian(self, field: Field, t: Array, x: Array) -> Any:
        return self.inner.jacobian(field, t, x[: len(x) // 2])

    def factor(self, field: Field, jacobian: Any, mass: Array, scale: Array) -> Any:
        n = len(mass) // 2
        return tuple(self.inner.factor(field, jacobian, mass[:n], one) for one in (-scale[:n], scale[n:]))

    def solve(self, field: Field, factors: Any, b: Array) -> Array:
        x, adjoint = jnp.split(b, 2, axis=1)
        solved = (
            self.inner.solve_transposed(field, factors[0], x),
            self.inner.solve(field, factors[1], adjoint),
        )
        return jnp.concatenate(solved, axis=1)

    def solve_transposed(self, field: Field, factors: Any, b: Array) -> Array:
        x, adjoint = jnp.split(b, 2, axis=1)
        solved = (
            self.inner.solve(field, factors[0], x),
            self.inner.solve_transposed(field, factors[1], adjoint),
        )
        return jnp.concatenate(solved, axis=1)


@dataclass(frozen=True)
class _Both:
    """`Forward` in reverse and `Costate` as one system. Each row is a state, its adjoint and its totals."""

    model: Model
    forward: Forward
    costate: Costate
    transposed: ClassVar[bool] = True

    @property
    def jet(self) -> Jet:
        return self.costate.jet

    @property
    def tested(self) -> np.ndarray:
        return self.costate.tested

    def at(self, tau: Array) -> Array:
        return -tau

    def rates(self, level: int, point: Array, blocks: Sequence[Array]) -> tuple[Array, Array]:
        states, duals = zip(*(jnp.split(block, 2, axis=1) for block in blocks[: level + 1]), strict=True)
        adjoint, totals = self.costate.rates(level, Point(point, jnp.concatenate(states), None), duals)
        return jnp.concatenate([-self.forward.rates(level, point, states)[0], adjoint], axis=1), totals

    def anchor(self, point: Array, x: Array) -> tuple[Array, Array, Array, Array | None]:
        return self.forward.anchor(point, x)

    def tolerance(self, size: Array) -> Array:
        n, quadratures = self.forward.model.n, self.forward.model.quadratures
        states = self.forward.tolerance(jnp.pad(size[:, :n], ((0, 0), (0, quadratures))))[:, :n]
        return jnp.concatenate([states, self.costate.tolerance(size[:, n:])], axis=1)


class _Position(NamedTuple):
    cursor: Cursor
    built: Built | None
    segment: Array
    samples: Array
    drift: Array
    """The largest distance so far from the forward solution, over its size."""


def differentiate(task: Task) -> Outcome:
    """The gradient and the products, for a smooth ODE.

    At each sample and at the start, the forward pass's state is known. There the backward one must have kept
    half the digits that rtol asks for, and is then replaced by it.
    """
    model, n, solve = task.model, task.model.n, Solve(task, Tangents.controlled(task, task.directions))
    run, jet = solve.run()[0], Jet(solve.jet.p, solve.jet.first)
    duals = Duals(Curvature.ADJOINT, jet, jet.size, None, task.scales)
    turn, last, times = adjoints.turn_of(solve, duals, run), run.progress.cursor, solve.timeline.samples
    sizes = Sizes.estimate(model, task.tolerances, jet.p, jnp.stack([solve.y0[0], last.y[0]]), turn)
    peak = jnp.maximum(last.peak, jnp.abs(last.y))[:, :n]
    peak = jnp.maximum(peak, jnp.maximum(peak[0], task.tolerances.typical())[None])
    tested = np.full((jet.size, 2), task.control == "derivative")
    tested[0, 0] = True

    doubled, own = dataclasses.replace(model, mass=np.ones(2 * n)), solve.forward.stepper
    solver = None if own.solver is None else _Pair(own.solver)
    stepper = dataclasses.replace(
        own, model=doubled, integrator=own.integrator.without_dense_output(), solver=solver
    )

    def failing_if(cursor: Cursor, wrong: Array) -> Cursor:
        return cursor._replace(code=first_failure(failing(jnp.any(wrong), Code.DIVERGED), cursor.code))

    def reset(position: _Position, known: Array) -> _Position:
        cursor = position.cursor
        drift = jnp.max(jnp.abs(cursor.y[:, :n] - known[:, :n]) / peak * tested[:, :1])
        cursor = failing_if(cursor, (drift > jnp.sqrt(task.rtol)) & (cursor.code == 0))
        return position._replace(
            cursor=cursor._replace(y=cursor.y.at[:, :n].set(known[:, :n])),
            drift=jnp.maximum(position.drift, drift),
        )

    def stretch(position: _Position) -> _Position:
        """Back to the next sample or knot."""
        part, index = solve.forward.segment(position.segment), position.samples - 1
        sample = jnp.where(index >= 0, take(times, index), -jnp.inf) if len(times) else -jnp.inf
        end, sampled = -jnp.maximum(sample, part.start), sample >= part.start
        costate = Costate(
            model, duals, part, _unrecorded, sizes, task.rtol, tested, Columns(np.ones(len(jet.p), bool))
        )
        system = _Both(doubled, Forward(model, jet, tested, task.tolerances, part), costate)

        def under_way(cursor: Cursor) -> Array:
            return (cursor.remaining(end) > 0) & (cursor.code == 0)

        def step(loop: tuple[Cursor, Built | None]) -> tuple[Cursor, Built | None]:
            cursor, built, _ = stepper.attempt(system, *loop, end)
            return failing_if(cursor, jnp.abs(cursor.y[0, :n]) > _ASTRAY * peak[0]), built

        def absorb(position: _Position) -> _Position:
            position = reset(position, take(run.samples, index))
            y = position.cursor.y.at[:, n : 2 * n].add(take(turn.samples, index)[:, :n])
            return position._replace(cursor=position.cursor._replace(y=y), samples=index)

        cursor = when(
            under_way(position.cursor), lambda cursor: stepper.start(system, cursor, end)[0], position.cursor
        )
        cursor, built = lax.while_loop(lambda loop: under_way(loop[0]), step, (cursor, position.built))
        segment = position.segment - (~sampled & (cursor.code == 0))
        position = position._replace(cursor=cursor, built=built, segment=segment)
        return when(sampled, absorb, position) if len(times) else position

    y = jnp.concatenate([last.y[:, :n], turn.last[:, :n], turn.totals], axis=1)
    first = _Position(
        *stepper.begin(-last.t, y), run.progress.part.number, run.progress.samples, jnp.zeros(())
    )
    end = lax.while_loop(
        lambda at: (at.segment >= 0) & (at.cursor.code == 0) & turn.status.ok, stretch, first
    )
    end = reset(end, solve.y0)
    cursor = end.cursor
    time = on_clock(model, solve.forward.segment(jnp.maximum(end.segment, 0)), -cursor.t, jet.p)[0]
    y_bar = jnp.concatenate([cursor.y[:, n : 2 * n], turn.last[:, n:]], axis=1)
    status = turn.status.then(Status.of(cursor.code, time, backward=True))
    status = status.noting(Signs(amplification=end.drift / task.rtol))
    found = adjoints.through_start(solve, y_bar, cursor.y[:, 2 * n :])
    return Outcome(
        turn.value, found[0], found[1:] if jet.size > 1 else None, status, work_of(turn.work, cursor.work)
    )


def _unrecorded(tau: Array) -> Any:
    raise AssertionError("the states come from the backward pass itself")
