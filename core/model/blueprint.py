"""A problem traced for one layout of p, checked, and ready to be bound into a `Model`."""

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
from odesens.core.events import Event
from odesens.core.model import dae
from odesens.core.model.constants import Pool
from odesens.core.model.identity import digest
from odesens.core.model.model import Model
from odesens.core.model.tracing import Traced
from odesens.core.objectives import Integral, Terminal, scalar
from odesens.core.parameters import Held, Layout, as_tree, join, split
from odesens.core.problem import Problem

_TIMING = ("t_span", "breakpoints", "times")
_IN_THE_LOOP = ("rhs", "Integral", "condition")


def _vector(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float)


class Blueprint:
    """The user's functions as graphs on flat vectors.

    Besides the flat parameters they take the integer arrays of p, and then `constants`: the tracers that they
    closed over, and their arrays. With `closures=True` floating tracers join the parameters instead, after p.

    Attributes:
        structure: The key of compiled code, which serves any blueprint that has the same; or None.
        arguments: The shapes of t, p, and the constants whose values are not known yet.
    """

    def __init__(self, problem: Problem, layout: Layout, closures: bool = False) -> None:
        self.problem, self.layout = problem, layout
        self.events = tuple(event for event in problem.events if isinstance(event, Event))
        if len(self.events) < len(problem.events):
            raise InputError("TimedEvent is not supported")
        self.compiled: dict[Any, Any] = {}
        self.last_options: dict[str, Any] = {}
        self._held = [jax.ShapeDtypeStruct(*slot) for slot in layout.slots if isinstance(slot, Held)]
        self._captured: list[Any] = []
        self._traced: dict[str, Traced] = {}
        self._pool = Pool()
        self._trace_start()
        self._trace_dynamics()
        self._trace_objective()

        self._is_free = [closures and c.dtype.kind == "f" for c in self._captured]
        self.free = [c for c, free in zip(self._captured, self._is_free, strict=True) if free]
        tracers = [c for c, free in zip(self._captured, self._is_free, strict=True) if not free]
        self._packed = self._pool.packed()
        self.constants = [*tracers, *self._packed]
        self.m = layout.size + sum(c.size for c in self.free)
        self.moving = any(self._traced[name].reads([0], self._is_free) for name in _TIMING)
        unknown = [*self._held, *(jax.ShapeDtypeStruct(c.shape, c.dtype) for c in tracers)]
        self.arguments = (_vector(), _vector(self.m), *unknown)
        self.form = dae.analyse(problem, self.size, self._with_own_arrays, self.arguments)
        self.solvers: dict[Any, Any] = {}
        self.structure = self._structure()

    @property
    def reusable(self) -> bool:
        """False if it holds tracers, which must not outlive their transformation."""
        return not self._captured

    @property
    def samples(self) -> int:
        """The number of the objective's sample times."""
        return sum(len(term.times) for term in self.problem.sampled)

    @property
    def breakpoints(self) -> int:
        """The number of breakpoints."""
        return int(self._traced["breakpoints"].shapes.size)

    def bind(self, constants: Sequence[Array]) -> Model:
        """The model, with these values for the constants."""
        return self.form.apply(self._as_written(constants))

    def bind_unknown(self, constants: Sequence[Array]) -> Model:
        """`bind` with this problem's own arrays, for an analysis that their values decide."""
        return self.form.apply(self._with_own_arrays(constants))

    @functools.cached_property
    def identity(self) -> str | None:
        """A digest of all that the problem computes, its arrays included; or None."""
        from odesens.core.model.sparsity.pattern import given_pattern

        sparsity = self.problem.sparsity
        pattern = None if sparsity is None else given_pattern(sparsity, self.size).nonzero()
        return self.structure and digest(self.structure, self.constants, pattern)

    @functools.cached_property
    def dynamics(self) -> str | None:
        """As `identity`, for the equations alone."""
        return self.structure and digest(self.structure, self._traced["rhs"].reader.constants)

    def _structure(self) -> str | None:
        problem, functions = self.problem, {name: f.structure for name, f in self._traced.items()}
        if not all(functions.values()):
            return None
        events = [(event.direction, event.terminal) for event in self.events]
        form = problem.kind, problem.mass, self.form.velocities, self.form.hidden
        state = str(self.state_tree), self._shapes
        return digest(functions, form, state, events, problem.objective is None, self._is_free)

    def _with_own_arrays(self, constants: Sequence[Any]) -> Model:
        return self._as_written([*constants, *self._packed])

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

        shapes = (_vector(self.layout.size), self._held, *shapes)
        self._traced[name] = Traced(name, flat, shapes, self._pool, self._captured, name in _IN_THE_LOOP)
        return self._traced[name]

    def _trace_start(self) -> None:
        problem = self.problem

        def x0(p: Any) -> Any:
            value = as_tree(problem.x0(p)) if callable(problem.x0) else problem.x0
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
        self._trace("times", lambda p: join([term.times for term in problem.sampled]))

    def _trace_dynamics(self) -> None:
        problem, t, x = self.problem, _vector(), _vector(self.size)
        name = "the residual" if problem.kind == "implicit" else "rhs"

        def like_state(function: Callable[..., Any], name: str, p: Any, t: Array, *xs: Array) -> Array:
            value = function(t, *map(self.state, xs), p)
            return jnp.asarray(self.flat_state(value, f"what {name} returns"))

        states = (x, x) if problem.kind == "implicit" else (x,)
        self._trace("rhs", functools.partial(like_state, problem.rhs, name), t, *states)

        def conditions(p: Any, t: Array, x: Array) -> Array:
            values = [event.condition(t, self.state(x), p) for event in self.events]
            return jnp.stack([scalar(value, "an event's condition") for value in values])

        def jump(p: Any, number: Array, t: Array, x: Array) -> Array:
            jumps = [event.jump or (lambda t, x, p: x) for event in self.events]
            branches = [functools.partial(like_state, f, "an event's jump", p) for f in jumps]
            after: Array = lax.switch(number, branches, t, x)
            return after

        if problem.events:
            self._trace("condition", conditions, t, x)
            self._trace("jump", jump, jax.ShapeDtypeStruct((), int), t, x)

    def _trace_objective(self) -> None:
        problem, t, x = self.problem, _vector(), _vector(self.size)
        if integrals := [term for term in problem.terms if isinstance(term, Integral)]:
            self._trace("Integral", lambda p, t, x: sum(g(t, self.state(x), p) for g in integrals), t, x)

        def pointwise(p: Any, states: Array, t: Array, x: Array) -> Array:
            total, start = jnp.zeros(()), 0
            for term in problem.sampled:
                total += term.total(self.state(states[start : start + len(term.times)]), p)
                start += len(term.times)
            return total + sum(g(t, self.state(x), p) for g in problem.terms if isinstance(g, Terminal))

        self._trace("the objective", pointwise, _vector(self.samples, self.size), t, x)

    def _as_written(self, constants: Sequence[Any]) -> Model:
        """The model before `form` is applied; the `rhs` of an implicit problem takes xdot after x."""
        size = self.layout.size
        held, fixed = list(constants[: len(self._held)]), constants[len(self._held) :]
        arrays = self._pool.unpacked(fixed[len(fixed) - len(self._packed) :])

        def call(name: str, prepared: Any, fixed: Any, held: Any, *args: Any) -> Any:
            p, traced = args[-1], self._traced[name]
            free, others = iter(split(p[size : self.m], [c.shape for c in self.free])), iter(fixed)
            captured = [
                next(free).astype(c.dtype) if is_free else next(others)
                for c, is_free in zip(self._captured, self._is_free, strict=True)
            ]
            return traced(traced.values(prepared, captured, p[:size], held, *args[:-1]))

        def function(name: str) -> Callable[..., Any]:
            if name not in self._traced:
                return lambda *_: None
            given = self._traced[name].prepare(arrays), fixed[: len(fixed) - len(self._packed)], held
            run = functools.partial(call, name)
            return functools.partial(run if name in _TIMING else jax.jit(run), *given)

        x0 = function("x0")
        return Model(
            m=self.m,
            mass=np.ones(self.size),
            rhs=function("rhs"),
            x0=lambda p: jnp.asarray(join(jax.tree.leaves(x0(p)))),
            span=function("t_span"),
            breakpoints=function("breakpoints"),
            times=function("times"),
            integrand=function("Integral") if "Integral" in self._traced else None,
            pointwise=function("the objective"),
            events=self.events,
            conditions=function("condition"),
            jump=function("jump"),
            visible=lambda x: x,
            user_p=lambda p: self.layout.rebuild(p[:size], held),
        )
