"""A problem as another library takes it: the user's own functions on flat vectors, and nothing of ours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray

from odesens.core.errors import InputError
from odesens.core.objectives import Integral, Terminal
from odesens.core.parameters import as_tree, flatten
from odesens.core.problem import Problem

Vector = NDArray[np.float64]


class Answer(NamedTuple):
    """J and the flat derivative. If the solve failed, `failure` is the library's own reason."""

    value: Any
    derivative: Any
    failure: Any = None


@dataclass(frozen=True)
class Flat:
    """J = pointwise(the states at `times`, p) + the integral of `integrand`.

    `times` rise, and end with the span. `breakpoints` lie strictly inside it.
    """

    point: Vector
    states: int
    start: float
    times: Vector
    breakpoints: Vector
    x0: Callable[[Array], Array]
    rhs: Callable[[Array, Array, Array], Array]
    integrand: Callable[[Array, Array, Array], Array] | None
    pointwise: Callable[[Array, Array], Array]


def flat(problem: Problem, p: Any, library: str) -> Flat:
    """Refuses, in the library's name, what is more than an ODE on fixed times."""
    given = [] if callable(problem.x0) else jax.tree.leaves(problem.x0)
    beyond = {
        f"a problem of the kind {problem.kind!r}": problem.kind != "ode",
        "a mass matrix": problem.mass is not None,
        "events": bool(problem.events),
        "a span or breakpoints that depend on p": callable(problem.t_span) or callable(problem.breakpoints),
        "a start at an equilibrium": not all(isinstance(leaf, np.ndarray | Array) for leaf in given),
        "a sample at infinite time": any(np.isinf(term.times).any() for term in problem.sampled),
    }
    if what := next((what for what, present in beyond.items() if present), None):
        raise InputError(
            f"the contestant {library!r} is set up for ODEs on fixed times, and cannot take {what}"
        )
    point, unflatten = flatten(p)

    def first(q: Array) -> Any:
        start = problem.x0(unflatten(q)) if callable(problem.x0) else problem.x0
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), as_tree(start))

    x0, state = ravel_pytree(first(jnp.asarray(point)))
    start, end = map(float, problem.t_span)
    times = np.unique(np.clip(np.concatenate([[end], *(term.times for term in problem.sampled)]), start, end))
    knots = np.unique([] if problem.breakpoints is None else problem.breakpoints)
    integrals = [term for term in problem.terms if isinstance(term, Integral)]

    def rhs(t: Array, x: Array, q: Array) -> Array:
        return ravel_pytree(problem.rhs(t, state(x), unflatten(q)))[0].astype(float)

    def integrand(t: Array, x: Array, q: Array) -> Array:
        return jnp.asarray(sum(term(t, state(x), unflatten(q)) for term in integrals))

    def pointwise(states: Array, q: Array) -> Array:
        total = jnp.zeros(())
        for term in problem.terms:
            if isinstance(term, Terminal):
                total += term(jnp.asarray(end), state(states[-1]), unflatten(q))
        for term in problem.sampled:
            rows = np.searchsorted(times, np.clip(term.times, start, end))
            total += term.total(jax.vmap(state)(states[rows]), unflatten(q))
        return total

    return Flat(
        np.asarray(point),
        len(x0),
        start,
        times,
        knots[(knots > start) & (knots < end)],
        lambda q: ravel_pytree(first(q))[0],
        rhs,
        integrand if integrals else None,
        pointwise,
    )
