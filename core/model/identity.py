"""The one definition of when two models are the same: digests that are equal from one process to the next.

A model's structure is its graphs, with their derivative rules and the constants that are compiled in. That
keys compiled code. Its identity adds the constants that are passed as arguments, and keys results. Neither
exists for a model that holds something which cannot be read, such as a callback to Python.
"""

import enum
import functools
import hashlib
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from odesens.core.arrays import is_traced
from odesens.core.model.graph import Node
from odesens.core.model.reading import Reader

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype)


class _IllegibleError(Exception):
    """Something that may differ from another without showing it."""


def digest(*things: Any) -> str | None:
    """A digest of graphs, arrays, plain values and containers of them; None if one cannot be read."""
    total = hashlib.sha256()
    try:
        for piece in _spelled(things):
            data = piece.encode() if isinstance(piece, str) else piece
            total.update(len(data).to_bytes(8) + data)
    except _IllegibleError:
        return None
    return total.hexdigest()


def _spelled(thing: Any) -> Iterator[str | bytes]:
    if isinstance(thing, _PLAIN):
        yield repr(thing)
    elif isinstance(thing, Node):
        yield from _node(thing)
    elif isinstance(thing, np.ndarray | np.generic | jax.Array):
        yield from _array(thing)
    elif isinstance(thing, Jaxpr | ClosedJaxpr):
        reader = Reader()
        graph = reader.graph(thing)
        if not reader.legible:
            raise _IllegibleError
        yield from _spelled((graph, reader.spelled_shapes(), reader.constants))
    elif isinstance(thing, tuple | list | dict):
        yield f"{len(thing)} items"
        for item in thing.items() if isinstance(thing, dict) else thing:
            yield from _spelled(item)
    elif callable(thing) or " at 0x" in (text := repr(thing)) or "..." in text:
        raise _IllegibleError
    else:
        yield text


def _array(array: Any) -> Iterator[str | bytes]:
    if is_traced(array):
        raise _IllegibleError
    yield f"{array.dtype}{array.shape}"
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    yield np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _node(node: Node) -> Iterator[str | bytes]:
    params = node.params
    if node.primitive is not None and (not _is_built_in(node.primitive) or node.op == "ffi_call"):
        raise _IllegibleError
    if "call_jaxpr" in params and node.op.startswith("custom_"):  # A rule beyond the orders that are traced.
        params = {"call_jaxpr": params["call_jaxpr"]}
    elif node.op == "call_hi_primitive":  # The same.
        params = {"kind": type(params["_prim"]).__qualname__}
    elif node.op.startswith("random_"):
        params = {key: getattr(value, "name", value) for key, value in params.items()}
    plain = not node.parts and _is_plain(tuple(params.values()))
    yield f"{node.op}{node.inputs}{node.outputs}{params if plain else ''}"
    if not plain:
        yield from _spelled((params, node.parts))


def _is_plain(thing: Any) -> bool:
    return isinstance(thing, _PLAIN) or (isinstance(thing, tuple) and all(map(_is_plain, thing)))


@functools.cache
def _is_built_in(primitive: Any) -> bool:
    """Another's primitive is known by its name alone, which says nothing of what it does."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    members = (member for module in modules for member in list(getattr(module, "__dict__", {}).values()))
    return isinstance(primitive, Primitive) and any(member is primitive for member in members)
