"""A problem traced for one layout of p, analysed, and ready to be bound into a `Model`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.model import dae
from odesens.core.model.binding import Binding
from odesens.core.model.functions import Functions, vector
from odesens.core.model.hazards import HazardSearch
from odesens.core.model.identity import digest
from odesens.core.model.locating import Located
from odesens.core.model.model import Doses, Model
from odesens.core.model.smoothness import holds_a_callback
from odesens.core.model.timing import drop_declared, mark_onsets
from odesens.core.model.unlocated import unknown, unlocated
from odesens.core.parameters import Layout, join, split
from odesens.core.problem import Problem

_TIMING = ("t_span", "breakpoints", "times")
_SHOWN = {"Integral": "an Integral", "condition": "an event's condition", "jump": "an event's jump"}


class Blueprint(Functions):
    """The user's functions, and all that is known of them before p is.

    Besides the flat parameters they take the integer arrays of p, and then `constants`: the tracers that they
    closed over, and their arrays. With `closures=True` floating tracers join the parameters instead, after p.

    Attributes:
        structure: The key of compiled code, which serves any blueprint that has the same; or None.
        arguments: The shapes of t, p, and the constants whose values are not known yet.
    """

    def __init__(self, problem: Problem, layout: Layout, closures: bool = False) -> None:
        super().__init__(problem, layout)
        self.compiled: dict[Any, Any] = {}
        self.last_options: dict[str, Any] = {}
        self.bars: dict[Any, float] = {}
        self.solvers: dict[Any, Any] = {}
        self.integrator: str | None = None
        self._is_free = [closures and c.dtype.kind == "f" for c in self.captured]
        self.free = [c for c, free in zip(self.captured, self._is_free, strict=True) if free]
        tracers = [c for c, free in zip(self.captured, self._is_free, strict=True) if not free]
        self._packed = self.pool.packed()
        self.constants = [*tracers, *self._packed]
        self.m = layout.size + sum(c.size for c in self.free)
        self.moving = any(map(self._moves, _TIMING))
        self._located = self._locate()
        self._hazards = self._search_hazards("rhs", "Integral")
        self._rest_hazards = self._search_hazards("rest rhs")
        self.moving |= any(located.onsets for located in self._located.values())
        others = [*self.held, *(jax.ShapeDtypeStruct(c.shape, c.dtype) for c in tracers)]
        self.arguments = (vector(), vector(self.m), *others)
        self.form = dae.analyse(
            problem, self.size, self._with_own_arrays, self.arguments, self._has_jacobian("rhs")
        )
        self.structure = self._structure()

    @property
    def reusable(self) -> bool:
        """False if it holds tracers, which must not outlive their transformation."""
        return not self.captured

    @property
    def breakpoints(self) -> int:
        """The number of breakpoints, of timed events' times, and of the onsets of powers."""
        return super().breakpoints + sum(sum(map(f.size, f.onsets)) for f in self._located.values())

    @functools.cached_property
    def restarts(self) -> int:
        """About how many times a solve may have to start again, as far as that is known."""
        switches = sum(f.knots() + sum(map(f.size, f.kinds)) for f in self._located.values())
        return self.breakpoints + self.samples + switches

    def bind(self, constants: Sequence[Array], stand_in: Any = None) -> Model:
        """The model, with these values for the constants, and for the infinite derivatives of its roots."""
        return self.form.apply(self._as_written(constants, stand_in))

    def bind_unknown(self, constants: Sequence[Array]) -> Model:
        """`bind` with this problem's own arrays, for an analysis that their values decide."""
        return self.form.apply(self._with_own_arrays(constants))

    def operations(self, which: str) -> tuple[str, ...]:
        """For a message, the model's "roots" or its "risky" operations."""
        names = []
        for name, traced in self.traced.items():
            found = [node.name for node in getattr(traced.singular, which)]
            names += [f"{operation} in {_SHOWN.get(name, name)}" for operation in found]
        return tuple(dict.fromkeys(names))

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
        return self.structure and digest(self.structure, self.traced["rhs"].reader.constants)

    def _moves(self, name: str) -> bool:
        return any(self.traced[name].reads([0], self._is_free))

    def _reads_arguments(self, name: str) -> bool:
        traced = self.traced[name]
        return any(traced.reads(range(len(traced.graph.inputs)), [True] * len(self.captured)))

    def _has_jacobian(self, name: str) -> bool:
        traced = self.traced[name]
        return traced.reader.legible and not traced.opaque

    @functools.cached_property
    def _can_be_probed(self) -> bool:
        terms = (self.traced[name] for name in ("Integral", "the objective") if name in self.traced)
        return self._has_jacobian("rhs") and not any(
            holds_a_callback(n) for f in terms for n in f.graph.nodes
        )

    def _locate(self) -> dict[str, Located]:
        found = {
            name: Located(self.traced[name], n) for name, n in self.watched.items() if name in self.traced
        }
        if any(f.foreign for f in found.values()) and not all(f.is_in_time_alone() for f in found.values()):
            for located in found.values():  # Locating them would differentiate a callback that has no rule.
                located.kinds = {}
        for name, located in found.items():
            self.cautions += [
                f"{_SHOWN.get(name, name)} has a switch that cannot be located: {switch}. If the solution "
                "crosses it, derivatives may be wrong. Move the comparison out, or declare it as an Event or "
                "in breakpoints; switches='ignore' then silences this"
                for switch in unlocated(located)
            ]
        if self.problem.switches == "find":
            self.cautions += [
                f"{_SHOWN.get(name, name)} uses the operation {operation}, of which odesens does not know "
                "where it is smooth. If it has a jump or a kink on the way, derivatives may be wrong. If it "
                "has none, switches='ignore' silences this"
                for name, traced in self.traced.items()
                for operation in dict.fromkeys(unknown(traced))
            ]
        if not (self.endless or any(self._reads_arguments(name) for name in ("t_span", "breakpoints"))):
            for located in found.values():
                drop_declared(located, self.pool.arrays, self.traced["t_span"], self.traced["breakpoints"])
        if not any(located.kinds for located in found.values()):
            return {}
        for located in found.values():
            located.complete()
            mark_onsets(located)
        return {name: located for name, located in found.items() if located.kinds}

    def _search_hazards(self, *names: str) -> dict[str, HazardSearch]:
        found = {}
        for name in (name for name in names if name in self.traced and self.problem.switches == "find"):
            count = 2 + (self.problem.kind == "implicit" and name != "Integral")
            located = self._located[name].kinds if name in self._located else ()
            found[name] = HazardSearch(self.traced[name], count, located)
        return found

    def _structure(self) -> str | None:
        problem, functions = self.problem, {name: f.structure for name, f in self.traced.items()}
        if not all(functions.values()):
            return None
        events = [
            (event.direction, event.terminal, event.jump is None)
            for event in (*self.events, *(self.rest.events if self.rest else ()))
        ]
        form = problem.kind, problem.mass, self.form.velocities, self.form.hidden, self.form.has_branches
        state, names = (str(self.state_tree), self._shapes), [self.operations(a) for a in ("roots", "risky")]
        settings = problem.objective is None, self.endless, self._is_free
        switches = {name: [node.outputs for node in f.kinds] for name, f in self._located.items()}
        hazards = [search.facts() for search in (self._hazards | self._rest_hazards).values()]
        return digest(functions, form, state, events, names, settings, switches, hazards)

    def _with_own_arrays(self, constants: Sequence[Any]) -> Model:
        return self._as_written([*constants, *self._packed], None)

    def _arguments(self, others: Any, p: Array) -> tuple[Sequence[Any], Sequence[Any]]:
        size = self.layout.size
        free = iter(split(p[size : self.m], [c.shape for c in self.free]))
        fixed = iter(others[len(self.held) :])
        captured = [
            next(free).astype(c.dtype) if is_free else next(fixed)
            for c, is_free in zip(self.captured, self._is_free, strict=True)
        ]
        return captured, (p[:size], others[: len(self.held)])

    def _as_written(self, constants: Sequence[Any], stand_in: Any) -> Model:
        """The model before `form` is applied; the `rhs` of an implicit problem takes xdot after x."""
        others, size = list(constants[: len(constants) - len(self._packed)]), self.layout.size
        arrays = self.pool.unpacked(constants[len(others) :])
        binding = Binding(self.traced, self._located, arrays, others, self._arguments, stand_in)
        x0 = binding.function("x0")
        conditions = binding.function("condition")
        doses = binding.function("doses")
        counts = [times.size for times in self.traced["doses"].shapes]
        jumps = len(self.events) + np.repeat(np.arange(len(counts)), counts)
        model = Model(
            m=self.m,
            given=size,
            mass=np.ones(self.size),
            rhs=binding.function("rhs"),
            x0=lambda p: jnp.asarray(join(jax.tree.leaves(x0(p)))),
            span=binding.function("t_span", jit=False),
            breakpoints=binding.breakpoints,
            times=binding.function("times", jit=False),
            integrand=binding.function("Integral") if "Integral" in self.traced else None,
            pointwise=binding.function("the objective"),
            events=self.events,
            conditions=lambda t, x, p: jnp.stack(conditions(t, x, p)),
            reads_state=np.array(self.traced["condition"].reads([-1]) if self.events else [], bool),
            jump=binding.function("jump"),
            doses=Doses(lambda p: join(doses(p)), jumps, self._moves("doses")) if len(jumps) else None,
            switches=binding.switches(),
            visible=lambda x: x,
            user_p=lambda p: self.layout.rebuild(p[:size], others[: len(self.held)]),
            endless=self.endless,
            hazards=binding.hazards(self._hazards),
            can_be_probed=self._can_be_probed,
        )
        return dataclasses.replace(model, before=self._before(model, binding))

    def _before(self, model: Model, binding: Binding) -> Model | None:
        """The model of an `Equilibrium`. Only its end counts, so its switches need not be located."""
        if self.rest is None:
            return None
        events, conditions = tuple(self.rest.events), binding.function("rest condition")
        return dataclasses.replace(
            model,
            rhs=binding.function("rest rhs"),
            events=events,
            conditions=lambda t, x, p: jnp.stack(conditions(t, x, p)),
            reads_state=np.ones(len(events), bool),
            jump=binding.function("rest jump"),
            doses=None,
            switches=None,
            hazards=binding.hazards(self._rest_hazards),
        )
