"""Operations that move elements to places known in advance. Most only change the index, and cost nothing."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odesens.compiler import indices, scalars
from odesens.compiler.arrays import Array, Part, assemble, filled, offset_of, strides_of, view
from odesens.compiler.indices import Index, Position
from odesens.compiler.interpreter import rule
from odesens.compiler.ir import code
from odesens.compiler.loops import SMALL


def reshaped(x: Array, shape: Sequence[int]) -> Array:
    """The same elements in the same order."""
    shape = tuple(shape)
    if shape == x.shape:
        return x
    if x.items is not None or x.known is not None or x.buffer is not None:
        values = None if x.known is None else x.known.reshape(shape)
        return Array(shape, x.dtype, items=x.items, known=values, buffer=x.buffer)
    strides, old = strides_of(shape), strides_of(x.shape)
    if x.reshapes is not None:
        return reshaped(x.reshapes, shape)
    if x.flat:
        return view(x, shape, lambda index: (*[0] * (len(old) - 1), offset_of(index, strides)), flat=True)
    factors = [
        [stride // unit if unit <= stride < unit * n else 0 for stride in strides]
        for n, unit in zip(x.shape, old, strict=True)
    ]

    def element(index: Index) -> scalars.Scalar:
        if merges:
            return indices.load(x.store(), offset_of(index, strides), x.dtype)
        return x.at([sum(i * k for i, k in zip(index, row, strict=True) if k) for row in factors])

    merges = not {*old, x.size} <= {*strides, x.size}  # An index of x would then need division.
    return Array(shape, x.dtype, element=element, cost=x.cost, flat=merges, reshapes=x)


def transposed(x: Array, permutation: Sequence[int]) -> Array:
    """Axis k of the result is axis `permutation[k]` of x."""
    shape, inverse = [x.shape[axis] for axis in permutation], np.argsort(permutation).tolist()
    if (moved := [axis for axis in permutation if x.shape[axis] > 1]) == sorted(moved):
        return reshaped(x, shape)
    result = view(x, shape, lambda index: [index[axis] for axis in inverse])
    result.transposes = x, permutation
    return result


def _columns(x: Array) -> Array | None:
    """A copy with contiguous columns, once many are asked for, as by a scalar model under `vmap`."""
    if isinstance(x.columns, int):
        x.columns += 1
        if x.columns < max(3, x.shape[-1] // 8) or x.parts or not x.cost:
            return None
        with code.inside(x.home):
            x.columns = transposed(x, [len(x.shape) - 1, *range(len(x.shape) - 1)])
            x.columns.store()
    return x.columns


def window(
    x: Array, starts: Sequence[Position], shape: Sequence[int], steps: Sequence[int] | None = None
) -> Array:
    """A slice."""
    steps = steps or [1] * len(shape)
    if tuple(shape) == x.shape and all(step == 1 for step in steps):
        return x
    if (
        tuple(shape) == (*x.shape[:-1], 1)
        and math.prod(shape) > SMALL
        and (columns := _columns(x))
        and max(steps) == min(steps) == 1
    ):
        return reshaped(window(columns, [starts[-1], *[0] * len(shape[1:])], (1, *shape[:-1])), shape)
    cut = max((axis for axis, n in enumerate(shape) if n != x.shape[axis]), default=0)
    flat = math.prod(shape[:cut]) == 1 and all(step == 1 for step in steps)
    return view(
        x, shape, lambda index: [a + i * k for a, i, k in zip(starts, index, steps, strict=True)], flat
    )


def on_axis(axis: int, rank: int, value: Any, other: Any = 0) -> list[Any]:
    """`value` for one axis, and `other` for the rest."""
    return [value if k == axis else other for k in range(rank)]


@rule("reshape", "squeeze")
def _reshape(out: Any, x: Array, dimensions: Any, new_sizes: Any = None, **_: Any) -> Array:
    return reshaped(x if new_sizes is None or dimensions is None else transposed(x, dimensions), out.shape)


@rule("transpose")
def _transpose(out: Any, x: Array, permutation: Sequence[int]) -> Array:
    return transposed(x, permutation)


@rule("broadcast_in_dim")
def broadcast_in_dim(out: Any, x: Array, broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    """Axis k of x becomes axis `broadcast_dimensions[k]`, and is repeated if it has one element."""
    if x.size == math.prod(out.shape) and list(broadcast_dimensions) == sorted(broadcast_dimensions):
        return reshaped(x, out.shape)
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return view(x, out.shape, lambda index: [index[axis] if n > 1 else 0 for axis, n in axes])


@rule("slice")
def _slice(out: Any, x: Array, start_indices: Any, strides: Any, **_: Any) -> Array:
    return window(x, [*map(int, start_indices)], out.shape, strides and [*map(int, strides)])


@rule("rev")
def _rev(out: Any, x: Array, dimensions: Sequence[int]) -> Array:
    steps = [-1 if axis in dimensions else 1 for axis in range(len(x.shape))]
    return window(
        x, [n - 1 if step < 0 else 0 for n, step in zip(x.shape, steps, strict=True)], x.shape, steps
    )


@rule("split")
def _split(out: Any, x: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    sizes, rank = [*map(int, sizes)], len(x.shape)
    return [
        window(x, on_axis(axis, rank, end - n), (*x.shape[:axis], n, *x.shape[axis + 1 :]))
        for n, end in zip(sizes, itertools.accumulate(sizes), strict=True)
    ]


@rule("unstack")
def _unstack(out: Any, x: Array, axis: int) -> list[Array]:
    return [reshaped(row, out.shape) for row in _split(out, x, [1] * x.shape[axis], axis)]


@rule("concatenate")
def _concatenate(out: Any, *xs: Array, dimension: int) -> Array:
    rank = len(out.shape)
    if (
        dimension == rank - 1
        and len(xs) == out.shape[-1] >= 4
        and all(x.size * len(xs) == out.size > SMALL * len(xs) for x in xs)
    ):
        rows = [Part(reshaped(x, (1, *out.shape[:-1])), on_axis(0, rank, k)) for k, x in enumerate(xs)]
        columns = assemble((len(xs), *out.shape[:-1]), out.dtype, rows)  # Each is computed in vectors.
        columns.store()
        result = transposed(columns, [*range(1, rank), 0])
        result.columns = columns
        return result
    starts = itertools.accumulate((x.shape[dimension] for x in xs), initial=0)
    parts = [Part(x, on_axis(dimension, len(x.shape), start)) for x, start in zip(xs, starts, strict=False)]
    return next((x for x in xs if x.shape == out.shape), None) or assemble(out.shape, out.dtype, parts)


@rule("stack")
def _stack(out: Any, *xs: Array, axis: int) -> Array:
    shape = *xs[0].shape[:axis], 1, *xs[0].shape[axis:]
    return _concatenate(out, *(reshaped(x, shape) for x in xs), dimension=axis)


@rule("tile")
def _tile(out: Any, x: Array, reps: Sequence[int]) -> Array:
    shape = [n for pair in zip(reps, x.shape, strict=True) for n in pair]
    return reshaped(view(x, shape, lambda index: index[1::2]), out.shape)


def padded(x: Array, fill: scalars.Scalar, padding: Sequence[Sequence[int]]) -> Array:
    """Each axis has (before, after, between) elements of padding; the first two may be negative."""
    shape, skipped, kept, starts, steps = [], [], [], [], []
    for n, (low, high, between) in zip(x.shape, ([*map(int, pad)] for pad in padding), strict=True):
        shape.append(low + high + n + max(n - 1, 0) * between)
        steps.append(between + 1)
        first, last = (-(min(edge, 0) // steps[-1]) for edge in (low, high))
        skipped.append(first)
        kept.append(max(n - first - last, 0))
        starts.append(low + first * steps[-1])
    inner, background = window(x, skipped, kept), filled(shape, x.dtype, fill)
    if inner.size in (0, background.size):
        return inner if inner.size else background
    parts = [Part(background, [0] * len(shape)), Part(inner, starts, steps if max(steps) > 1 else None)]
    return assemble(shape, x.dtype, parts)


@rule("pad")
def _pad(out: Any, x: Array, fill: Array, padding_config: Any) -> Array:
    return padded(x, fill.scalar, padding_config)


@rule("iota")
def _iota(out: Any, dimension: int, **_: Any) -> Array:
    def element(index: Index) -> scalars.Scalar:
        return scalars.convert(indices.as_value(index[dimension]), out.dtype)

    return Array(
        out.shape,
        out.dtype,
        element=element,
        flat=out.shape[-1] == out.size and dimension == len(out.shape) - 1,
    )


@rule("empty", "empty2")
def _empty(out: Any, **_: Any) -> Array:
    return filled(out.shape, out.dtype, scalars.number(0, out.dtype))


@rule("unwritten")
def _unwritten(out: Any, **_: Any) -> Array:
    array = _empty(out)
    array.unwritten = True
    return array
