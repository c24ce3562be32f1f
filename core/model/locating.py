"""Finds the switches in a traced function."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.model.graph import Graph, Interpreter, Node, is_real
from odesens.core.model.holding import CELLS, COMPARISONS, KINKS, Held
from odesens.core.model.reading import is_even
from odesens.core.model.singular import LIMITED
from odesens.core.model.switches import Gauges, Kind
from odesens.core.model.tracing import Traced

_NARROWING = {"exp", "exp2", "logistic", "tanh", "erf", "erfc", "pow", "integer_pow", "div"}
_FACTORS = {"mul", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "integer_pow", "square"}
_DIVIDING = {"div", "log", "rsqrt", "integer_pow"}


def felt_in(graph: Graph) -> set[int]:
    """What reaches the result other than through stop_gradient. A softmax's shift, say, is no kink of it."""
    return graph.upstream(graph.outputs, lambda node: node.op in ("stop_gradient", "is_finite"))


class Located:
    """The switches of one traced function, whose last `states` inputs are states and follow t."""

    def __init__(self, traced: Traced, states: int) -> None:
        self.traced, graph = traced, traced.graph
        self._shapes = traced.reader.shapes
        self.changing = graph.downstream(graph.inputs[-states - 1 :], self.is_stepwise)
        self._stateful = graph.downstream(graph.inputs[-states:], self.is_stepwise)
        self.felt = felt_in(graph)
        self.kinds = {node: kind for node in graph.nodes if (kind := self._kind(node)) is not None}
        self.falls_back = False

    def complete(self) -> None:
        """Adds the roots, and notes whether a held mode may outlast the domain of some operation."""
        graph, singular = self.traced.graph, self.traced.singular
        switched = graph.downstream(node.outputs[0] for node in self.kinds)
        choices = [
            n for n in graph.nodes if n in self.kinds or (n.op == "select_n" and n.inputs[0] in switched)
        ]
        linked = switched | graph.upstream(v for node in choices for v in node.inputs)
        limited = (n for n in singular.risky if n.op in LIMITED and not self.changing.isdisjoint(n.inputs))
        self.falls_back = any(node.outputs[0] in linked for node in limited)
        kinds = (
            dict.fromkeys(self._landmarks(), Kind.LANDMARK)
            | dict.fromkeys(self._roots(switched), Kind.ROOT)
            | self.kinds
        )
        self.kinds = {node: kinds[node] for node in graph.nodes if node in kinds}
        if self.falls_back:
            singular.gate(graph, graph.outputs)

    def _roots(self, switched: set[int]) -> list[Node]:
        """Those of the state or of a switch, but no factor of a divisor: that must not be turned off."""
        graph, singular = self.traced.graph, self.traced.singular
        divisors = [node.inputs[-1] for node in singular.risky if node.op in _DIVIDING]
        factors = graph.upstream(divisors, lambda node: node.op not in _FACTORS)
        bases = self._stateful | (switched & self.changing)
        return [node for node in singular.roots if node.inputs[0] in bases and node.outputs[0] not in factors]

    def _landmarks(self) -> Iterator[Node]:
        """The squares and sines of t that a comparison sees through something that can narrow a peak."""
        graph = self.traced.graph
        compared = graph.upstream(v for node in self.kinds for v in node.inputs)
        narrowing = [n for n in graph.nodes if n.op in _NARROWING and n.outputs[0] in compared]
        divisors = [node.inputs[-1] for node in narrowing if node.op == "div"]
        inside = graph.upstream([*divisors, *(node.inputs[0] for node in narrowing if node.op != "div")])
        timed = (inside & self.changing) - self._stateful
        for node in graph.nodes:
            peaks = node.op in ("sin", "cos") or (
                is_even(node.op, node.params, node.inputs) and node.op != "dot_general"
            )
            if peaks and node.outputs[0] in timed:
                yield node

    def size(self, node: Node) -> int:
        """The number of a switch's margins."""
        return math.prod(self._shapes[node.outputs[0]].shape) * (2 if self.kinds[node] is Kind.STAIR else 1)

    def layout(self) -> Iterator[tuple[Kind, bool, bool, int]]:
        """For each switch: its kind, whether it reads the state, whether p, and its size."""
        graph = self.traced.graph
        moved = graph.downstream([graph.inputs[0], *self.traced.places], self.is_stepwise)
        for node, kind in self.kinds.items():
            yield (
                kind,
                not self._stateful.isdisjoint(node.inputs),
                not moved.isdisjoint(node.inputs),
                self.size(node),
            )

    def knots(self) -> int:
        """How many entries its tables have."""
        return sum(self._shapes[node.inputs[0]].size for node in self.kinds if node.op == "table")

    def run(self, values: dict[int, Any], modes: Array, stand_in: Any) -> Any:
        """The function with these modes held. Where they have outlasted its domain, it is as written."""
        held = self.traced(dict(values), self._held(modes, stand_in, False))
        if not self.falls_back:
            return held
        written = self.traced(lax.stop_gradient(values), Interpreter())
        return jnp.where(jnp.isfinite(held), held, written)

    def gauges(self, values: dict[int, Any], modes: Array, stand_in: Any, loose: bool) -> list[Gauges]:
        """Those of each switch. Unless `loose`, no staircase may be."""
        interpreter = self._held(modes, stand_in, loose)
        needed = set(self.traced.graph.needed_for(node.outputs[0] for node in self.kinds))
        interpreter.fill((node for node in self.traced.nodes if node in needed), values)
        return [gauge() for gauge in interpreter.gauges]

    def _held(self, modes: Array, stand_in: Any, loose: bool) -> Held:
        ends = np.cumsum([0, *map(self.size, self.kinds)])
        own = {node: modes[ends[i] : ends[i + 1]] for i, node in enumerate(self.kinds)}
        return Held(self.traced.singular, self.kinds, own, self.changing, stand_in, loose)

    def is_stepwise(self, node: Node) -> bool:
        """Whether its result stands still between switches."""
        return node.op in ("floor", "ceil", "round") or not any(
            jnp.issubdtype(self._shapes[v].dtype, jnp.inexact) for v in node.outputs
        )

    def _kind(self, node: Node) -> Kind | None:
        if not any(v in self.changing and is_real(self._shapes[v]) for v in node.inputs):
            return None
        if not node.outputs or not self._shapes[node.outputs[0]].size:
            return None
        if node.op in KINKS:
            return Kind.KINK if node.outputs[0] in self.felt else None
        if node.op == "convert_element_type" and self._shapes[node.outputs[0]].dtype.kind not in "iu":
            return None
        return Kind.JUMP if node.op in COMPARISONS else Kind.STAIR if node.op in (*CELLS, "table") else None


def describe(located: Sequence[Located]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first four fields of `Switches`, for these functions in turn."""
    kinds, states, moved, sizes = map(
        np.array, zip(*(row for f in located for row in f.layout()), strict=True)
    )
    edges = [
        np.roll(np.arange(n), n // 2 * (kind == Kind.STAIR)) for kind, n in zip(kinds, sizes, strict=True)
    ]
    partner = np.concatenate(edges) + np.repeat(np.cumsum(sizes) - sizes, sizes)
    return kinds.repeat(sizes), states.repeat(sizes), moved.repeat(sizes), partner
