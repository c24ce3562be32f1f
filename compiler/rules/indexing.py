"""Reads and writes at places that the program computes. As in JAX, none can leave its array."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odesens.compiler import indices, scalars
from odesens.compiler.arrays import Array, Canvas, Part, assemble
from odesens.compiler.indices import Index, Position
from odesens.compiler.interpreter import RULES, rule
from odesens.compiler.ir import BOOL, Unsupported, Value, constant
from odesens.compiler.loops import SMALL
from odesens.compiler.rules.shapes import window
from odesens.compiler.scalars import Scalar


def _starts(x: Array, given: Sequence[Array], sizes: Sequence[int]) -> list[Position]:
    return [
        indices.clamped(start.scalar, n - size) for start, n, size in zip(given, x.shape, sizes, strict=True)
    ]


@rule("dynamic_slice")
def _dynamic_slice(out: Any, x: Array, *starts: Array, **_: Any) -> Array:
    return window(x, _starts(x, starts, out.shape), out.shape)


@rule("dynamic_update_slice")
def _dynamic_update_slice(out: Any, x: Array, update: Array, *starts: Array) -> Array:
    if update.size in (0, x.size):
        return update if update.size else x
    parts = [Part(x, [0] * len(x.shape)), Part(update, _starts(x, starts, update.shape))]
    result = assemble(x.shape, x.dtype, parts)
    if result.parts:
        result.store()
    return result


class _Windows:
    """Maps an index of a gather's result, or of a scatter's updates, to one of the operand.

    The index's `inner` axes run within a window, and the others choose a row of `starts`. Of the operand's
    axes, those `dropped` have no window axis, those `moved` take a start from that row, and `batch` pairs
    others with axes of `starts`.
    """

    def __init__(self, operand: Array, starts: Array, shape: Sequence[int], numbers: Any) -> None:
        self.inner, dropped, self.moved, batched, partners = numbers
        self.shape, self.starts, self.batch = operand.shape, starts, dict(zip(batched, partners, strict=True))
        kept = [axis for axis in range(len(self.shape)) if axis not in (*dropped, *batched)]
        self.along = dict(zip(kept, self.inner, strict=True))
        self.outer = [axis for axis in range(len(shape)) if axis not in self.inner]
        self.room = [
            n - (shape[self.along[axis]] if axis in kept else 1) for axis, n in enumerate(self.shape)
        ]
        starts.cheap(8)

    def __call__(self, index: Index, checked: bool) -> tuple[Index, Value]:
        """The index with its window moved inside the operand; if `checked`, whether it was there before."""
        row, inside = [index[axis] for axis in self.outer], constant(True, BOOL)
        found = [
            index[self.along[axis]]
            if axis in self.along
            else row[self.batch[axis]]
            if axis in self.batch
            else 0
            for axis in range(len(self.shape))
        ]
        for k, axis in enumerate(self.moved):
            given = self.starts.at([*row, k])
            start = indices.clamped(given, self.room[axis])
            found[axis] = found[axis] + start
            if checked:
                same = scalars.compare(
                    "eq", indices.as_value(start), scalars.convert(given, np.dtype(np.int64))
                )
                inside = scalars.both(inside, same)
        return found, inside


@rule("gather")
def _gather(
    out: Any, x: Array, starts: Array, dimension_numbers: Any, mode: Any, fill_value: Any, **_: Any
) -> Array:
    windows, fills = _Windows(x, starts, out.shape, dimension_numbers), mode.name == "FILL_OR_DROP"
    if not x.size:
        raise Unsupported("a gather from an empty array")
    if out.size > x.size:
        x.cheap(1)

    def element(index: Index) -> Scalar:
        source, inside = windows(index, fills)
        return scalars.select(inside, x.at(source), scalars.number(fill_value if fills else 0, x.dtype))

    return Array(out.shape, out.dtype, element=element, cost=x.cost + 3, flat=False)


def _scatter(
    combine: Callable[[Scalar, Scalar], Scalar] | None,
    out: Any,
    x: Array,
    starts: Array,
    updates: Array,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    **_: Any,
) -> Array:
    if combine is None and update_jaxpr is not None and getattr(update_jaxpr, "jaxpr", update_jaxpr).eqns:
        raise Unsupported("a scatter that applies a function")
    windows = _Windows(x, starts, updates.shape, dimension_numbers)
    canvas = Canvas(x, updates.size <= 2 * SMALL and starts.values() is not None)

    def update(index: Index) -> None:
        place, inside = windows(index, mode.name != "CLIP")
        old, new = canvas[place], updates.at(index)
        canvas[place] = scalars.select(inside, new if combine is None else combine(old, new), old)

    canvas.sweep(updates.shape, update, serial=windows.outer)
    return canvas.finish()


_COMBINATIONS: dict[str, Any] = {
    "scatter": None,
    "scatter-add": scalars.add,
    "scatter-sub": scalars.subtract,
    "scatter-mul": scalars.multiply,
    "scatter-min": scalars.minimum,
    "scatter-max": scalars.maximum,
}
RULES.update({name: functools.partial(_scatter, combine) for name, combine in _COMBINATIONS.items()})
