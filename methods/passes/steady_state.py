"""Steady states, f(x, p) = 0, and their derivatives (Petzold et al. 2006, section 2).

Forward, f_x S = -f_p. Adjoint, f_x^T lambda = -g_x and dJ/dp = g_p + lambda . f_p. The second order is the
tangent of either. All share one factorisation, at the root. `relaxation` has the case of a singular f_x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import when, zeros
from odesens.core.jets import Function, Jet, stack
from odesens.core.results import count
from odesens.core.status import Code, Status, failing
from odesens.integrators.roots import Equations, Root
from odesens.methods.passes.relaxation import Relaxation, Round
from odesens.methods.passes.task import Outcome, Task, work_of


class _Search(NamedTuple):
    root: Root
    relaxed: Round
    over: Array
    work: Array


def find(task: Task) -> tuple[Function, Status, Array]:
    """The steady state as a twice differentiable function of (nothing, p); the status; and the work.

    Newton's method is tried from the guess, and then from the end of ever longer integrations. If it finds no
    isolated root, the state is that in which the integrations come to rest.
    """
    model, p, t = task.model, task.p, jnp.zeros(())
    assert task.solver is not None
    equations, guess = Equations(model, task.solver, np.ones(model.n, bool)), model.x0(p)
    relaxation = Relaxation(task, guess)

    def found(root: Root) -> Array:
        return root.converged & ~root.singular

    def attempt(search: _Search) -> _Search:
        root = equations.newton(t, jnp.where(search.relaxed.status.ok, search.relaxed.x, guess), p)
        n, over = root.iterations, found(root) | ~search.relaxed.unfinished
        work = search.work + count(rhs=2 * n, jacobians=n, factorisations=n, linear_solves=2 * n)
        return _Search(root, when(~over, relaxation.advance, search.relaxed), over, work)

    blank = zeros(jax.eval_shape(equations.newton, t, guess, p))
    end = lax.while_loop(
        lambda search: ~search.over, attempt, _Search(blank, relaxation.first(), t > 0, count())
    )
    isolated, rest = found(end.root), relaxation.rest(end.relaxed)
    multiple = end.root.singular & end.root.converged & ~end.relaxed.at_rest
    code = failing(isolated, Code.OK, failing(multiple, Code.SINGULAR_STEADY_STATE, rest.status.record[0]))
    status = (
        Status.of()
        .require(jnp.all(jnp.isfinite(p)), Code.BAD_PARAMETERS)
        .then(Status.of(code, rest.status.time))
    )
    at = equations.linearise(t, end.root.point.x, p)

    def state(_: tuple[()], p: Array) -> Array:
        branches = (
            (lambda p: equations.differentiable(at, t, at.x, p)),
            (lambda p: rest.state(model.x0(p), p)),
        )
        return lax.cond(isolated, *branches, p)  # type: ignore[no-any-return]

    return state, status, end.work + rest.work + count(jacobians=1, factorisations=1)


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
