"""Compiles small functions of the user's, with code shared by structure as that of a problem is."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from odesens.compiler.function import Function
from odesens.core.arrays import structure
from odesens.core.model.constants import Pool
from odesens.core.model.tracing import Traced


def shared_jit(function: Callable[..., Any], name: str = "the function") -> Callable[..., Any]:
    """The function of PyTrees of arrays, compiled. What it closes over is read at its first call."""
    known: dict[Any, Any] = {}

    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.leaves(args), structure(args)
        key = tree, *map(jax.typeof, leaves)
        if key not in known:
            pool = Pool()
            traced = Traced(name, lambda *leaves: function(*tree.unflatten(leaves)), leaves, pool, [])
            known[key] = _compiled(_Code(traced, pool)), pool.packed(), structure(traced.shapes)
        run, packed, results = known[key]
        return results.unflatten(run(packed, leaves))

    return call


class _Code:
    """Compares by structure, where that is known."""

    def __init__(self, traced: Traced, pool: Pool) -> None:
        self.traced, self.pool, self.key = traced, pool, traced.structure or object()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key


@functools.lru_cache(maxsize=256)
def _compiled(code: _Code) -> Callable[..., Any]:
    def run(packed: list[Any], leaves: list[Any]) -> list[Any]:
        prepared = code.traced.prepare(code.pool.unpacked(packed))
        return jax.tree.leaves(code.traced.safely(code.traced.values(prepared, [], leaves)))

    return Function(run)
