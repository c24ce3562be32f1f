"""Arrays while code is built. A small one is scalars in registers. A large one is a function of its index,
which is fused into the loops that read it until something stores it.

An array never changes. An update makes a new buffer, and `storage` later merges the two where it can.
"""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from odesens.compiler import indices, scalars
from odesens.compiler.indices import Index, Position, Sum
from odesens.compiler.ir import Buffer, code
from odesens.compiler.loops import SMALL, every, sweep
from odesens.compiler.scalars import Scalar

Shape = tuple[int, ...]
CHEAP = 3
"""The cost up to which an element is computed again rather than stored."""


@functools.cache
def strides_of(shape: Shape) -> Shape:
    """In elements, for row-major order."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def offset_of(index: Index, strides: Sequence[int], offset: Position = 0) -> Position:
    """The position of an element in memory."""
    for i, stride in zip(index, strides, strict=True):
        offset = offset + i * stride
    return offset


class Part(NamedTuple):
    """An array within another. On each axis it begins at `starts`, with its elements `steps` apart."""

    array: "Array"
    starts: Sequence[Position]
    steps: Sequence[int] | None = None

    def place(self, strides: Sequence[int], offset: Position = 0) -> tuple[Sequence[int], Position]:
        """Its strides and offset, given those of the whole."""
        spread = strides if self.steps is None else [a * b for a, b in zip(strides, self.steps, strict=True)]
        return spread, offset_of(self.starts, strides, offset)


class Array:
    """A value of the program. At least one of these says what it holds:

    Attributes:
        items: Its scalars, in row-major order.
        known: Its values, if it is a constant.
        buffer: The memory that it is stored in.
        parts: The arrays that it is made of; later ones cover earlier ones.
        element: The function from an index to a scalar, of about `cost` instructions.

    It is `flat` if an element depends only on its row-major offset, so that the last index may overflow.
    One that `reshapes` or `transposes` another remembers that, to be written or summed in the better order.
    """

    items: list[Scalar] | None = None
    known: np.ndarray | None = None
    buffer: Buffer | None = None
    parts: Sequence[Part] = ()
    element: Callable[[Index], Scalar]
    cost, flat = 1, True
    transposes: "tuple[Array, Sequence[int]] | None" = None
    reshapes: "Array | None" = None
    columns: "Array | int" = 0
    """A copy with its last axis first; until there is one, the number of columns asked for."""
    unwritten = False
    """Whether a loop that starts from it may leave its memory as it finds it."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype[Any], **content: Any) -> None:
        self.shape, self.dtype, self.size, self.home = (
            tuple(shape),
            dtype,
            math.prod(shape),
            code.scope.region,
        )
        vars(self).update(content)
        if self.size <= SMALL and self.items is None:
            self.items = [self.at(index) for index in every(shape)]
            self.parts, self.cost, self.flat = (), 1, True

    def at(self, index: Index) -> Scalar:
        """One element, or a vector of them."""
        if self.items is not None or self.known is not None or self.buffer is not None:
            return self._at_offset(offset_of(index, strides_of(self.shape)))
        if not self.parts:
            return self.element(index)
        ranges = [indices.bounds(i) for i in index]
        for array, starts, _ in reversed(self.parts):
            edges = [
                (low - s, high - s, n) for (low, high), s, n in zip(ranges, starts, array.shape, strict=True)
            ]
            if all(low >= 0 and high < n for low, high, n in edges):
                return array.at([i + -s for i, s in zip(index, starts, strict=True)])
            if all(high >= 0 and low < n for low, high, n in edges):
                break
        self.store()
        return self.at(index)

    def _at_offset(self, offset: Position) -> Scalar:
        if type(offset) is not Sum:
            if self.items:
                return self.items[offset]
            if self.known is not None:
                return scalars.number(self.known.flat[offset], self.dtype)
        elif self.items and indices.is_fixed(offset):
            lanes = [self.items[indices.in_lane(offset, k)] for k in range(indices.width_of(offset))]
            return scalars.by_parts(scalars.pack, *lanes)
        return indices.load(self.store(), offset, self.dtype)

    def store(self) -> Buffer:
        """Its buffer. A new one is filled in the region that made the array, where all readers see it."""
        if self.buffer is None:
            if (values := self.values()) is not None:
                self.buffer = code.data(values.tobytes())
            elif self.reshapes is not None:
                self.buffer = self.reshapes.store()
            else:
                with code.inside(self.home):
                    self.buffer = self.copy()
            self.parts, self.cost, self.flat, self.transposes, self.reshapes = (), 1, True, None, None
        return self.buffer

    def values(self) -> np.ndarray | None:
        """Its numbers, if all are known."""
        if self.items is None or self.known is not None:
            return self.known
        if self.dtype.kind == "c" or any(x.known is None for x in self.items):
            return None
        return np.array([x.known for x in self.items], self.dtype).reshape(self.shape)

    def cheap(self, limit: int = CHEAP) -> "Array":
        """Itself, stored if its elements are too dear to compute several times."""
        if self.cost > limit:
            self.store()
        return self

    def settle(self) -> None:
        """Stores it now if reading all of it would, so that its readers know it to be cheap and flat."""
        if self.parts or (self.reshapes and (self.flat or self.reshapes.parts)):
            self.store()

    def copy(self) -> Buffer:
        """A new buffer that holds it."""
        buffer = code.buffer(self.size * self.dtype.itemsize)
        self.write(buffer, strides_of(self.shape))
        return buffer

    def write(self, buffer: Buffer, strides: Sequence[int], offset: Position = 0) -> None:
        """Puts its elements into a buffer."""
        dense = all(
            n == 1 or a == b for n, a, b in zip(self.shape, strides, strides_of(self.shape), strict=True)
        )
        if self.items is not None and (self.buffer is None or self.size <= SMALL):
            for index, x in zip(every(self.shape), self.items, strict=True):
                indices.store(buffer, offset_of(index, strides, offset), x)
        elif self.buffer is not None and dense and self.buffer.size == buffer.size:
            code.copy(buffer, self.buffer)
        elif self.parts:
            for part in self.parts:
                part.array.write(buffer, *part.place(strides, offset))
        elif self.reshapes and (finer := _restrided(self.shape, strides, self.reshapes.shape)):
            self.reshapes.write(buffer, finer, offset)
        elif self.flat and dense:
            sweep([self.size], lambda i: indices.store(buffer, offset + i[0], self.at_flat(i[0])))
        else:
            spaced = [axis for axis, stride in enumerate(strides) if stride != 1]
            sweep(
                self.shape,
                lambda i: indices.store(buffer, offset_of(i, strides, offset), self.at(i)),
                serial=spaced,
            )

    def at_flat(self, position: Position) -> Scalar:
        """An element of a flat array."""
        return self.at((*[0] * (len(self.shape) - 1), position) if self.shape else ())

    @property
    def scalar(self) -> Scalar:
        """Its first element."""
        return self.items[0] if self.items else self.at([0] * len(self.shape))


