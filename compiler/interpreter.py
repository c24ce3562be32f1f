"""The table from primitive to rule, and the loop that applies it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from odesens.compiler.arrays import Array, known
from odesens.compiler.graph import Graph, checked
from odesens.compiler.ir import Unsupported
from odesens.compiler.loops import SMALL

Rule = Callable[..., Array | Sequence[Array]]
R = TypeVar("R", bound=Rule)

RULES: dict[str, Rule] = {}
"""A rule takes the shape and type of the first result, then the operands, then the primitive's parameters."""
_DEAREST = 40
_UPDATES = ("dynamic_update_slice", "scatter", "while", "scan", "cond")


def rule(*names: str) -> Callable[[R], R]:
    """Enters a function in the table, for these primitives."""

    def enter(function: R) -> R:
        RULES.update(dict.fromkeys(names, function))
        return function

    return enter


def evaluate(jaxpr: Any, arguments: Sequence[Array]) -> list[Array]:
    """Builds the code of a jaxpr, and decides which large arrays are stored rather than fused."""
    graph = Graph(jaxpr)
    arrays = dict(enumerate(arguments)) | {v: known(x) for v, x in graph.constants.items() if v in graph.uses}
    for variable, array in enumerate(arguments):
        if graph.uses[variable] > 1:
            array.cheap()
    updated = {v for node in graph.nodes if node.name.startswith(_UPDATES) for v in node.inputs}
    for node in graph.nodes:
        if node.name not in RULES:
            raise Unsupported(f"the operation {node.name!r}")
        if not node.effects and not any(checked(aval).size for aval in node.results):
            results: Any = [Array(aval.shape, aval.dtype, items=[]) for aval in node.results]
        else:
            operands = [arrays[variable] for variable in node.inputs]
            results = RULES[node.name](node.results[0] if node.results else None, *operands, **node.params)
        for variable, array in zip(
            node.outputs, [results] if type(results) is Array else results, strict=True
        ):
            if array.size > SMALL:
                # A slice that was still to be read would keep its source from being updated in place.
                if any(v in updated and arrays[v].size > 4 * array.size for v in node.inputs):
                    array.store()
                elif graph.uses[variable] > 1:
                    array.cheap()
                array.cheap(_DEAREST)
            arrays[variable] = array
    return [arrays[variable] for variable in graph.outputs]
