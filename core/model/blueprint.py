"""A problem traced for one layout of p, checked, and ready to be bound into a `Model`."""

import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import structure
from odesens.core.errors import InputError
from odesens.core.model import dae
from odesens.core.model.model import Model
from odesens.core.model.tracing import Traced
from odesens.core.objectives import Integral, Terminal, scalar
from odesens.core.parameters import Held, Layout, as_tree, join, split
from odesens.core.problem import Problem

_OPAQUE = ("custom_jvp", "custom_vjp", "custom_vmap", "callback", "ffi_call", "linear_call")


def _vector(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float)


class Blueprint:
    """The user's functions as jaxprs on flat vectors.

    Besides the flat parameters they take constants: the integer arrays of p, then the tracers that they
    closed over. With `closures=True` the floating ones among those join the parameters instead, after p.
    """

    def __init__(self, problem: Problem, layout: Layout, closures: bool = False) -> None:
        self.problem, self.layout = problem, layout
        self.compiled: dict[Any, Any] = {}
        self.last_options: dict[str, Any] = {}
        self._held = [jax.ShapeDtypeStruct(*slot) for slot in layout.slots if isinstance(slot, Held)]
        self._captured: list[Any] = []
        self._traced: dict[str, Traced] = {}
        self._trace_start()
        self._trace_dynamics()
        self._trace_objective()

        self._is_free = [closures and c.dtype.kind == "f" for c in self._captured]
        self.free = [c for c, free in zip(self._captured, self._is_free, strict=True) if free]
        self.constants = [c for c, free in zip(self._captured, self._is_free, strict=True) if not free]
        self.m = layout.size + sum(c.size for c in self.free)
        timing = [self._traced[name] for name in ("t_span", "breakpoints", "times") if name in self._traced]
        self.moving = any(
            f.reads_first_argument() or any(self._is_free[i] for i in f.places.values()) for f in timing
        )
        constants = [*self._held, *(jax.ShapeDtypeStruct(c.shape, c.dtype) for c in self.constants)]
        self.arguments = (_vector(), _vector(self.m), *constants)
        self.form = dae.analyse(problem, self.size, self._as_written, self.arguments)
        self.solvers: dict[Any, Any] = {}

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
        traced, given = self._traced.get("breakpoints"), self.problem.breakpoints
        return traced.shapes.size if traced else 0 if given is None else len(given)

    def bind(self, constants: Sequence[Array]) -> Model:
        """The model, with these values for the constants."""
        return self.form.apply(self._as_written(constants))

    @functools.cached_property
    def signature(self) -> str | None:
        """A digest of all that the problem computes, constants included, by which compiled code is shared.

        It is None if the traced functions do not tell everything, as with callbacks or derivative rules.
        """
        problem, functions = self.problem, self._traced.values()
        opaque = any(word in text for text in (str(f.closed) for f in functions) for word in _OPAQUE)
        if opaque or not self.reusable or problem.sparsity is not None:
            return None
        module = jax.jit(
            lambda inputs: [f([], *args) for f, args in zip(functions, inputs, strict=True)], keep_unused=True
        )
        numbers = [
            problem.t_span,
            problem.breakpoints,
            problem.mass,
            *(term.times for term in problem.sampled),
        ]
        facts = (
            problem.kind,
            problem.objective is None,
            [(event.direction, event.terminal) for event in problem.events],
            [(a.shape, a.tobytes()) if isinstance(a, np.ndarray) else None for a in numbers],
            list(self._traced),
            self._tree,
            self._shapes,
            module.lower([f.closed.in_avals for f in functions]).as_text(),
        )
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def state(self, flat: Any) -> Any:
        """The user's state from the last axis of `flat`."""
        return self._tree.unflatten(split(flat, self._shapes))

    def flat_state(self, value: Any, name: str, broadcast: bool = False) -> Any:
        """The inverse of `state`, for something that must have the shape of x."""
        if jax.tree_util.treedef_is_leaf(self._tree) and isinstance(value, list | tuple):
            value = jnp.asarray(value)
        value = value if structure(value) == self._tree else as_tree(value)
        leaves, tree = jax.tree.leaves(value), structure(value)
        both_sequences = all(isinstance(a, list | tuple) for a in (value, self.state(np.zeros(self.size))))
        if tree != self._tree and not (both_sequences and tree.children() == self._tree.children()):
            raise InputError(f"{name} must have the structure of x0, {self._tree}; got {tree}")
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
        self._traced[name] = Traced(name, flat, shapes, self._captured)
        return self._traced[name]

    def _trace_start(self) -> None:
        problem = self.problem

        def x0(p: Any) -> Any:
            value = as_tree(problem.x0(p)) if callable(problem.x0) else problem.x0
            if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
                raise InputError("x0 must be real")
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), value)

        shapes = self._trace("x0", x0).shapes
        self._tree, self._shapes = structure(shapes), [leaf.shape for leaf in jax.tree.leaves(shapes)]
        self.size = sum(map(math.prod, self._shapes))
        if self.size == 0:
            raise InputError("x0 holds no numbers")

        def times(value: Any, p: Any) -> Array:
            return jnp.asarray(value(p) if callable(value) else value, float).reshape(-1)

        for name in ("t_span", "breakpoints"):
            if not isinstance(value := getattr(problem, name), np.ndarray | None):
                self._trace(name, functools.partial(times, value))
        if "t_span" in self._traced and (shape := self._traced["t_span"].shapes.shape) != (2,):
            raise InputError(f"t_span must give two times, the first and the last; got shape {shape}")
        if not all(isinstance(term.times, np.ndarray) for term in problem.sampled):
            self._trace("times", lambda p: jnp.concatenate([term.times for term in problem.sampled]))

    def _trace_dynamics(self) -> None:
        problem, t, x = self.problem, _vector(), _vector(self.size)
        name = "the residual" if problem.kind == "implicit" else "rhs"

        def like_state(function: Callable[..., Any], name: str, p: Any, t: Array, *xs: Array) -> Array:
            value = function(t, *map(self.state, xs), p)
            return jnp.asarray(self.flat_state(value, f"what {name} returns"))

        states = (x, x) if problem.kind == "implicit" else (x,)
        self._trace("rhs", functools.partial(like_state, problem.rhs, name), t, *states)

        def conditions(p: Any, t: Array, x: Array) -> Array:
            values = [event.condition(t, self.state(x), p) for event in problem.events]
            return jnp.stack([scalar(value, "an event's condition") for value in values])

        def jump(p: Any, number: Array, t: Array, x: Array) -> Array:
            jumps = [event.jump or (lambda t, x, p: x) for event in problem.events]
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

    def _as_written(self, constants: Sequence[Array]) -> Model:
        """The model before `form` is applied; the `rhs` of an implicit problem takes xdot after x."""
        problem, size = self.problem, self.layout.size
        held, fixed = list(constants[: len(self._held)]), constants[len(self._held) :]

        def call(name: str, *args: Any) -> Any:
            p = args[-1]
            free, others = iter(split(p[size : self.m], [c.shape for c in self.free])), iter(fixed)
            captured = [
                next(free).astype(c.dtype) if is_free else next(others)
                for c, is_free in zip(self._captured, self._is_free, strict=True)
            ]
            return self._traced[name](captured, p[:size], held, *args[:-1])

        def function(name: str, known: Any = None) -> Callable[..., Any]:
            return jax.jit(functools.partial(call, name)) if name in self._traced else lambda *_: known

        none = np.zeros(0)
        times = none if "times" in self._traced else join([term.times for term in problem.sampled])
        return Model(
            m=self.m,
            mass=np.ones(self.size),
            rhs=function("rhs"),
            x0=lambda p: jnp.asarray(join(jax.tree.leaves(call("x0", p)))),
            span=function("t_span", problem.t_span),
            breakpoints=function("breakpoints", none if problem.breakpoints is None else problem.breakpoints),
            times=function("times", times),
            integrand=function("Integral") if "Integral" in self._traced else None,
            pointwise=function("the objective"),
            events=tuple(problem.events),
            conditions=function("condition"),
            jump=function("jump"),
            visible=lambda x: x,
            user_p=lambda p: self.layout.rebuild(p[:size], held),
        )
