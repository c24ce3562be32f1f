"""Names what may hide a jump or a kink: a switch that cannot be watched, or an unknown operation."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from odesens.core.model.graph import Graph, Node, is_real
from odesens.core.model.locating import Located, felt_in
from odesens.core.model.smoothness import (
    BEYOND_THE_RULES,
    TABLE,
    entry,
    is_nan_test,
    is_piecewise,
    is_smooth_function,
)
from odesens.core.model.tracing import Traced

_PLACES = {
    "while": "a while_loop",
    "scan": "a scan or fori_loop",
    "cond": "a cond that holds a loop or callback",
}
_CONVERGED = 1e-5
"""A loop that tests against a number as small as this is taken to iterate to a smooth limit."""


def unknown(traced: Traced) -> Iterator[str]:
    """Yield each operation that is not in the table and reads a number that can vary, with its line."""
    reader = traced.reader
    for node in traced.graph.walk():
        inexact = (v for v in node.inputs if jnp.issubdtype(reader.shapes[v].dtype, jnp.inexact))
        known = node.op in TABLE or node.op in BEYOND_THE_RULES or is_smooth_function(node.origin.function)
        if node.outputs and not known and not reader.active.isdisjoint(inexact):
            yield node.named(node.op)


def unlocated(located: Located) -> Iterator[str]:
    """Yield each switch in t or x that is not located, with its line."""
    for node in located.traced.graph.nodes:
        matters = not (located.changing.isdisjoint(node.inputs) or located.felt.isdisjoint(node.outputs))
        if node in located.kinds or not matters:
            continue
        if _switches(located, node):
            yield node.named()
        elif inner := _inside(located, node, located.changing):
            yield f"{inner.named()}, inside {_PLACES.get(node.op, 'a function with its own derivative rule')}"


def _switches(located: Located, node: Node) -> bool:
    known = node.op in TABLE and not is_smooth_function(node.origin.function)
    return known and is_piecewise(node, located.traced.reader.shapes)


def _inside(located: Located, node: Node, changing: set[int]) -> Node | None:
    """A comparison on changing values in the node's graphs."""
    if not node.parts or is_smooth_function(node.origin.function):
        return None
    shapes = located.traced.reader.shapes
    converges = node.op == "while" and _converges(located, node.parts[0])
    for part, moves in _parts(located, node, changing)[converges:]:
        sources = (v for v, moving in zip(part.inputs, moves, strict=True) if moving)
        reached = part.downstream(sources, located.is_stepwise)
        felt = part.upstream(v for v in part.outputs if is_real(shapes[v])) if converges else felt_in(part)
        undefined = part.downstream(v for n in part.nodes if entry(n.op).domain for v in n.outputs)
        for inner in part.nodes:
            if reached.isdisjoint(inner.inputs) or felt.isdisjoint(inner.outputs):
                continue
            switches = _switches(located, inner) or (is_nan_test(inner) and inner.inputs[0] in undefined)
            if found := inner if switches else _inside(located, inner, reached):
                return found
    return None


def _parts(located: Located, node: Node, changing: set[int]) -> list[tuple[Graph, list[bool]]]:
    """The graphs that give the node's value, and which of their inputs change. A floating carry may."""
    moves, (a, b) = [v in changing for v in node.inputs], node.params.get("ends", (0, 0))
    carry = slice(b, len(moves) - node.params["shared"]) if node.op == "while" else slice(a, b)
    moves[carry] = [is_real(located.traced.reader.shapes[v]) for v in node.inputs[carry]]
    if node.op == "while":
        return list(zip(node.parts, (moves[:a] + moves[b:], moves[a:]), strict=True))
    return [(part, moves[1:]) for part in node.parts] if node.op == "cond" else [(node.parts[0], moves)]


def _converges(located: Located, test: Graph) -> bool:
    bounds = map(located.traced.reader.constants.get, test.upstream(test.outputs))
    return any(
        isinstance(a, np.ndarray) and not a.ndim and is_real(a) and 0 < a <= _CONVERGED for a in bounds
    )
