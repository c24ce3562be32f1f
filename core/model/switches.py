"""Finds the switches of a model, and runs it with each held in a mode.

Every entry of a comparison on t or x gets a mode, which stands in for its outcome, and a margin, which is
positive while the two agree. With its modes held the model is smooth, and the integrator watches the margins.
A staircase, such as `floor` or the interval of a table, has a margin and a copy of its mode for either edge.
A mode of NaN is loose: that entry is evaluated as written.

A root has a singular derivative at zero, which no step can reach from a time that moves with p. So in a model
that has switches, a root is one too. It is off while its argument is within the tolerance of zero.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.model.graph import Graph, Interpreter, Node, is_real
from odesens.core.model.singular import LIMITED, Safe, exponent_of
from odesens.core.model.tracing import Traced


class Kind(IntEnum):
    """What the model does at a switch."""

    JUMP = 0
    KINK = 1
    ROOT = 2
    STAIR = 3


_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "lt_to": -1, "le_to": -1}
_KINKS = {"max", "min", "abs"}
_CELLS: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "floor": lambda k: (k, k + 1),
    "ceil": lambda k: (k - 1, k),
    "round": lambda k: (k - 0.5, k + 0.5),
    "convert_element_type": lambda k: (k - (k <= 0), k + (k >= 0)),
}
_ORDERINGS = {
    "argmax", "argmin", "cummax", "cummin", "reduce_max", "reduce_min", "reduce_window_max",
    "reduce_window_min", "scatter-max", "scatter-min", "sort", "top_k",
}  # fmt: skip
_HIDDEN = {*_COMPARISONS, *_KINKS, *_ORDERINGS, "sign", "clamp", "floor", "ceil", "round", "rem"}
_FACTORS = {"mul", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "integer_pow", "square"}
_PLACES = {
    "while": "a while_loop",
    "scan": "a scan or fori_loop",
    "cond": "a cond that holds a loop or callback",
}
_CONVERGED = 1e-5
"""A loop that tests against a number as small as this is taken to iterate to a smooth limit."""


class Gauges(NamedTuple):
    """For each margin: its value, the mode in use, the one across its zero, and the one as written."""

    margin: Array
    mode: Array
    across: Array
    written: Array


class Switches(NamedTuple):
    """A model's margins. `gauges(t, x, p, modes)` reads them, and `margins` only their values."""

    kinds: np.ndarray
    reads_state: np.ndarray
    reads_p: np.ndarray
    partner: np.ndarray
    """The other edge of a staircase; for any other margin, itself."""
    gauges: Callable[..., Gauges]
    margins: Callable[..., Array]

    @property
    def size(self) -> int:
        """The number of margins."""
        return len(self.kinds)


