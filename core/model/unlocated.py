"""Names the switches that cannot be watched: those in loops and rules, and orderings of many entries."""

from collections.abc import Iterator

import numpy as np

from odesens.core.model.graph import Graph, Node, is_real
from odesens.core.model.holding import COMPARISONS, KINKS
from odesens.core.model.locating import Located, felt_in

_ORDERINGS = {
    "argmax", "argmin", "cummax", "cummin", "reduce_max", "reduce_min", "reduce_window_max",
    "reduce_window_min", "scatter-max", "scatter-min", "sort", "top_k",
}  # fmt: skip
_HIDDEN = {*COMPARISONS, *KINKS, *_ORDERINGS, "sign", "clamp", "floor", "ceil", "round", "rem"}
_PLACES = {
    "while": "a while_loop",
    "scan": "a scan or fori_loop",
    "cond": "a cond that holds a loop or callback",
}
_CONVERGED = 1e-5
"""A loop that tests against a number as small as this is taken to iterate to a smooth limit."""
_PIECEWISE = {None, "relu", "relu6", "_interp", "searchsorted", "digitize"}
"""The user's own code, and those of JAX's functions with a rule or a loop that are not smooth."""


def unlocated(located: Located) -> Iterator[str]:
    """Each with its line."""
    for node in located.traced.graph.nodes:
        matters = not (located.changing.isdisjoint(node.inputs) or located.felt.isdisjoint(node.outputs))
        if node in located.kinds or not matters:
            continue
        if node.op in _ORDERINGS:
            yield node.named()
        elif inner := _inside(located, node, located.changing):
            yield f"{inner.named()}, inside {_PLACES.get(node.op, 'a function with its own derivative rule')}"


def _inside(located: Located, node: Node, changing: set[int]) -> Node | None:
    """A comparison on changing values in the node's graphs."""
    if not node.parts or node.origin.function not in _PIECEWISE:
        return None
    shapes = located.traced.reader.shapes
    converges = node.op == "while" and _converges(located, node.parts[0])
    for part, moves in _parts(located, node, changing)[converges:]:
        sources = (v for v, moving in zip(part.inputs, moves, strict=True) if moving)
        reached = part.downstream(sources, located.is_stepwise)
        felt = part.upstream(v for v in part.outputs if is_real(shapes[v])) if converges else felt_in(part)
        for inner in part.nodes:
            if reached.isdisjoint(inner.inputs) or felt.isdisjoint(inner.outputs):
                continue
            truncates = inner.op == "convert_element_type" and shapes[inner.outputs[0]].dtype.kind in "iu"
            if found := inner if truncates or inner.op in _HIDDEN else _inside(located, inner, reached):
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
