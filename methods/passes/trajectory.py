"""The states at given times, and their sensitivities."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from odesens.core.jets import Jet
from odesens.core.status import Code, Status
from odesens.integrators.roots import algebraic_equations
from odesens.methods.passes import memory, steady_state
from odesens.methods.passes.forward_pass import Solve, Tangents
from odesens.methods.passes.task import Task, work_of


class Trajectory(NamedTuple):
    """`rows` is shaped (rows, times, states): the user's flat states, then dx/dp_i for each parameter."""

    times: Array
    rows: Array
    status: Status
    work: Array


def trajectory(task: Task, times: Array | None, endless: bool = False) -> Trajectory:
    """At `times`, or else at the start and the end. A "gradient" task gets the sensitivities too."""
    wanted = task.quantity == "gradient"
    model = dataclasses.replace(
        task.model,
        integrand=None,
        endless=endless,
        times=task.model.span if times is None else lambda _: times,
    )
    task = dataclasses.replace(task, model=model)
    memory.require(task, "sensitivities" if wanted else "a solve", rows=1 + wanted * model.m)
    first = jnp.diag(task.scales) if wanted else task.directions[:0]
    if task.steady:
        state, status, work = steady_state.find(task)
        found = Trajectory(jnp.zeros(1), Jet(task.p, first).push(state, ())[:, None], status, work_of(work))
        missed = jnp.zeros(1, bool)
    else:
        found, missed = _integrate(task, first, times)
    rows = (
        jax.vmap(jax.vmap(model.visible))(found.rows)
        / jnp.append(1.0, task.scales[: len(first)])[:, None, None]
    )
    status = found.status.require(jnp.all(jnp.isfinite(rows)), Code.RESULT_NOT_FINITE)
    return found._replace(rows=jnp.where(missed[None, :, None] | ~status.ok, jnp.nan, rows), status=status)


def _integrate(task: Task, first: Array, times: Array | None) -> tuple[Trajectory, Array]:
    solve = Solve(task, Tangents.controlled(task, first))
    run = solve.run()[0]
    rows = jax.vmap(lambda outputs: solve.sampled(run, *outputs))(solve.outputs(run))
    if task.model.endless:
        rows = solve.jet.push(solve.with_rest(run), (rows, run.progress.cursor.y))
    missed = solve.missed(run)
    if times is None:
        start = jnp.asarray(task.model.span(task.p))[0]
        times, missed = (
            jnp.stack([start, solve.final_time(run, run.progress.cursor.y[0], task.p)]),
            jnp.zeros(2, bool),
        )
    if task.model.constraints is not None:
        states = lax.map(lambda point: _onto_constraints(task, *point), (times, rows[0]))
        rows = jnp.concatenate([jnp.where(missed[:, None], rows[0], states)[None], rows[1:]])
    status = solve.status(run, needs_samples=False)
    return Trajectory(times, rows, status, work_of(solve.work(run))), missed


def _onto_constraints(task: Task, t: Array, x: Array) -> Array:
    """Takes out the drift from constraints of index 2, in the directions in which their multipliers act."""
    model, p = task.model, task.p
    assert task.solver is not None and model.constraints is not None
    equations = algebraic_equations(model, task.solver)
    at = equations.linearise(t, x, p)
    impulse = equations.solve(at, model.constraints(t, x, p))
    return x + jnp.where(model.mass, jax.jvp(lambda x: model.rhs(t, x, p), (x,), (impulse,))[1], 0.0)