class Located:
    """The switches of one traced function, whose last `states` inputs are states and follow t."""

    def __init__(self, traced: Traced, states: int) -> None:
        self.traced, graph = traced, traced.graph
        self._shapes = traced.reader.shapes
        self.changing = graph.downstream(graph.inputs[-states - 1 :], self._is_stepwise)
        self._stateful = graph.downstream(graph.inputs[-states:], self._is_stepwise)
        # What reaches the result only through stop_gradient, as a softmax's shift does, is no kink of it.
        self._felt = graph.upstream(graph.outputs, lambda node: node.op in ("stop_gradient", "is_finite"))
        self.kinds = {node: kind for node in graph.nodes if (kind := self._kind(node)) is not None}
        self.falls_back = False

    def complete(self) -> None:
        """Adds the roots, and notes whether a held mode may outlast the domain of some operation."""
        graph, singular = self.traced.graph, self.traced.singular
        switched = graph.downstream(node.outputs[0] for node in self.kinds)
        roots = {n for n in singular.roots if n.inputs[0] in self._stateful | (switched & self.changing)}
        # A root that is a factor of a divisor must not be turned off.
        divisors = [
            n.inputs[-1]
            for n in graph.nodes
            if n.op in ("div", "log", "rsqrt", "integer_pow") and n in singular.risky
        ]
        factors = graph.upstream(divisors, lambda node: node.op not in _FACTORS)
        roots = {node for node in roots if node.outputs[0] not in factors}
        choices = [
            n for n in graph.nodes if n in self.kinds or (n.op == "select_n" and n.inputs[0] in switched)
        ]
        linked = switched | graph.upstream(v for node in choices for v in node.inputs)
        limited = (n for n in singular.risky if n.op in LIMITED and not self.changing.isdisjoint(n.inputs))
        self.falls_back = any(node.outputs[0] in linked for node in limited)
        self.kinds = {n: self.kinds.get(n, Kind.ROOT) for n in graph.nodes if n in self.kinds or n in roots}
        if self.falls_back:
            singular.gate(graph, graph.outputs)

    def size(self, node: Node) -> int:
        """The number of a switch's margins."""
        return math.prod(self._shapes[node.outputs[0]].shape) * (2 if self.kinds[node] is Kind.STAIR else 1)

    def layout(self) -> Iterator[tuple[Kind, bool, bool, int]]:
        """For each switch: its kind, whether it reads the state, whether p, and its size."""
        graph = self.traced.graph
        moved = graph.downstream([graph.inputs[0], *self.traced.places], self._is_stepwise)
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
        held = self.traced(dict(values), _Held(self, modes, stand_in, False))
        if not self.falls_back:
            return held
        written = self.traced(lax.stop_gradient(values), Interpreter())
        return jnp.where(jnp.isfinite(held), held, written)

    def gauges(self, values: dict[int, Any], modes: Array, stand_in: Any, loose: bool) -> list[Gauges]:
        """Those of each switch. Unless `loose`, no staircase may be."""
        interpreter = _Held(self, modes, stand_in, loose)
        needed = set(self.traced.graph.needed_for(node.outputs[0] for node in self.kinds))
        interpreter.fill((node for node in self.traced.nodes if node in needed), values)
        return [gauge() for gauge in interpreter.gauges]

    def unlocated(self) -> Iterator[str]:
        """The names of the switches that cannot be watched."""
        for node in self.traced.graph.nodes:
            if (
                node in self.kinds
                or self.changing.isdisjoint(node.inputs)
                or self._felt.isdisjoint(node.outputs)
            ):
                continue
            if node.op in _ORDERINGS:
                yield node.named()
            elif node.parts and not node.origin.function and (inner := self._inside(node, self.changing)):
                place = _PLACES.get(node.op, "a function with its own derivative rule")
                yield f"{inner.named()}, inside {place}"

    def _inside(self, node: Node, changing: set[int]) -> Node | None:
        """A comparison on changing values in a nested graph."""
        moves = [v in changing for v in node.inputs]
        a, b = node.params.get("ends", (0, 0))
        if node.op in ("while", "scan"):
            first, last = (b, len(moves) - node.params["shared"]) if node.op == "while" else (a, b)
            moves[first:last] = [is_real(self._shapes[v]) for v in node.inputs[first:last]]
        marks = [moves[:a] + moves[b:], moves[a:]] if node.op == "while" else [moves[node.op == "cond" :]]
        parts = node.parts if node.op in ("while", "cond") else node.parts[:1]
        for i, part in enumerate(parts):
            sources = (v for v, moving in zip(part.inputs, marks[i % len(marks)], strict=True) if moving)
            reached = part.downstream(sources, self._is_stepwise)
            if node.op == "while" and self._converges(node.parts[0]):
                felt = part.upstream(v for v in part.outputs if is_real(self._shapes[v])) if i else set()
            else:
                felt = part.upstream(part.outputs, lambda inner: inner.op in ("stop_gradient", "is_finite"))
            for inner in part.nodes:
                if reached.isdisjoint(inner.inputs) or felt.isdisjoint(inner.outputs):
                    continue
                smooth = inner.origin.function and inner.origin.function not in ("relu", "relu6", "_interp")
                if inner.op in _HIDDEN:
                    return inner
                if inner.parts and not smooth and (found := self._inside(inner, reached)):
                    return found
        return None

    def _converges(self, test: Graph) -> bool:
        known = self.traced.reader.constants
        bounds = (known.get(v) for v in test.upstream(test.outputs))
        return any(
            isinstance(a, np.ndarray) and not a.ndim and is_real(a) and 0 < a <= _CONVERGED for a in bounds
        )

    def _is_stepwise(self, node: Node) -> bool:
        """Whether its result stands still between switches."""
        return node.op in ("floor", "ceil", "round") or not any(
            jnp.issubdtype(self._shapes[v].dtype, jnp.inexact) for v in node.outputs
        )

    def _kind(self, node: Node) -> Kind | None:
        if not any(v in self.changing and is_real(self._shapes[v]) for v in node.inputs):
            return None
        if not node.outputs or not self._shapes[node.outputs[0]].size:
            return None
        if node.op in _KINKS:
            return Kind.KINK if node.outputs[0] in self._felt else None
        if node.op == "convert_element_type" and self._shapes[node.outputs[0]].dtype.kind not in "iu":
            return None
        return Kind.JUMP if node.op in _COMPARISONS else Kind.STAIR if node.op in (*_CELLS, "table") else None


