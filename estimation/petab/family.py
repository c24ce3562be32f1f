"""Experiments whose conditions differ only in their values, as functions that they all share.

Every name is given the prefix of the stage in which it is read, so that one table holds all the definitions:
"start:" for the initial values, "rest:" while the model comes to rest, and "run:" after that. What is left
undefined is an input: the time, a state, an estimated parameter ("$k"), or a slot ("#3") for a value that
differs between the experiments. Functions take the inputs as (numbers, t, x, q), where `numbers` are the
experiment's known values and q the parameters that it reads.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.errors import InputError
from odesens.estimation.petab.formulas import TIME, Formula, Scope, inputs_of, map_leaves, names_in, template
from odesens.estimation.petab.rates import derivatives, stacked
from odesens.estimation.petab.sbml import Network
from odesens.estimation.petab.tables import Experiment, Tables

Changes = Mapping[str, Formula]
Shape = tuple[bool, tuple[tuple[tuple[str, Formula], ...], ...]]
"""Whether the model first comes to rest, and each period's changes with slots for their values."""


def shape_of(experiment: Experiment, tables: Tables) -> tuple[Shape, list[Any]]:
    """The shape of an experiment, and the values of its slots. Slot 0 is the start time."""
    leaves: list[Any] = [next(period.time for period in experiment.periods if period.time > -math.inf)]

    def varies(leaf: Any) -> bool:
        return isinstance(leaf, float) or leaf in tables.parameters

    periods = tuple(
        tuple((target, template(period.changes[target], leaves, varies)) for target in sorted(period.changes))
        for period in experiment.periods
    )
    return (experiment.periods[0].time == -math.inf, periods), [value_of(leaf, tables) for leaf in leaves]


def value_of(leaf: Any, tables: Tables) -> float | str:
    """A number, or the input that stands for an estimated parameter."""
    if isinstance(leaf, float):
        return leaf
    return f"${leaf}" if tables.parameters[leaf].estimated else tables.parameters[leaf].nominal


def staged(formula: Formula, stage: str) -> Formula:
    def renamed(leaf: Any) -> Formula:
        if leaf == TIME:
            return TIME if stage in ("rest", "run") else "#0"
        return leaf if isinstance(leaf, float) or leaf.startswith("#") else f"{stage}:{leaf}"

    return map_leaves(renamed, formula)


