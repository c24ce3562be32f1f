"""A problem's measurements against its model: residuals, their Jacobian, and Fisher's matrix."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from odesens.core.likelihood import Noisy
from odesens.core.model.experiments import Split, naming, split_joint
from odesens.core.model.sharing import shared_jit
from odesens.core.objectives import LeastSquares, Measured
from odesens.core.parameters import Layout, describe, flatten, flatten_hessian, join
from odesens.core.problem import Joint, Problem
from odesens.estimation.space import Array
from odesens.methods.calls import entry
from odesens.methods.calls.joint import on_threads


class Expansion(NamedTuple):
    """The gradient of J, and Fisher's matrix: the Hessian that J has on average over the noise."""

    gradient: Array
    information: Array


class Experiment:
    """The measured terms of one problem. Their code is shared with every problem of the same structure."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.terms = problem, measured_terms(problem)
        self._times = np.concatenate([np.zeros(0), *(np.asarray(term.times) for term in self.terms)])
        self._compare, self._linearise, self._expand = (
            shared_jit(partial(function, self.terms, layout), "the objective")
            for function in (_compare, _linearise, _expand)
        )

    def compare(self, p: Any, options: Mapping[str, Any]) -> tuple[Array, Array]:
        """The residuals and the model's values, for all the terms' data in one flat row."""
        if not self.terms:
            return np.zeros(0), np.zeros(0)
        states = entry.solve(self.problem, p, self._times, **options).states
        residuals, fitted = np.asarray(self._compare(states, *_numbers(p)))
        return residuals, fitted

    def linearise(self, p: Any, options: Mapping[str, Any]) -> tuple[Array, Array]:
        """The residuals and their Jacobian, one row for each residual."""
        if not self.terms:
            return np.zeros(0), np.zeros((0, describe(p)[0].size))
        found = entry.sensitivities(self.problem, p, self._times, **options)
        residuals, jacobian = self._linearise(found.states, found.jacobian, *_numbers(p))
        return np.asarray(residuals), np.asarray(jacobian)

    def expand(self, p: Any, options: Mapping[str, Any]) -> Expansion:
        """An experiment without measurements, such as a prior, gives its exact Hessian."""
        if not self.terms:
            exact = entry.hessian(self.problem, p, **options)
            return Expansion(
                np.asarray(flatten(exact.gradient)[0]), np.asarray(flatten_hessian(exact.hessian, p))
            )
        found = entry.sensitivities(self.problem, p, self._times, **options)
        gradient, root = map(np.asarray, self._expand(found.states, found.jacobian, *_numbers(p)))
        return Expansion(gradient, root.T @ root)


class Residuals:
    """Functions of the flat parameters, over all the experiments.

    Attributes:
        whole: The objective is exactly the sum of the squares of the residuals.
        likelihood: It has a likelihood, and each experiment has only measurements or has none.
    """

    def __init__(self, problem: Problem, p0: Any) -> None:
        self._layout, _, self._held = describe(p0)
        self._split: Split | None = split_joint(problem, self._layout) if isinstance(problem, Joint) else None
        self.names = problem.names if isinstance(problem, Joint) else ()
        problems = self._split.problems if self._split else (problem,)
        points = self.points(np.asarray(flatten(p0)[0]))
        self.experiments = [Experiment(own, describe(p)[0]) for own, p in zip(problems, points, strict=True)]
        self.terms = measured_terms(problem)
        self.noises = {noise for term in self.terms if isinstance(term, Noisy) for noise in term.noises}
        self.whole = all(isinstance(term, LeastSquares) for term in problem.terms)
        self.likelihood = bool(self.noises) and all(
            len(e.terms) in (0, len(e.problem.terms)) for e in self.experiments
        )

    @property
    def observations(self) -> int:
        """How many data are present and have a weight."""
        return sum(int(np.count_nonzero(term.counted())) for term in self.terms)

    def points(self, flat: Array) -> list[Any]:
        """Each experiment's own p."""
        return (
            self._split.points(flat, self._held) if self._split else [self._layout.rebuild(flat, self._held)]
        )

    def each(self, function: Any, flat: Array, options: Mapping[str, Any]) -> list[Any]:
        """function(experiment, its p, options) for each experiment."""
        points = self.points(flat)

        def one(number: int) -> Any:
            with naming(self.names[number]):
                return function(self.experiments[number], points[number], options)

        return (
            on_threads(one, len(points))
            if self._split
            else [function(self.experiments[0], points[0], options)]
        )

    def __call__(self, flat: Array, options: Mapping[str, Any]) -> Array:
        return np.concatenate([residuals for residuals, _ in self.each(Experiment.compare, flat, options)])

    def linearise(self, flat: Array, options: Mapping[str, Any]) -> tuple[Array, Array]:
        residuals, rows = zip(*self.each(Experiment.linearise, flat, options), strict=True)
        if (split := self._split) is None:
            return residuals[0], rows[0]
        jacobian = np.vstack([split.add({number: own}) for number, own in enumerate(rows)])
        return np.concatenate(residuals), jacobian * split.slopes(flat)

    def expand(self, flat: Array, options: Mapping[str, Any]) -> Expansion:
        found: list[Expansion] = self.each(Experiment.expand, flat, options)
        if (split := self._split) is None:
            return found[0]
        slopes, gradients = split.slopes(flat), {number: own.gradient for number, own in enumerate(found)}
        information = split.add({number: own.information for number, own in enumerate(found)}, 2)
        information *= np.outer(slopes, slopes)
        if exact := {number: own for number, own in gradients.items() if not self.experiments[number].terms}:
            information += np.diag(split.wiring.bases * slopes * split.add(exact))
        return Expansion(split.add(gradients) * slopes, information)


