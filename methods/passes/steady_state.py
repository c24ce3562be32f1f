"""Steady states, f(x, p) = 0, and their derivatives (Petzold et al. 2006, section 2).

Forward, f_x S = -f_p. Adjoint, f_x^T lambda = -g_x and dJ/dp = g_p + lambda . f_p. The second order is the
tangent of either. All share one factorisation, at the root.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import when, zeros
from odesens.core.jets import Function, Jet, stack
from odesens.core.results import count
from odesens.core.status import Code, Status, failing
from odesens.integrators.bdf import BDF
from odesens.integrators.roots import Equations, Root
from odesens.methods.passes.forward_pass import Solve, Tangents
from odesens.methods.passes.task import Outcome, Task, work_of

_FIRST_SPAN, _GROWTH, _LAST_SPAN = 1e-2, 100.0, 1e14


class _Search(NamedTuple):
    root: Root
    x: Array
    span: Array
    settled: Array
    """Whether the last integration left the state where it was."""
    status: Status
    work: Array


def find(task: Task) -> tuple[Function, Status, Array]:
    """The steady state as a twice differentiable function of (nothing, p); the status; and the work.

    Newton's method is tried from the guess, and then from the end of ever longer integrations.
    """
    model, p, t = task.model, task.p, jnp.zeros(())
    assert task.solver is not None
    equations = Equations(model, task.solver, np.ones(model.n, bool))

    def integrate(search: _Search) -> _Search:
        relaxing = dataclasses.replace(
            model,
            rhs=lambda _, x, p: model.rhs(t, x, p),
            x0=lambda _: search.x,
            span=lambda _: jnp.stack([t, search.span]),
        )
        loose = task.tolerances._replace(rtol=jnp.maximum(task.rtol, 1e-6))
        transient = task.at(p, "value", model=relaxing, integrator=BDF(), tolerances=loose)
        solve = Solve(transient, Tangents.controlled(transient, transient.directions))
        run = solve.run()[0]
        x = run.progress.cursor.y[0]
        settled = (
            jnp.max(jnp.abs(x - search.x))
            <= 1e-4 * (jnp.max(jnp.abs(x)) + jnp.max(jnp.abs(model.x0(p)))) + 1e-9
        )
        work = search.work + run.progress.cursor.work
        return _Search(search.root, x, search.span * _GROWTH, settled, solve.status(run), work)

    def attempt(search: _Search) -> _Search:
        root = equations.newton(t, search.x, p)
        n = root.iterations
        search = search._replace(
            root=root, work=search.work + count(rhs=2 * n, jacobians=n, factorisations=n, linear_solves=2 * n)
        )
        return when(~found(root), integrate, search)

    def found(root: Root) -> Array:
        return root.converged & ~root.singular

    def unfinished(search: _Search) -> Array:
        at_rest = search.settled & search.root.singular & (search.span > 1e6)
        return ~found(search.root) & ~at_rest & search.status.ok & (search.span <= _LAST_SPAN)  # type: ignore[no-any-return]

    guess = model.x0(p)
    blank = zeros(jax.eval_shape(equations.newton, t, guess, p))
    end = lax.while_loop(
        unfinished, attempt, _Search(blank, guess, t + _FIRST_SPAN, t > 0, Status.of(), count())
    )
    singular = end.root.singular & (end.settled | end.root.converged)
    code = failing(
        found(end.root), Code.OK, failing(singular, Code.SINGULAR_STEADY_STATE, Code.NO_STEADY_STATE)
    )
    status = (
        Status.of()
        .require(jnp.all(jnp.isfinite(p)), Code.BAD_PARAMETERS)
        .then(Status.of(code, end.status.time))
    )
    at = equations.linearise(t, end.root.point.x, p)
    return (
        lambda _, p: equations.differentiable(at, t, at.x, p),
        status,
        end.work + count(jacobians=1, factorisations=1),
    )


def derivatives(task: Task, jet: Jet, adjoint: bool = False) -> Outcome:
    """The gradient and products by the adjoint; or else, as `gradient`, the derivatives along `jet`."""
    state, status, work = find(task)

    def objective(_: tuple[()], p: Array) -> Array:
        return task.model.pointwise(jnp.zeros((0, task.model.n)), jnp.zeros(()), state((), p), p)

    if not adjoint:
        found = jet.push(objective, ())
        return Outcome(found[0], found[1:] if len(found) > 1 else None, None, status, work_of(work))
    totals = stack(
        [jet.pull_level(level, objective, (), [jnp.ones(1)])[1] for level in range(len(jet.levels))]
    )
    return Outcome(
        objective((), task.p), totals[0], totals[1:] if len(totals) > 1 else None, status, work_of(work)
    )