class Family:
    """`values` has the slots' values for each experiment, and `outputs` are read by the measurements."""

    def __init__(
        self,
        network: Network,
        tables: Tables,
        shape: Shape,
        values: Sequence[list[Any]],
        outputs: Sequence[Formula],
    ) -> None:
        self.network, self.rests = network, shape[0]
        periods = [dict(changes) for changes in shape[1]]
        first, resumed = periods[0], periods[1] if self.rests else {}
        self.later: list[Changes] = [*periods[1 + self.rests :]]
        if ruled := [target for changes in periods for target in changes if target in network.rules]:
            raise InputError(f"a condition sets {ruled[0]}, which follows a rule of the model")
        computed = [name for name, value in resumed.items() if any(n[0] != "#" for n in names_in(value))]
        changed = [target for changes in self.later for target in changes]
        self.states = list(dict.fromkeys([*network.variables, *changed, *computed]))
        self.restart: Changes = {name: value for name, value in resumed.items() if name in self.states}
        self.definitions: dict[str, Formula] = {}
        self._define(tables, first, resumed)
        if not self.states:  # A solver needs one.
            self.states, self.definitions["start:@idle"] = ["@idle"], 0.0
        self._columns = {f"#{number}": column for number, column in enumerate(zip(*values, strict=True))}
        self.definitions |= {
            slot: column[0] for slot, column in self._columns.items() if len(set(column)) == 1
        }
        self._places = {
            f"{stage}:{name}": i for i, name in enumerate(self.states) for stage in ("rest", "run")
        }

        inputs = [
            name for name in inputs_of(self._formulas(outputs), self.definitions) if name not in self._places
        ]
        if unknown := [name.partition(":")[2] for name in inputs if name[0] not in "$#@"]:
            cause = "has no value" if unknown[0] in network.entities else "is not defined"
            raise InputError(f"{unknown[0]!r} {cause}, in the model or in the tables")
        slots = [name for name in inputs if name[0] == "#"]
        known = [slot for slot in slots if all(isinstance(value, float) for value in self._columns[slot])]
        self._known = {slot: number for number, slot in enumerate(known)}
        self._free = {
            name: i for i, name in enumerate(n for n in inputs if n != TIME and n not in self._known)
        }

    def _define(self, tables: Tables, first: Changes, resumed: Changes) -> None:
        network = self.network
        given = {name: value_of(name, tables) for name in tables.parameters}
        if ruled := [name for name in given if name in network.rules]:
            raise InputError(f"the parameter table lists {ruled[0]}, which follows a rule of the model")

        def initial(stage: str, changes: Changes) -> dict[str, Formula]:
            own = {name: staged(value, stage) for name, value in (network.initial | network.rules).items()}
            own |= given | {name: staged(value, stage) for name, value in changes.items()}
            self.definitions |= {f"{stage}:{name}": value for name, value in own.items()}
            return {name: f"{stage}:{name}" for name in own}

        constants = during = initial("start", first)
        if self.rests and tables.version == 1:  # Only the species remember the first condition.
            kept = {name: constants[name] for name in network.species - resumed.keys() if name in constants}
            during = initial("again", resumed) | kept
        elif self.rests:
            during = {**constants, **resumed}
        for stage, values in (("rest", constants), ("run", during)):
            values = values | {name: staged(rule, stage) for name, rule in network.rules.items()}
            self.definitions |= {f"{stage}:{n}": value for n, value in values.items() if n not in self.states}

    def _formulas(self, outputs: Sequence[Formula]) -> list[Formula]:
        """All that any of the functions evaluates."""
        network = self.network
        dynamic = [*(flow.rate for flow in network.flows), *network.volumes.values()]
        for event in network.events:
            dynamic += [event.condition, *event.assignments.values()]
        running = [*dynamic, *outputs, *(value for changes in self.later for value in changes.values())]
        resting = [*dynamic, *self.restart.values()] if self.rests else []
        starts = [f"start:{name}" for name in self.states]
        return [*starts, "#0", *(staged(f, "rest") for f in resting), *(staged(f, "run") for f in running)]

    def numbers(self, member: int) -> np.ndarray:
        """An experiment's known values."""
        return np.array([self._columns[slot][member] for slot in self._known], dtype=float)

    def parameters(self, member: int) -> list[float | str]:
        """What stands in q for an experiment: "$" and a parameter's name, or a number if it is known here."""
        return [self._columns[name][member] if name[0] == "#" else name for name in self._free]

    def inputs(self, formula: Formula, stage: str) -> set[str]:
        """Which of "time", "states" and "parameters" a formula reads."""
        names = inputs_of([staged(formula, stage)], self.definitions)
        kinds = {"time": [TIME], "states": self._places, "parameters": self._free}
        return {kind for kind, members in kinds.items() if any(name in members for name in names)}

    def scope(self, numbers: Any, t: Any, state: Callable[[int], Any], q: Any, **slots: Any) -> Scope:
        def given(name: str) -> Any:
            if name in self._places:
                return state(self._places[name])
            if name in self._known:
                return _entry(numbers, self._known[name])
            return t if name == TIME else slots[name] if name in slots else _entry(q, self._free[name])

        return Scope(self.definitions, given)

    def at(self, numbers: Any, t: Any, x: Any, q: Any) -> Scope:
        return self.scope(numbers, t, functools.partial(_entry, x), q)

    def start(self, numbers: Any, q: Array) -> Array:
        """The initial state, after the events that fire because their conditions hold there."""
        scope, stage = self.at(numbers, None, None, q), "rest" if self.rests else "run"
        x = stacked([scope(f"start:{name}") for name in self.states])
        before = self.at(numbers, scope("#0"), x, q)
        for event in self.network.events:
            if event.at_start:
                after = self.assign(event.assignments, stage, numbers, scope("#0"), x, q)
                x = jnp.where(before.truth(staged(event.condition, stage)), after, x)
        return x

    def assign(self, changes: Changes, stage: str, numbers: Any, t: Any, x: Array, q: Array) -> Array:
        """The state after changes that are made together."""
        scope = self.at(numbers, t, x, q)
        for name, value in changes.items():
            x = jnp.where(np.arange(len(x)) == self.states.index(name), scope(staged(value, stage)), x)
        return x

    @functools.cached_property
    def rhs(self) -> dict[str, Callable[..., Array]]:
        """For each stage. They are jitted so that all the experiments share one tracing."""
        return {stage: jax.jit(functools.partial(self._rhs, stage)) for stage in ("rest", "run")}

    def _rhs(self, stage: str, numbers: Array, t: Array, x: Array, q: Array) -> Array:
        network, places = self.network, self._places
        terms = [(places[f"run:{f.target}"], f.coefficient, staged(f.rate, stage)) for f in network.flows]
        volumes = [staged(network.volumes.get(name, 1.0), stage) for name in self.states]
        states = [f"{stage}:{name}" for name in self.states]
        return derivatives(self.at(numbers, t, x, q), self.definitions, terms, volumes, states, x)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rhs"}


def _entry(vector: Any, index: int) -> Any:
    if isinstance(vector, np.ndarray):
        return float(vector[index])
    return lax.index_in_dim(vector, index, keepdims=False)
