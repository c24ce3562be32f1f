"""Positions in arrays, and the loads and stores at them.

A position is an integer, or a `Sum` that stays symbolic so that its range and its stride are known.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from odesens.compiler import scalars
from odesens.compiler.ir import BOOL, INT, Buffer, Value, code, constant, type_of
from odesens.compiler.scalars import Complex, Scalar

_BYTE = np.dtype(np.uint8)


class Sum:
    """`start` plus the terms, each (value, factor, most): a multiple of a value between 0 and `most`."""

    __slots__ = ("start", "terms")

    def __init__(self, start: int, terms: tuple[tuple[Value, int, int], ...]) -> None:
        self.start, self.terms = start, terms

    def __add__(self, other: "Sum | int") -> "Sum":
        if isinstance(other, Sum):
            return Sum(self.start + other.start, self.terms + other.terms)
        return Sum(self.start + other, self.terms) if other else self

    def __mul__(self, factor: int) -> "Sum":
        if factor == 1:
            return self
        return Sum(self.start * factor, tuple((value, k * factor, most) for value, k, most in self.terms))

    __radd__, __rmul__ = __add__, __mul__


Position = Any
"""An `int` or a `Sum`."""
Index = Sequence[Position]


@functools.cache
def _lanes(width: int) -> Value:
    return Value(f"<{', '.join(f'i64 {k}' for k in range(width))}>", INT, width)


def lanes(width: int) -> Position:
    """0, 1, ... in the lanes of a vector."""
    return Sum(0, ((_lanes(width), 1, width - 1),)) if width > 1 else 0


def within(value: Value, most: int) -> Position:
    """The position of an int64 that is known to lie between 0 and `most`."""
    return int(value.known) if value.known is not None else Sum(0, ((value, 1, most),)) if most else 0


def clamped(value: Value, most: int) -> Position:
    """The position of any integer, moved into the range from 0 to `most`."""
    if value.dtype == np.uint64:
        value = scalars.minimum(value, constant(most, value.dtype))
    value = scalars.convert(value, INT)
    return within(scalars.minimum(scalars.maximum(value, constant(0)), constant(most)), most)


def bounds(position: Position) -> tuple[int, int]:
    """The least and the greatest that it can be."""
    if type(position) is not Sum:
        return position, position
    ends = [factor * most for _, factor, most in position.terms]
    return position.start + sum(e for e in ends if e < 0), position.start + sum(e for e in ends if e > 0)


def width_of(*positions: Position) -> int:
    """The number of lanes."""
    return max((term[0].width for p in positions if type(p) is Sum for term in p.terms), default=1)


def as_value(position: Position) -> Value:
    """The int64. Terms of outer loops are added first, so that their sum is made outside the inner ones."""
    if type(position) is not Sum:
        return constant(position)
    total = constant(0)
    for value, factor, _ in sorted(position.terms, key=lambda term: (term[0].width, term[0].scope.depth)):
        total = scalars.add(total, scalars.multiply(value, constant(factor)))
    return scalars.add(total, constant(position.start))  # type: ignore[no-any-return]


def in_lane(position: Sum, k: int) -> Position:
    """The position of one lane."""
    start, terms = position.start, []
    for value, factor, most in position.terms:
        if value.width > 1 and value is _lanes(value.width):
            start += factor * k
        else:
            terms.append((scalars.lane(value, k), factor, most))
    return Sum(start, tuple(terms)) if terms else start


def is_fixed(position: Sum) -> bool:
    """Whether each lane's position is known."""
    return all(value is _lanes(value.width) for value, _, _ in position.terms)


def _is_contiguous(position: Sum, width: int) -> bool:
    return [(value, factor) for value, factor, _ in position.terms if value.width > 1] == [(_lanes(width), 1)]


def address(
    buffer: Buffer, position: Position, dtype: np.dtype[Any], name: str = "$"
) -> tuple[str, str, list[Any]]:
    """The lines that make a pointer to one element, the pointer, and what those lines use."""
    text, pointer, operands = "", buffer.name, [buffer]
    start = position.start if type(position) is Sum else position
    if start:
        text, pointer = (
            f"{name}.a = getelementptr i8, ptr {pointer}, i64 {start * dtype.itemsize}\n",
            f"{name}.a",
        )
    if type(position) is Sum:
        offset: Any = as_value(Sum(0, position.terms))
        text += f"{name}.b = getelementptr [{dtype.itemsize} x i8], ptr {pointer}, {offset}\n"
        pointer, operands = f"{name}.b", [buffer, offset]
    return text, pointer, operands


def load(buffer: Buffer, position: Position, dtype: np.dtype[Any], changing: bool = False) -> Scalar:
    """An element. Unless the buffer is still `changing`, the load may be shared and moved."""
    if dtype.kind == "c":
        return Complex(*(load(buffer, 2 * position + k, scalars.part_type(dtype), changing) for k in (0, 1)))
    if dtype.kind == "b":
        return scalars.convert(load(buffer, position, _BYTE, changing), BOOL)
    width = width_of(position)
    if width > 1 and not _is_contiguous(position, width):
        return scalars.pack(*(load(buffer, in_lane(position, k), dtype, changing) for k in range(width)))
    text, pointer, operands = address(buffer, in_lane(position, 0) if width > 1 else position, dtype)
    text += f"$ = load {type_of(dtype, width)}, ptr {pointer}, align {dtype.itemsize}"
    if changing:
        return code.place(text, dtype, width, operands, code.scope)
    return code.compute(text, dtype, width, *operands)


def store(buffer: Buffer, position: Position, x: Scalar) -> None:
    """Writes an element."""
    width = width_of(position)
    if type(x) is Complex:
        store(buffer, 2 * position, x.real)
        store(buffer, 2 * position + 1, x.imag)
    elif x.dtype.kind == "b":
        store(buffer, position, scalars.convert(x, _BYTE))
    elif width > 1 and not _is_contiguous(position, width):
        for k in range(width):
            store(buffer, in_lane(position, k), scalars.lane(x, k))
    else:
        x = scalars.widen(x, width)
        text, pointer, operands = address(buffer, in_lane(position, 0) if width > 1 else position, x.dtype)
        code.do(f"{text}store {x}, ptr {pointer}, align {x.dtype.itemsize}", [x, *operands[1:]], [buffer])
