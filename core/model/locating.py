"""Finds the switches in a traced function."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.model.graph import Graph, Node, is_real
from odesens.core.model.holding import Held
from odesens.core.model.reading import is_even
from odesens.core.model.singular import Plain
from odesens.core.model.smoothness import (
    Form,
    entry,
    holds_a_callback,
    is_nan_test,
    is_piecewise,
    is_stepwise,
)
from odesens.core.model.switches import Gauges, Kind
from odesens.core.model.tracing import Traced

_NARROWING = {"exp", "exp2", "logistic", "tanh", "erf", "erfc", "pow", "integer_pow", "div"}
_FACTORS = {"mul", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "integer_pow", "square"}
_KINDS = {Form.COMPARISON: Kind.JUMP, Form.KINK: Kind.KINK, Form.STAIRCASE: Kind.STAIR}
_DIVIDING = {"div", "log", "rsqrt", "integer_pow"}


def felt_in(graph: Graph) -> set[int]:
    """What reaches the result other than through stop_gradient. A softmax's shift, say, is no kink of it."""
    return graph.upstream(graph.outputs, lambda node: node.op in ("stop_gradient", "is_finite"))


class Located:
    """The switches of one traced function, whose last `states` inputs are states and follow t.

    Attributes:
        changing, stateful, moved: The values that vary, between switches, with t or x; with x; and with p.
        foreign: The values that come from a callback with no derivative rule, which reads t or x.
        onsets: The switches at which a power may set in.
    """

    def __init__(self, traced: Traced, states: int) -> None:
        self.traced, graph = traced, traced.graph
        self._shapes, self.time = traced.reader.shapes, graph.inputs[-states - 1]
        self.changing = graph.downstream(graph.inputs[-states - 1 :], self.is_stepwise)
        self.stateful = graph.downstream(graph.inputs[-states:], self.is_stepwise)
        self.moved = graph.downstream([graph.inputs[0], *traced.places], self.is_stepwise)
        self.felt = felt_in(graph)
        self.kinds = {node: kind for node in graph.nodes if (kind := self._kind(node)) is not None}
        self.foreign = graph.downstream(v for n in graph.nodes if self._lacks_a_rule(n) for v in n.outputs)
        self.falls_back = False
        self.onsets: tuple[Node, ...] = ()

    def _lacks_a_rule(self, node: Node) -> bool:
        reads = not self.changing.isdisjoint(node.inputs)
        return reads and node.op != "rule" and holds_a_callback(node)

    def is_in_time_alone(self) -> bool:
        """Return whether no switch reads the state, p or a callback."""
        return all((self.stateful | self.moved | self.foreign).isdisjoint(n.inputs) for n in self.kinds)

    def complete(self) -> None:
        """Add the roots and the tests of equality, and note whether a held mode may outlast some domain.

        A kink that such a test reads is a jump of the model, as in the derivative of a maximum.
        """
        graph, singular = self.traced.graph, self.traced.singular
        equalities = [node for node in graph.nodes if self._tests_equality(node)]
        tested = graph.upstream((v for node in equalities for v in node.inputs), self.is_stepwise)
        for node in (node for node, kind in self.kinds.items() if kind is Kind.KINK):
            self.kinds[node] = Kind.JUMP if node.outputs[0] in tested else Kind.KINK
        self.kinds |= dict.fromkeys(equalities, Kind.EQUALITY)
        switched = graph.downstream(node.outputs[0] for node in self.kinds)
        choices = [
            n for n in graph.nodes if n in self.kinds or (n.op == "select_n" and n.inputs[0] in switched)
        ]
        linked = switched | graph.upstream(v for node in choices for v in node.inputs)
        limited = (n for n in singular.risky if equalities or entry(n.op).domain)
        self.falls_back = any(
            n.outputs[0] in linked and not self.changing.isdisjoint(n.inputs) for n in limited
        )
        kinds = (
            dict.fromkeys(self._landmarks(), Kind.LANDMARK)
            | dict.fromkeys(self._roots(switched), Kind.ROOT)
            | self.kinds
        )
        self.kinds = {node: kinds[node] for node in graph.nodes if node in kinds}
        if self.falls_back:
            singular.gate(graph, graph.outputs)
            # A root must know whether any comparison is held beyond its threshold, so those come first.
            compared = [n.outputs[0] for n, kind in self.kinds.items() if kind is not Kind.ROOT]
            late = graph.downstream(n.outputs[0] for n in singular.risky if entry(n.op).domain)
            ranks = graph.upstream(v for v in compared if v not in late), graph.upstream(compared)
            self.traced.nodes = tuple(
                sorted(self.traced.nodes, key=lambda n: [rank.isdisjoint(n.outputs) for rank in ranks])
            )

    def _tests_equality(self, node: Node) -> bool:
        constants = [self.traced.reader.constants.get(v) for v in node.inputs]
        infinite = any(isinstance(c, np.ndarray) and not np.isfinite(c).any() for c in constants)
        return node.op in ("eq", "ne") and self._varies(node) and not (infinite or is_nan_test(node))

    def _roots(self, switched: set[int]) -> list[Node]:
        """Those of the state or of a switch, but no factor of a divisor: that must not be turned off."""
        graph, singular = self.traced.graph, self.traced.singular
        divisors = [node.inputs[-1] for node in singular.risky if node.op in _DIVIDING]
        factors = graph.upstream(divisors, lambda node: node.op not in _FACTORS)
        bases = self.stateful | (switched & self.changing)
        return [node for node in singular.roots if node.inputs[0] in bases and node.outputs[0] not in factors]

    def _landmarks(self) -> Iterator[Node]:
        """The squares and sines of t that a comparison sees through something that can narrow a peak."""
        graph = self.traced.graph
        compared = graph.upstream(v for node in self.kinds for v in node.inputs)
        narrowing = [n for n in graph.nodes if n.op in _NARROWING and n.outputs[0] in compared]
        divisors = [node.inputs[-1] for node in narrowing if node.op == "div"]
        inside = graph.upstream([*divisors, *(node.inputs[0] for node in narrowing if node.op != "div")])
        timed = (inside & self.changing) - self.stateful
        for node in graph.nodes:
            peaks = node.op in ("sin", "cos") or (
                is_even(node.op, node.params, node.inputs) and node.op != "dot_general"
            )
            if peaks and node.outputs[0] in timed:
                yield node

    def size(self, node: Node) -> int:
        """The number of a switch's margins."""
        return math.prod(self._shapes[node.outputs[0]].shape) * (2 if self.kinds[node] is Kind.STAIR else 1)

    def layout(self) -> Iterator[tuple[Kind, bool, bool, bool, int]]:
        """Yield for each switch its first four fields of `Switches`, and its size."""
        for node, kind in self.kinds.items():
            state, p = (not values.isdisjoint(node.inputs) for values in (self.stateful, self.moved))
            yield kind, state, p, node in self.onsets, self.size(node)

    def knots(self) -> int:
        """How many entries its tables have."""
        return sum(self._shapes[node.inputs[0]].size for node in self.kinds if node.op == "table")

    def run(self, values: dict[int, Any], modes: Array, stand_in: Any) -> Any:
        """The function with these modes held. Where they have outlasted its domain, it is as written."""
        held = self.traced(dict(values), self._held(modes, stand_in, False))
        if not self.falls_back:
            return held
        written = self.traced(lax.stop_gradient(values), Plain(self.traced.singular, stand_in))
        return jnp.where(jnp.isfinite(held), held, written)

    def gauges(self, values: dict[int, Any], modes: Array, stand_in: Any, loose: bool) -> list[Gauges]:
        """Those of each switch. Unless `loose`, no staircase may be."""
        interpreter = self._held(modes, stand_in, loose)
        needed = set(self.traced.graph.needed_for(node.outputs[0] for node in self.kinds))
        interpreter.fill((node for node in self.traced.nodes if node in needed), values)
        return [interpreter.gauges[node]() for node in self.kinds]

    def _held(self, modes: Array, stand_in: Any, loose: bool) -> Held:
        ends = np.cumsum([0, *map(self.size, self.kinds)])
        own = {node: modes[ends[i] : ends[i + 1]] for i, node in enumerate(self.kinds)}
        return Held(self.traced.singular, self.kinds, own, self.changing, stand_in, loose)

    def is_stepwise(self, node: Node) -> bool:
        """Whether its result stands still between switches."""
        return is_stepwise(node, self._shapes)

    def _varies(self, node: Node) -> bool:
        reads = any(v in self.changing and is_real(self._shapes[v]) for v in node.inputs)
        return reads and bool(node.outputs) and self._shapes[node.outputs[0]].size > 0

    def _kind(self, node: Node) -> Kind | None:
        if not self._varies(node):
            return None
        if node.op == "table" or (node.op == "convert_element_type" and is_piecewise(node, self._shapes)):
            return Kind.STAIR
        kind = _KINDS.get(entry(node.op).form)
        return None if kind is Kind.KINK and node.outputs[0] not in self.felt else kind


def describe(located: Sequence[Located]) -> tuple[Any, Any, Any, Any, Any]:
    """The first five fields of `Switches`, for these functions in turn."""
    kinds, states, moved, onsets, sizes = map(
        np.array, zip(*(row for f in located for row in f.layout()), strict=True)
    )
    edges = [
        np.roll(np.arange(n), n // 2 * (kind == Kind.STAIR)) for kind, n in zip(kinds, sizes, strict=True)
    ]
    partner = np.concatenate(edges) + np.repeat(np.cumsum(sizes) - sizes, sizes)
    return kinds.repeat(sizes), states.repeat(sizes), moved.repeat(sizes), onsets.repeat(sizes), partner