class _Held(Safe):
    """Takes the switches' outcomes from `modes`, and collects functions that give their gauges."""

    def __init__(self, located: Located, modes: Array, stand_in: Any, loose: bool) -> None:
        super().__init__(located.traced.singular, stand_in)
        self.located, self.loose = located, loose
        ends = np.cumsum([0, *map(located.size, located.kinds)])
        self.modes = {node: modes[ends[i] : ends[i + 1]] for i, node in enumerate(located.kinds)}
        self.gauges: list[Callable[[], Gauges]] = []
        self.outlasted = jnp.zeros((), bool)
        self._has_powers = any(node.op == "pow" for node in located.kinds)

    def evaluate(self, node: Node, args: list[Any]) -> Sequence[Any]:
        kind = self.located.kinds.get(node)
        if kind is None:
            return super().evaluate(node, args)
        if kind is Kind.STAIR:
            return [self._stair(node, args)]
        if kind is Kind.JUMP:
            gap = _COMPARISONS[node.op] * (args[0] - args[1])
            return [self._side(node, gap, super().evaluate(node, args)[0])]
        if kind is Kind.ROOT:
            n = exponent_of(node, args)
            if node.op == "pow":  # A negative base has no derivative in the exponent, even a whole one.
                args = [args[0], jnp.where(self.outlasted & (args[0] < 0), n, args[1])]
            regular = (n >= 2) | (n == 1) | (n <= 0)
            gap = jnp.where(regular, jnp.inf, args[0])
            return [self.root(node, args, self._side(node, gap, gap > 0) | regular)]
        if node.op == "abs":
            return [jnp.where(self._side(node, args[0], args[0] >= 0), args[0], -args[0])]
        # At a tie a guard lets its state through, which is the side on which the model is meant to run.
        a, b = args if node.inputs[0] in self.located.changing else args[::-1]
        gap = a - b if node.op == "max" else b - a
        return [jnp.where(self._side(node, gap, ~(gap < 0)), a, b)]

    def _side(self, node: Node, gap: Array, written: Array) -> Array:
        """Whether a switch is held on the side where `gap` is positive."""
        mode = self.modes[node].reshape(jnp.shape(written))
        side = jnp.where(jnp.isnan(mode), written, mode > 0)
        if self._has_powers:
            self.outlasted |= jnp.any(side != written)

        def gauges() -> Gauges:
            parts = jnp.where(side, gap, -gap), side, ~side, written
            return Gauges(*(jnp.asarray(part, float).ravel() for part in parts))

        self.gauges.append(gauges)
        return side

    def _stair(self, node: Node, args: list[Any]) -> Array:
        result = self.singular.reader.shapes[node.outputs[0]]
        mode = self.modes[node][: result.size].reshape(result.shape)
        written = mode
        if self.loose:
            written = jnp.asarray(Interpreter().apply(node, lax.stop_gradient(args))[0], float)
            mode = jnp.where(jnp.isnan(mode), written, mode)

        def gauges() -> Gauges:
            if node.op == "table":
                knots, x, k = jnp.asarray(args[0], float), args[1], mode.astype(int)
                low = jnp.where(k > 0, knots[jnp.maximum(k - 1, 0)], -jnp.inf)
                high = jnp.where(k < len(knots), knots[jnp.minimum(k, len(knots) - 1)], jnp.inf)
            else:
                x, (low, high) = args[0], _CELLS[node.op](mode)
            pairs = (x - low, high - x), (mode, mode), (mode - 1, mode + 1), (written, written)
            return Gauges(*(jnp.stack(pair).astype(float).ravel() for pair in pairs))

        self.gauges.append(gauges)
        return mode.astype(result.dtype)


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