def _restrided(shape: Shape, strides: Sequence[int], other: Shape) -> list[int] | None:
    """The strides that put the elements of a reshaped array in the same places, if there are any."""
    runs: list[
        list[int]
    ] = []  # The first row-major offset, the last, and the step in memory, of evenly spaced axes.
    for n, unit, stride in reversed([*zip(shape, strides_of(shape), strides, strict=True)]):
        if runs and (n == 1 or stride * runs[-1][0] == runs[-1][2] * unit):
            runs[-1][1] = n * unit
        elif n > 1:
            runs.append([unit, n * unit, stride])
    found = [
        next((step * unit // low for low, high, step in runs if unit % low == 0 == high % (n * unit)), None)
        if n > 1
        else 0
        for n, unit in zip(other, strides_of(other), strict=True)
    ]
    return None if None in found else found  # type: ignore[return-value]


def known(values: Any) -> Array:
    """A constant."""
    values = np.asarray(values)
    if values.size > SMALL and values.tobytes() == values.flat[0].tobytes() * values.size:
        return filled(values.shape, values.dtype, scalars.number(values.flat[0], values.dtype))
    return Array(values.shape, values.dtype, known=values)


def filled(shape: Sequence[int], dtype: np.dtype[Any], x: Scalar) -> Array:
    """One scalar everywhere."""
    if (size := math.prod(shape)) <= SMALL:
        return Array(shape, dtype, items=[x] * size)
    return Array(shape, dtype, element=lambda _: x, cost=0)


def view(x: Array, shape: Sequence[int], source: Callable[[Index], Index], flat: bool = False) -> Array:
    """The array whose element at an index is that of `x` at `source(index)`."""
    if x.cost == 0 or x.size == 1:
        return filled(shape, x.dtype, x.scalar)
    if math.prod(shape) > x.size:
        x.cheap(1)
    return Array(shape, x.dtype, element=lambda index: x.at(source(index)), cost=x.cost, flat=flat and x.flat)


def assemble(shape: Sequence[int], dtype: np.dtype[Any], parts: Sequence[Part]) -> Array:
    """The array that the parts cover. It is stored at once unless they lie in blocks at known places."""
    parts, size, strides = (
        [part for part in parts if part.array.size],
        math.prod(shape),
        strides_of(tuple(shape)),
    )
    fixed = all(type(start) is not Sum for part in parts for start in part.starts)
    if fixed and all(part.array.size <= SMALL for part in parts):
        items = [None] * size
        for part in parts:
            place = part.place(strides)
            for index, x in zip(every(part.array.shape), part.array.items or (), strict=True):
                items[offset_of(index, *place)] = x
        return Array(shape, dtype, items=items)
    if fixed and all(part.steps is None for part in parts):
        return Array(shape, dtype, parts=parts, cost=max(1, *(part.array.cost for part in parts)), flat=False)
    buffer = code.buffer(size * dtype.itemsize)
    for part in parts:
        part.array.write(buffer, *part.place(strides))
    return Array(shape, dtype, buffer=buffer)


class Canvas:
    """An array that is being changed element by element: in registers, if every index will be known."""

    def __init__(self, start: Array, known_indices: bool) -> None:
        self.shape, self.dtype, self.strides = start.shape, start.dtype, strides_of(start.shape)
        in_registers = known_indices and start.size <= SMALL
        self.cells: Any = list(start.items or ()) if in_registers else start.copy()

    def sweep(
        self, shape: Sequence[int], body: Callable[[Index], None], serial: Collection[int] = ()
    ) -> None:
        """Runs `body` once on each index."""
        sweep(shape, body, True, serial, SMALL if isinstance(self.cells, Buffer) else math.prod(shape))

    def __getitem__(self, index: Index) -> Scalar:
        offset = offset_of(index, self.strides)
        if isinstance(self.cells, Buffer):
            return indices.load(self.cells, offset, self.dtype, changing=True)
        return self.cells[offset]

    def __setitem__(self, index: Index, x: Scalar) -> None:
        if isinstance(self.cells, Buffer):
            indices.store(self.cells, offset_of(index, self.strides), x)
        else:
            self.cells[offset_of(index, self.strides)] = x

    def finish(self) -> Array:
        """The array as it now is."""
        return Array(
            self.shape, self.dtype, **{"buffer" if isinstance(self.cells, Buffer) else "items": self.cells}
        )
