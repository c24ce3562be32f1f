"""Derivatives from one forward pass: first- and second-order sensitivities, carried with the states."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.jets import Jet
from odesens.methods.passes import memory, steady_state
from odesens.methods.passes.forward_pass import Solve, Tangents
from odesens.methods.passes.task import Outcome, Task, work_of


def evaluate(task: Task) -> Outcome:
    """The functional alone."""
    if task.steady:
        return steady_state.derivatives(task, Jet.of(task.p))
    memory.require(task, "a solve", rows=1)
    solve = Solve(task, Tangents.controlled(task, task.directions[:0]))
    run, mesh = solve.run()
    return Outcome(solve.value(run), None, None, solve.status(run), work_of(solve.work(run)), mesh)


def pair_count(task: Task) -> int:
    """How many second derivatives in pairs of directions the task needs. A Hessian needs one triangle."""
    m = len(task.p)
    return m * (m + 1) // 2 if task.quantity == "hessian" else m * len(task.directions)


def pairs(task: Task) -> np.ndarray:
    """Those pairs, as numbers of rows in `all_tangents`."""
    m = len(task.p)
    if task.quantity == "hessian":
        return np.stack(np.triu_indices(m), axis=1)
    direction, parameter = np.divmod(np.arange(pair_count(task)), m)
    return np.stack([m + direction, parameter], axis=1)


def all_tangents(task: Task) -> Array:
    """One for each parameter, at its own size, and then the directions of a product."""
    return (
        task.directions
        if task.quantity == "hessian"
        else jnp.concatenate([jnp.diag(task.scales), task.directions])
    )


def assemble(task: Task, scales: Array, first: Array, second: Array) -> tuple[Array, Array | None]:
    """The gradient and the products, from derivatives along `all_tangents` and their `pairs`."""
    m = len(task.p)
    if task.quantity == "gradient":
        return first[:m] / scales, None
    if task.quantity == "hessian":
        where = np.zeros((m, m), int)
        where[np.triu_indices(m)] = np.arange(pair_count(task))
        return first[:m] / scales, second[np.maximum(where, where.T)] / scales[None]
    return first[:m] / scales, second[: pair_count(task)].reshape(-1, m) / scales[None]


def differentiate(task: Task, name: str, control: Callable[[Task, Array, np.ndarray], Tangents]) -> Outcome:
    """Carries every sensitivity that the task needs, under the error control that `control` gives them."""
    memory.require(task, name, rows=1 + len(task.p) + pair_count(task))
    if task.steady:
        jet = Jet(task.p, all_tangents(task), pairs(task))
        outcome = steady_state.derivatives(task, jet)
    else:
        solve = Solve(task, control(task, all_tangents(task), pairs(task)))
        run, mesh = solve.run()
        jet, found = solve.jet, solve.jet.push(solve.objective(run), solve.outputs(run))
        outcome = Outcome(found[0], found[1:], None, solve.status(run), work_of(solve.work(run)), mesh)
    assert outcome.gradient is not None
    gradient, products = assemble(task, task.scales, outcome.gradient, outcome.gradient[len(jet.first) :])
    return outcome._replace(gradient=gradient, products=products)
