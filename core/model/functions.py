"""Traces all the functions of a problem, on flat vectors, and checks what they return."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import structure
from odesens.core.errors import InputError
from odesens.core.events import Event, TimedEvent
from odesens.core.model import argument_order
from odesens.core.model.constants import Pool
from odesens.core.model.tracing import Traced
from odesens.core.model.unfolding import Unfolder
from odesens.core.objectives import Integral, Terminal, is_endless, scalar
from odesens.core.parameters import Held, Layout, as_tree, join, split
from odesens.core.problem import Equilibrium, Problem

_IN_THE_LOOP = ("rhs", "Integral", "condition", "rest rhs", "rest condition")


def vector(*shape: int) -> jax.ShapeDtypeStruct:
    """The shape of a floating array."""
    return jax.ShapeDtypeStruct(shape, float)


class Functions:
    """The user's functions by name. Each takes the flat p, the integer arrays of p, and its own arguments.

    Attributes:
        watched: For each function whose switches are to be found, how many states it takes.
        rest: The problem's start, if that is an `Equilibrium`. The names of its functions begin with "rest".
        endless: Whether a sample time is infinite.
        cautions: What to warn of at each call.
    """

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        self.events = tuple(event for event in problem.events if isinstance(event, Event))
        self.timed = tuple(event for event in problem.events if isinstance(event, TimedEvent))
        self.rest = problem.x0 if isinstance(problem.x0, Equilibrium) else None
        self.endless = any(is_endless(term.times) for term in problem.sampled)
        self.held = [jax.ShapeDtypeStruct(*slot) for slot in layout.slots if isinstance(slot, Held)]
        self.captured: list[Any] = []
        self.traced: dict[str, Traced] = {}
        self.pool = Pool()
        self.cautions: list[str] = []
        self.watched: dict[str, int] = {}
        if problem.switches == "find" and problem.kind != "steady":
            self.watched = {"rhs": 2 if problem.kind == "implicit" else 1, "Integral": 1}
        self._trace_start()
        self._trace_dynamics()
        self._trace_events("", self.events, self.timed)
        if self.rest is not None:
            rhs = functools.partial(self._like_state, self.rest.rhs, "an Equilibrium's rhs")
            self._trace("rest rhs", rhs, vector(), *[vector(self.size)] * (1 + (problem.kind == "implicit")))
            self._trace_events("rest ", self.rest.events, ())
        self._trace_objective()

    @property
    def samples(self) -> int:
        """The number of the objective's sample times."""
        return sum(len(term.times) for term in self.problem.sampled)

    @property
    def breakpoints(self) -> int:
        """The number of breakpoints and of timed events' times."""
        return sum(
            a.size for name in ("breakpoints", "doses") for a in jax.tree.leaves(self.traced[name].shapes)
        )

    def state(self, flat: Any) -> Any:
        """The user's state from the last axis of `flat`."""
        return self.state_tree.unflatten(split(flat, self._shapes))

    def flat_state(self, value: Any, name: str, broadcast: bool = False) -> Any:
        """The inverse of `state`, for something that must have the shape of x."""
        if jax.tree_util.treedef_is_leaf(self.state_tree) and isinstance(value, list | tuple):
            value = jnp.asarray(value)
        value = value if structure(value) == self.state_tree else as_tree(value)
        leaves, tree = jax.tree.leaves(value), structure(value)
        both_sequences = all(isinstance(a, list | tuple) for a in (value, self.state(np.zeros(self.size))))
        if tree != self.state_tree and not (both_sequences and tree.children() == self.state_tree.children()):
            raise InputError(f"{name} must have the structure of x0, {self.state_tree}; got {tree}")
        if broadcast:
            leaves = [a if np.ndim(a) else a * np.ones(s) for a, s in zip(leaves, self._shapes, strict=True)]
        for leaf, shape in zip(leaves, self._shapes, strict=True):
            if np.shape(leaf) != shape and not np.size(leaf) == math.prod(shape) == 1:
                raise InputError(f"{name} has shape {np.shape(leaf)}, but x0 has shape {shape}")
            if np.iscomplexobj(leaf):
                raise InputError(f"{name} must be real")
        return join(leaves)

    def _trace(self, name: str, function: Callable[..., Any], *shapes: Any) -> Traced:
        """Traces `function(p, *args)`, where p is the user's."""

        def flat(p: Array, held: Sequence[Array], *args: Any) -> Any:
            return function(self.layout.rebuild(p, held), *args)

        shapes = (vector(self.layout.size), self.held, *shapes)
        reader = Unfolder(1 + self.watched[name]) if name in self.watched else None
        self.traced[name] = Traced(name, flat, shapes, self.pool, self.captured, name in _IN_THE_LOOP, reader)
        return self.traced[name]

    def _trace_start(self) -> None:
        problem = self.problem

        def x0(p: Any) -> Any:
            start = (self.rest or problem).x0
            value = as_tree(start(p)) if callable(start) else start
            if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
                raise InputError("x0 must be real")
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), value)

        shapes = self._trace("x0", x0).shapes
        self.state_tree, self._shapes = structure(shapes), [leaf.shape for leaf in jax.tree.leaves(shapes)]
        self.size = sum(map(math.prod, self._shapes))
        if self.size == 0:
            raise InputError("x0 holds no numbers")

        def times(value: Any, p: Any) -> Array:
            return jnp.asarray(value(p) if callable(value) else value, float).reshape(-1)

        shape = self._trace("t_span", functools.partial(times, problem.t_span)).shapes.shape
        if shape != (2,):
            raise InputError(f"t_span must give two times, the first and the last; got shape {shape}")
        self._trace(
            "breakpoints",
            functools.partial(times, () if problem.breakpoints is None else problem.breakpoints),
        )
        self._trace("doses", lambda p: [times(event.times, p) for event in self.timed])
        self._trace("times", lambda p: join([term.times for term in problem.sampled]))

    def _like_state(self, function: Callable[..., Any], name: str, p: Any, t: Array, *xs: Array) -> Array:
        return jnp.asarray(self.flat_state(function(t, *map(self.state, xs), p), f"what {name} returns"))

    def _trace_dynamics(self) -> None:
        problem, t, x = self.problem, vector(), vector(self.size)
        if problem.kind == "implicit":
            self._trace("rhs", functools.partial(self._like_state, problem.rhs, "the residual"), t, x, x)
            return

        def trace(rhs: Callable[..., Any]) -> Traced:
            return self._trace("rhs", functools.partial(self._like_state, rhs, "rhs"), t, x)

        try:
            traced = trace(problem.rhs)
        except InputError as error:
            exchanged = functools.partial(trace, lambda t, x, p: problem.rhs(x, t, p))
            raise argument_order.explained(error, problem.x0, exchanged) from error.__cause__
        if doubt := argument_order.doubt_of_order(problem.rhs, any(traced.reads([-1]))):
            self.cautions.append(doubt)

    def _trace_events(self, prefix: str, events: Sequence[Event], timed: Sequence[TimedEvent]) -> None:
        t, x = vector(), vector(self.size)

        def conditions(p: Any, t: Array, x: Array) -> list[Array]:
            return [scalar(event.condition(t, self.state(x), p), "an event's condition") for event in events]

        def jump(p: Any, number: Array, t: Array, x: Array) -> Array:
            jumps = [event.jump or (lambda t, x, p: x) for event in events]
            jumps += [event.jump for event in timed]
            branches = [functools.partial(self._like_state, f, "an event's jump", p) for f in jumps]
            after: Array = lax.switch(number, branches, t, x)
            return after

        if events:
            self._trace(f"{prefix}condition", conditions, t, x)
        if events or timed:
            self._trace(f"{prefix}jump", jump, jax.ShapeDtypeStruct((), int), t, x)

    def _trace_objective(self) -> None:
        problem, t, x = self.problem, vector(), vector(self.size)
        if integrals := [term for term in problem.terms if isinstance(term, Integral)]:
            self._trace("Integral", lambda p, t, x: sum(g(t, self.state(x), p) for g in integrals), t, x)

        def pointwise(p: Any, states: Array, t: Array, x: Array) -> Array:
            total, start = jnp.zeros(()), 0
            for term in problem.sampled:
                total += term.total(self.state(states[start : start + len(term.times)]), p)
                start += len(term.times)
            return total + sum(g(t, self.state(x), p) for g in problem.terms if isinstance(g, Terminal))

        self._trace("the objective", pointwise, vector(self.samples, self.size), t, x)