def measured_terms(problem: Problem) -> tuple[Measured, ...]:
    return tuple(term for term in problem.terms if isinstance(term, Measured))


def _numbers(p: Any) -> tuple[Any, list[Any]]:
    _, free, held = describe(p)
    return join(free), held


def _each(name: str, terms: tuple[Measured, ...], states: Any, p: Any) -> jax.Array:
    """The terms' method of that name, each on its own states, in one flat row."""
    parts, start = [], 0
    for term in terms:
        rows = slice(start, start := start + len(term.times))
        parts.append(getattr(term, name)(jax.tree.map(lambda leaf, rows=rows: leaf[rows], states), p).ravel())
    return jnp.concatenate(parts)


def _compare(terms: tuple[Measured, ...], layout: Layout, states: Any, flat: Any, held: Any) -> jax.Array:
    return jnp.stack(
        [_each(name, terms, states, layout.rebuild(flat, held)) for name in ("residuals", "predict")]
    )


def _linearise(
    terms: tuple[Measured, ...], layout: Layout, states: Any, jacobian: Any, flat: Any, held: Any
) -> Any:
    return _through(
        lambda x, q: _each("residuals", terms, x, layout.rebuild(q, held)), states, jacobian, flat
    )


def _expand(
    terms: tuple[Measured, ...], layout: Layout, states: Any, jacobian: Any, flat: Any, held: Any
) -> Any:
    def both(x: Any, q: jax.Array) -> tuple[jax.Array, jax.Array]:
        p = layout.rebuild(q, held)
        return _each("total", terms, x, p).sum(), _each("information", terms, x, p)

    return _through(both, states, jacobian, flat)[1]


def _through(function: Any, states: Any, jacobian: Any, flat: jax.Array) -> Any:
    """function(states, p), and its whole derivative in p on a last axis, from the states' own."""

    def columns(state: jax.Array, blocks: Any) -> jax.Array:
        floating = [block for block in jax.tree.leaves(blocks) if eqx.is_inexact_array(block)]
        return jnp.concatenate([block.reshape(*state.shape, -1) for block in floating], axis=-1)

    def push(*tangents: Any) -> Any:
        return jax.jvp(function, (states, flat), tangents)

    return jax.vmap(push, -1, (None, -1))(jax.tree.map(columns, states, jacobian), jnp.eye(flat.size))
