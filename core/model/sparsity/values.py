"""What sparsity detection knows of an array, and how it computes the arrays that are constant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MAX_ENTRIES = 20_000_000


class TooDenseError(Exception):
    """A dependence with too many entries to list."""


class Value(NamedTuple):
    """What is known of an array for all states and parameters.

    `support` marks the elements that can be non-zero. `constant` is the array itself if it never changes.
    `reads`, for a tangent, has a row for each element, marking the states whose tangents it is made of.
    """

    support: Any
    constant: Any = None
    reads: Any = None


def unknown(aval: Any) -> Value:
    """An array that may hold anything, but is no tangent."""
    return Value(np.ones(aval.shape, bool))


def known(x: Any) -> Value:
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.extended):  # a random key
        return Value(np.ones(x.shape, bool), x)
    x = np.asarray(x)
    return Value(np.zeros(x.shape, bool) if x.dtype == jax.dtypes.float0 else np.asarray(x != 0), x)


def either(a: Value, b: Value) -> Value:
    reads = a.reads if b.reads is None else b.reads if a.reads is None else a.reads + b.reads
    return Value(np.asarray(a.support | b.support), reads=reads)


def _broadcast(x: Any, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> Any:
    new = [d for d in range(len(shape)) if d not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(
        new_sizes
    ),
    "rev": lambda x, dimensions, **_: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, dimensions, **_: np.squeeze(x, dimensions),
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
}


def evaluate(eqn: Any, operands: list[Any], **changes: Any) -> list[Any]:
    """The outputs of an equation. JAX compiles each operation that it runs, so NumPy takes the commonest."""
    if eqn.primitive.name in IN_NUMPY and all(isinstance(x, np.ndarray) for x in operands):
        return [np.asarray(IN_NUMPY[eqn.primitive.name](*operands, **eqn.params))]
    outputs = eqn.primitive.bind(*operands, **(eqn.params | changes))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]
