"""Steady states, f(x, p) = 0, and their derivatives (Petzold et al. 2006, section 2).

Forward, f_x S = -f_p. Adjoint, f_x^T lambda = -g_x and dJ/dp = g_p + lambda . f_p. The second order is the
tangent of either. All share one factorisation, at the root. `relaxation` has the case of a singular f_x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import select, zeros
from odesens.core.jets import Function, Jet, stack
from odesens.core.results import count
from odesens.core.status import Code, Status, failing
from odesens.integrators.roots import Equations, Root
from odesens.methods.passes.relaxation import Relaxation, Round
from odesens.methods.passes.task import Outcome, Task, work_of

_TRIAL_STEPS = 3000
"""The most steps that are spent on a model which may never rest, once Newton's method has found a root."""


class _Search(NamedTuple):
    root: Root
    from_guess: Array
    """Whether the root, which is the best so far, was reached from the guess."""
    relaxed: Round
    over: Array
    work: Array


def find(task: Task) -> tuple[Function, Status, Array]:
    """The steady state as a twice differentiable function of (nothing, p); the status; and the work.

    Newton's method is tried from the guess. Unless it goes plainly to a root, the model is integrated until
    it rests, and that root is taken unless the guess stands for the other. Without a root, Newton's method is
    tried after each of the ever longer integrations, and from other guesses if they fail. If it finds no
    isolated root, the state is that in which the integrations come to rest.
    """
    model, p, t = task.model, task.p, jnp.zeros(())
    assert task.solver is not None
    equations, guess = Equations(model, task.solver, np.ones(model.n, bool)), model.x0(p)
    relaxation = Relaxation(task, guess)

    def is_plain(root: Root) -> Array:
        """Return whether the way was direct, and no state changed sign or vanished though it was growing."""
        kept = root.point.x * jnp.sign(guess) / jnp.where(guess == 0, 1.0, jnp.abs(guess))
        growing = model.rhs(t, guess, p) * guess > 0
        linear = (root.iterations <= 2) & (model.poles is None)
        return root.found & root.direct & (linear | jnp.all(kept > jnp.where(growing, 1e-6, -1e-6)))

    def attempt(search: _Search) -> _Search:
        relaxed, old = search.relaxed, search.root
        lost = ~relaxed.unfinished & ~relaxed.at_rest
        new = equations.newton(t, jnp.where(lost, guess, relaxed.x), p, persist=lost & ~old.found)
        meant = search.from_guess & _is_meant(old.point.x, new.point.x, guess)
        root = select((relaxed.at_rest & new.found & ~meant) | ~old.found, new, old)
        over = (is_plain(new) & (relaxed.number == 0)) | ~relaxed.unfinished
        most = jnp.where(root.found, _TRIAL_STEPS, jnp.inf)
        relaxed = lax.while_loop(
            lambda r: ~over & r.unfinished & (root.found | (r.number == search.relaxed.number)),
            lambda r: relaxation.advance(r, most),
            relaxed,
        )
        n = new.iterations
        work = search.work + count(rhs=3 * n, jacobians=n, factorisations=n, linear_solves=4 * n)
        return _Search(
            root, search.from_guess | (new.found & (search.relaxed.number == 0)), relaxed, over, work
        )

    blank = zeros(jax.eval_shape(equations.newton, t, guess, p))
    end = lax.while_loop(
        lambda search: ~search.over, attempt, _Search(blank, t > 0, relaxation.first(), t > 0, count())
    )
    isolated, rest = end.root.found, relaxation.rest(end.relaxed)
    multiple = end.root.singular & end.root.converged & ~end.relaxed.at_rest
    code = failing(isolated, Code.OK, failing(multiple, Code.SINGULAR_STEADY_STATE, rest.status.record[0]))
    status = (
        Status.of()
        .require(jnp.all(jnp.isfinite(p)), Code.BAD_PARAMETERS)
        .then(Status.of(code, rest.status.time))
    )
    at = end.root.point

    def state(_: tuple[()], p: Array) -> Array:
        branches = (
            (lambda p: equations.differentiable(at, t, at.x, p)),
            (lambda p: rest.state(model.x0(p), p)),
        )
        return lax.cond(isolated, *branches, p)  # type: ignore[no-any-return]

    return state, status, end.work + rest.work


def _is_meant(root: Array, rest: Array, guess: Array) -> Array:
    """Return whether the guess stands for Newton's root, though the model goes from it to another, `rest`.

    That is so if the root keeps more of the guess's signs, or else if the guess is near it in every entry.
    """
    size = jnp.abs(guess) + jnp.abs(root) + jnp.abs(rest)
    own, other = (jnp.sum(jnp.where(guess < 0, -x, x) < -1e-9 * size) for x in (root, rest))
    off, away = jnp.abs(root - guess), jnp.abs(rest - guess)
    near = jnp.all((off <= jnp.abs(guess) / 3 + 0.15 * away) | (jnp.abs(root - rest) <= 1e-6 * size))
    return jnp.where(own == other, near, own < other)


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
