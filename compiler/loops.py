"""Loops over the elements of arrays. The last long axis runs in vectors, whose width depends on it alone."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from odesens.compiler import indices, scalars
from odesens.compiler.indices import Index, Position
from odesens.compiler.ir import INT, Value, code, constant
from odesens.compiler.scalars import Scalar, Variable

SMALL = 12
"""Arrays of up to this many elements are held in registers, and loops over them are written out."""


def every(shape: Sequence[int]) -> Any:
    """All indices, in row-major order."""
    return itertools.product(*map(range, shape))


def last_long_axis(shape: Sequence[int]) -> int:
    """The last axis with more than one element, or -1."""
    return max((axis for axis, n in enumerate(shape) if n > 1), default=-1)


def vector_width(n: int) -> int:
    """The lanes in which to run along n elements."""
    return 8 if n >= 32 or n % 8 == 0 else min(n, 4)


def repeat(trips: int, body: Callable[[Value], None], step: int = 1) -> None:
    """Runs `body` on 0, `step`, 2 `step` and so on."""
    if trips == 1:
        body(constant(0))
    elif trips:
        counter = Variable(INT)
        counter.set(constant(0))
        with code.loop(trips):
            body(count := counter.get())
            counter.set(following := scalars.add(count, constant(step)))
            code.exit_unless(scalars.compare("lt", following, constant(trips * step)))


def blocks(n: int, width: int, body: Callable[[Position, Value], None]) -> None:
    """Covers 0 to n with blocks, the last moved back to fit. `body` gets the start, and where it was due."""

    def block(due: Value) -> None:
        body(indices.within(scalars.minimum(due, constant(n - width)) if n % width else due, n - width), due)

    repeat(-(-n // width), block, width)


def _nest(shape: Sequence[int], body: Callable[[Index], None], index: Index = ()) -> None:
    if len(index) == len(shape):
        body(index)
    else:
        n = shape[len(index)]
        repeat(n, lambda i: _nest(shape, body, (*index, indices.within(i, n - 1))))


def sweep(
    shape: Sequence[int],
    body: Callable[[Index], None],
    once: bool = False,
    serial: Collection[int] = (),
    unroll: int = SMALL,
) -> None:
    """Runs `body` on every index, in row-major order. Unless `once`, an element may be visited twice.

    No axis in `serial` runs in vectors.
    """
    axis = last_long_axis(shape)
    if math.prod(shape) <= unroll:
        for index in every(shape):
            body(index)
    elif axis < 0 or axis in serial:
        _nest(shape, body)
    else:
        n, after = shape[axis], (0,) * (len(shape) - axis - 1)
        width = vector_width(n)
        rest = n % width if once else 0

        def row(index: Index) -> None:
            blocks(n - rest, width, lambda start, _: body((*index, start + indices.lanes(width), *after)))
            if rest:
                body((*index, n - rest + indices.lanes(rest), *after))

        _nest(shape[:axis], row)


def fold(
    shape: Sequence[int],
    step: Callable[[list[Scalar], Index], Sequence[Scalar]],
    start: Sequence[Scalar],
    dtypes: Sequence[np.dtype[Any]],
    width: int,
) -> list[Scalar]:
    """Applies `step` to a state, of `width` lanes, for each index in turn."""
    state = [Variable(dtype, width) for dtype in dtypes]

    def assign(values: Sequence[Scalar]) -> None:
        for variable, value in zip(state, values, strict=True):
            variable.set(value)

    assign(start)
    _nest(shape, lambda index: assign(step([variable.get() for variable in state], index)))
    return [variable.get() for variable in state]


def fold_in_lanes(
    shape: Sequence[int],
    term: Callable[[Index], Scalar],
    combine: Callable[[Scalar, Scalar], Scalar],
    neutral: Scalar,
    dtype: np.dtype[Any],
) -> Scalar:
    """Combines all terms. Each lane keeps a total of its own, and these are then combined by halves."""
    axis = last_long_axis(shape)
    n, after = shape[axis], (0,) * (len(shape) - axis - 1)
    width = 8 if n >= 32 else 4 if n >= 4 else 1
    totals = Variable(dtype, width)
    totals.set(neutral)

    def row(index: Index) -> None:
        def block(start: Position, due: Value) -> None:
            position = start + indices.lanes(width)
            x = term((*index, position, *after))
            if n % width:
                x = scalars.select(scalars.compare("ge", indices.as_value(position), due), x, neutral)
            totals.set(combine(totals.get(), x))

        blocks(n, width, block)

    _nest(shape[:axis], row)
    total = totals.get()
    for _ in range(width.bit_length() - 1):
        total = combine(*(scalars.by_parts(lambda x, k=k: scalars.half(x, k), total) for k in (0, 1)))
    return total
