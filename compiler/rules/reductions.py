"""Sums and their kin. The order of the terms is fixed by the shapes alone."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odesens.compiler import indices, scalars
from odesens.compiler.arrays import Array, Canvas, offset_of, strides_of
from odesens.compiler.indices import Index
from odesens.compiler.interpreter import RULES
from odesens.compiler.ir import code
from odesens.compiler.loops import SMALL, every, fold, fold_in_lanes, last_long_axis, sweep
from odesens.compiler.rules.shapes import reshaped
from odesens.compiler.scalars import Scalar, compare, select

Combine = Callable[[Scalar, Scalar], Scalar]
_UNROLLED = 200
"""The most instructions, about, for which a reduction to a small array is written out."""


def _extreme(dtype: np.dtype[Any], greatest: bool) -> Any:
    ends = (
        (-np.inf, np.inf)
        if dtype.kind in "fc"
        else (0, 1)
        if dtype.kind == "b"
        else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return ends[greatest]


def computed(out: Any, element: Callable[[Index], Scalar], in_vectors: bool) -> Array:
    """The array of elements that are loops themselves."""
    if out.size == 1:
        return Array(out.shape, out.dtype, items=[element([0] * len(out.shape))])
    buffer, strides = code.buffer(out.size * out.dtype.itemsize), strides_of(tuple(out.shape))
    serial = () if in_vectors else range(len(out.shape))
    sweep(
        out.shape, lambda i: indices.store(buffer, offset_of(i, strides), element(i)), serial=serial, unroll=0
    )
    return Array(out.shape, out.dtype, buffer=buffer)


def reduction(
    out: Any,
    shape: Sequence[int],
    term: Callable[[Index, Index], Scalar],
    cost: int,
    in_lanes: bool,
    combine: Combine = scalars.add,
    start: Any = 0,
) -> Array:
    """Element i combines term(i, k) for each k in `shape`. Vectors run along k if `in_lanes`, else i."""
    count, neutral = math.prod(shape), scalars.number(start, out.dtype)
    if (
        count <= 4
        or (count <= SMALL and not in_lanes)
        or (out.size <= SMALL and out.size * count * cost <= _UNROLLED)
    ):

        def element(index: Index) -> Scalar:
            return functools.reduce(combine, [term(index, k) for k in every(shape)] or [neutral])

        return Array(out.shape, out.dtype, element=element, cost=count * (cost + 1) + 1, flat=False)
    if in_lanes:
        return computed(
            out, lambda i: fold_in_lanes(shape, lambda k: term(i, k), combine, neutral, out.dtype), False
        )

    def total(i: Index) -> Scalar:
        return fold(
            shape, lambda s, k: [combine(s[0], term(i, k))], [neutral], [out.dtype], indices.width_of(*i)
        )[0]

    return computed(out, total, True)


def merger(rank: int, *groups: Sequence[int]) -> Callable[..., Index]:
    """A function of one index for each group of axes, which gives the index for all axes."""
    order = [axis for group in groups for axis in group]
    places = [order.index(axis) for axis in range(rank)]

    def merge(*parts: Index) -> Index:
        joined = [i for part in parts for i in part]
        return [joined[place] for place in places]

    return merge


def _reduce(combine: Combine, start: Any, out: Any, x: Array, axes: Sequence[int], **_: Any) -> Array:
    if x.size == out.size:
        return reshaped(x, out.shape)
    x.settle()
    axes, first = sorted(axes), start(x.dtype) if callable(start) else start
    if out.size == 1 and x.flat:
        return reduction(out, [x.size], lambda _, k: x.at_flat(k[0]), x.cost, True, combine, first)
    merge = merger(len(x.shape), [axis for axis in range(len(x.shape)) if axis not in axes], axes)
    shape, in_lanes = [x.shape[axis] for axis in axes], last_long_axis(x.shape) in axes
    return reduction(out, shape, lambda i, k: x.at(merge(i, k)), x.cost, in_lanes, combine, first)


def _arg(better: str, out: Any, x: Array, axes: Sequence[int], **_: Any) -> Array:
    """The place of the first NaN, or else of the first extreme."""
    (axis,), dtypes = axes, [x.dtype, out.dtype]

    def element(i: Index) -> Scalar:
        def step(state: list[Scalar], k: Index) -> list[Scalar]:
            (best, place), new = state, x.at([*i[:axis], k[0] + 1, *i[axis:]])
            first_nan = scalars.both(compare("ne", new, new), compare("eq", best, best))
            wins = scalars.either(compare(better, new, best), first_nan)
            return [
                select(wins, new, best),
                select(wins, scalars.convert(indices.as_value(k[0] + 1), out.dtype), place),
            ]

        start, rest = [x.at([*i[:axis], 0, *i[axis:]]), scalars.number(0, out.dtype)], [x.shape[axis] - 1]
        if x.size <= SMALL and out.size == 1:
            return functools.reduce(step, every(rest), start)[1]
        return fold(rest, step, start, dtypes, 1)[1]

    return computed(out, element, False)


def _cumulative(combine: Combine, out: Any, x: Array, axis: int, reverse: bool) -> Array:
    canvas, n = Canvas(x, True), x.shape[axis]

    def step(index: Index) -> None:
        i = index[axis]
        places = (n - 1 + -1 * i, n - 2 + -1 * i) if reverse else (i, i + 1)
        before, here = ([*index[:axis], place, *index[axis + 1 :]] for place in places)
        canvas[here] = combine(canvas[before], canvas[here])

    canvas.sweep([*x.shape[:axis], n - 1, *x.shape[axis + 1 :]], step, serial=[axis])
    return canvas.finish()


_REDUCTIONS: dict[str, tuple[Combine, Any]] = {
    "sum": (scalars.add, 0),
    "prod": (scalars.multiply, 1),
    "max": (scalars.maximum, lambda dtype: _extreme(dtype, False)),
    "min": (scalars.minimum, lambda dtype: _extreme(dtype, True)),
    "and": (scalars.both, lambda dtype: ~dtype.type(0)),
    "or": (scalars.either, 0),
    "xor": (scalars.differ, 0),
}
RULES.update({f"reduce_{name}": functools.partial(_reduce, *how) for name, how in _REDUCTIONS.items()})
RULES.update(
    {f"cum{n}": functools.partial(_cumulative, _REDUCTIONS[n][0]) for n in ("sum", "prod", "max", "min")}
)
RULES.update(argmax=functools.partial(_arg, "gt"), argmin=functools.partial(_arg, "lt"))
