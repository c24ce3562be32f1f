"""The weighted residuals of a problem's least-squares terms, and their Jacobian."""

import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from odesens.core.objectives import LeastSquares
from odesens.core.parameters import flatten
from odesens.core.problem import Problem
from odesens.estimation.space import Array
from odesens.methods.calls import entry


class _Compiled(NamedTuple):
    residuals: Callable[..., Any]
    linearised: Callable[..., Any]


_COMPILED: "weakref.WeakKeyDictionary[Problem, _Compiled]" = weakref.WeakKeyDictionary()


class Residuals:
    """A function of the flat parameters. `whole` says that the objective is exactly its sum of squares."""

    def __init__(self, problem: Problem, unflatten: Callable[[Any], Any], options: Mapping[str, Any]) -> None:
        self._problem, self._unflatten, self._options = problem, unflatten, options
        self.terms = squared_terms(problem)
        self.whole = problem.objective is not None and len(self.terms) == len(problem.objective.terms)
        self._times = np.concatenate([np.zeros(0), *(np.asarray(term.times) for term in self.terms)])
        if problem not in _COMPILED:
            _COMPILED[problem] = _Compiled(
                eqx.filter_jit(partial(_residuals, self.terms)),
                eqx.filter_jit(partial(_linearised, self.terms)),
            )
        self._compiled = _COMPILED[problem]

    @property
    def observations(self) -> int:
        """How many data are present and have a weight."""
        return sum(int(np.count_nonzero(weights(term))) for term in self.terms)

    def __call__(self, flat: Array) -> Array:
        p = self._unflatten(flat)
        states = entry.solve(self._problem, p, self._times, **self._options).states
        return np.asarray(self._compiled.residuals(states, p))

    def linearise(self, flat: Array, method: Any) -> tuple[Array, Array]:
        """The residuals and their Jacobian, one row for each residual."""
        p = self._unflatten(flat)
        found = entry.sensitivities(self._problem, p, self._times, method=method, **self._options)
        residuals, jacobian = self._compiled.linearised(found.states, found.jacobian, p)
        return np.asarray(residuals), np.asarray(jacobian)


def squared_terms(problem: Problem) -> tuple[LeastSquares, ...]:
    terms = problem.objective.terms if problem.objective is not None else ()
    return tuple(term for term in terms if isinstance(term, LeastSquares))


def weights(term: LeastSquares) -> Array:
    """The weight of each datum, shaped like the data: zero where it is missing."""
    return np.where(np.isnan(term.data), 0.0, 1.0 if term.weights is None else np.asarray(term.weights))


def _residuals(terms: tuple[LeastSquares, ...], states: Any, p: Any) -> jax.Array:
    leaves, structure = jax.tree.flatten(states)
    parts, start = [], 0
    for term in terms:
        own = jax.tree.unflatten(structure, [leaf[start : start + len(term.times)] for leaf in leaves])
        parts.append(term.residuals(own, p).ravel())
        start += len(term.times)
    return jnp.concatenate(parts)


def _linearised(terms: tuple[LeastSquares, ...], states: Any, jacobian: Any, p: Any) -> Any:
    flat, unflatten = flatten(p)

    def columns(state: jax.Array, blocks: Any) -> jax.Array:
        floating = [block for block in jax.tree.leaves(blocks) if eqx.is_inexact_array(block)]
        return jnp.concatenate([block.reshape(*state.shape, -1) for block in floating], axis=-1)

    residuals, tangent = jax.linearize(lambda x, q: _residuals(terms, x, unflatten(q)), states, flat)
    return residuals, jax.vmap(tangent, -1, -1)(jax.tree.map(columns, states, jacobian), jnp.eye(flat.size))
