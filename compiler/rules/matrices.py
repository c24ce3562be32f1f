"""Products of arrays, and factorisations, which are SciPy's LAPACK and BLAS as they are under XLA."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odesens.compiler import indices, scalars
from odesens.compiler.arrays import Array, Canvas, known
from odesens.compiler.indices import Index, Position
from odesens.compiler.interpreter import rule
from odesens.compiler.ir import Buffer, Unsupported, Value, code
from odesens.compiler.loops import blocks, fold, last_long_axis, repeat, sweep, vector_width
from odesens.compiler.rules.elementwise import pointwise
from odesens.compiler.rules.reductions import merger, reduction
from odesens.compiler.rules.shapes import padded, reshaped, transposed
from odesens.compiler.scalars import Complex, Scalar, convert

_INT = np.dtype(np.int32)
_TILE = 4


def _fastest_axis(x: Array) -> int:
    """The axis whose elements are neighbours in memory."""
    if x.transposes is None:
        return last_long_axis(x.shape)
    source, permutation = x.transposes
    return permutation.index(axis) if (axis := _fastest_axis(source)) >= 0 else -1


def _in_tiles(a: Array, b: Array) -> Array:
    """A batch of matrix products. Each vector that is loaded from b serves several rows of a."""
    (cases, rows, depth), columns = a.shape, b.shape[2]
    buffer, width = code.buffer(cases * rows * columns * a.dtype.itemsize), vector_width(columns)
    b.store()

    def tile(case: Position, i: Position, j: Position) -> None:
        def step(totals: list[Scalar], k: Index) -> list[Scalar]:
            terms = (scalars.multiply(a.at([case, i + r, *k]), b.at([case, *k, j])) for r in range(_TILE))
            return list(map(scalars.add, totals, terms))

        for r, total in enumerate(
            fold([depth], step, [scalars.number(0, a.dtype)] * _TILE, [a.dtype] * _TILE, width)
        ):
            indices.store(buffer, (case * rows + i + r) * columns + j, total)

    def product(case: Index) -> None:
        lanes = indices.lanes(width)
        blocks(columns, width, lambda j, _: blocks(rows, _TILE, lambda i, _: tile(case[0], i, j + lanes)))

    sweep([cases], product, serial=[0], unroll=1)
    return Array((cases, rows, columns), a.dtype, buffer=buffer)


@rule("dot_general")
def _dot_general(out: Any, a: Array, b: Array, dimension_numbers: Any, **_: Any) -> Array:
    """Vectors run along the result if its last axis is an operand's fastest, and otherwise along the sum."""
    summed, batch = dimension_numbers
    free = [
        [k for k in range(len(x.shape)) if k not in (*summed[s], *batch[s])] for s, x in enumerate((a, b))
    ]
    rows, columns = (math.prod(x.shape[k] for k in axes) for x, axes in zip((a, b), free, strict=True))
    a, b = a.cheap(1) if columns > 1 else a, b.cheap(1) if rows > 1 else b
    depth, side = math.prod(a.shape[k] for k in summed[0]), int(columns > 1)
    if min(rows, columns) >= _TILE and depth > _TILE and a.dtype == b.dtype == out.dtype:
        cases = out.size // (rows * columns)
        left = reshaped(transposed(a, [*batch[0], *free[0], *summed[0]]), (cases, rows, depth))
        right = reshaped(transposed(b, [*batch[1], *summed[1], *free[1]]), (cases, depth, columns))
        return reshaped(_in_tiles(left, right), out.shape)
    in_lanes = _fastest_axis((a, b)[side]) in summed[side] or out.size == 1
    merges = [merger(len(x.shape), batch[s], free[s], summed[s]) for s, x in enumerate((a, b))]
    shared, middle = len(batch[0]), len(batch[0]) + len(free[0])

    def term(i: Index, k: Index) -> Scalar:
        left = a.at(merges[0](i[:shared], i[shared:middle], k))
        right = b.at(merges[1](i[:shared], i[middle:], k))
        return scalars.multiply(convert(left, out.dtype), convert(right, out.dtype))

    return reduction(out, [a.shape[k] for k in summed[0]], term, a.cost + b.cost, in_lanes)


@rule("conv_general_dilated")
def _convolve(out: Any, x: Array, kernel: Array, **params: Any) -> Array:
    if params["feature_group_count"] != 1 or params["batch_group_count"] != 1:
        raise Unsupported("a convolution in groups")
    x_axes, kernel_axes, out_axes = params["dimension_numbers"]
    margins = [(*ends, gap - 1) for ends, gap in zip(params["padding"], params["lhs_dilation"], strict=True)]
    x = padded(transposed(x, x_axes), scalars.number(0, x.dtype), [(0, 0, 0)] * 2 + margins).cheap(1)
    kernel = transposed(kernel, kernel_axes).cheap(1)

    def term(index: Index, k: Index) -> Scalar:
        case, feature, *place = (index[axis] for axis in out_axes)
        reach = zip(place, params["window_strides"], k[1:], params["rhs_dilation"], strict=True)
        left = x.at([case, k[0], *(i * stride + j * gap for i, stride, j, gap in reach)])
        return scalars.multiply(convert(left, out.dtype), convert(kernel.at([feature, *k]), out.dtype))

    return reduction(out, kernel.shape[1:], term, 2, False)


def _flipped(x: Array) -> Array:
    """Between our order and Fortran's."""
    rank = len(x.shape)
    return transposed(x, [*range(rank - 2), rank - 1, rank - 2])


def _routine(name: str, like: Array, arguments: Sequence[Any], writes: Sequence[Buffer]) -> None:
    """Calls a routine for each matrix of a batch. An argument is a buffer for all of them, or a constant."""
    module, _, name = name.partition(".")
    symbol = f"{module}.{'sdcz'['fdFD'.index(like.dtype.char)]}{name}"
    code.declarations[symbol] = f"declare void @{symbol}({', '.join(['ptr'] * len(arguments))})"
    count = math.prod(like.shape[:-2])

    def call(k: Value) -> None:
        lines, pointers, operands = "", list[str](), list[Any]()
        for number, given in enumerate(arguments):
            batched = isinstance(given, Buffer)
            buffer = (
                given
                if batched
                else code.data(np.asarray(given, _INT if type(given) is int else None).tobytes())
            )
            offset = indices.within(k, count - 1) * (buffer.size // count) if batched else 0
            text, pointer, used = indices.address(buffer, offset, np.dtype(np.uint8), f"$.{number}")
            lines, pointers, operands = lines + text, [*pointers, f"ptr {pointer}"], operands + used
        statement = code.do(f"{lines}call void @{symbol}({', '.join(pointers)})", operands, writes)
        statement.weight = like.size // count * like.shape[-1]

    repeat(count, call)


def _integers(shape: Sequence[int]) -> Buffer:
    return code.buffer(_INT.itemsize * math.prod(shape))


@rule("lu_pivots_to_permutation")
def _permutation(out: Any, pivots: Array, permutation_size: int) -> Array:
    shape = (*pivots.shape[:-1], permutation_size)
    canvas = Canvas(known(np.broadcast_to(np.arange(permutation_size, dtype=_INT), shape)), False)

    def swap(index: Index) -> None:
        other: list[Position] = [*index[:-1], indices.clamped(pivots.at(index), permutation_size - 1)]
        canvas[index], canvas[other] = canvas[other], canvas[index]

    canvas.sweep(pivots.shape, swap, serial=range(len(shape)))
    return canvas.finish()


@rule("lu")
def _lu(out: Any, x: Array) -> list[Array]:
    *batch, m, n = x.shape
    if not x.size:
        raise Unsupported("the LU factors of an empty matrix")
    factors, pivots, info = _flipped(x).copy(), _integers([*batch, min(m, n)]), _integers(batch)
    _routine("lapack.getrf", x, [m, n, factors, m, pivots, info], [factors, pivots, info])
    from_one = Array([*batch, min(m, n)], _INT, buffer=pivots)
    from_zero = pointwise(lambda k: scalars.subtract(k, scalars.number(1, _INT)), from_one, from_one)
    return [
        _flipped(Array([*batch, n, m], x.dtype, buffer=factors)),
        from_zero,
        _permutation(None, from_zero, m),
    ]


@rule("cholesky")
def _cholesky(out: Any, x: Array) -> Array:
    """Our lower triangle is Fortran's upper one. A matrix that is not positive definite gives NaN."""
    factor, info, n = x.copy(), _integers(x.shape[:-2]), x.shape[-1]
    _routine("lapack.potrf", x, [b"U", n, factor, n, info], [factor, info])
    result, codes = Array(x.shape, x.dtype, buffer=factor), Array(x.shape[:-2], _INT, buffer=info)

    def element(index: Index) -> Scalar:
        failed = scalars.compare("ne", codes.at(index[:-2]), scalars.number(0, _INT))
        return scalars.select(
            failed,
            scalars.number(complex(np.nan, np.nan) if x.dtype.kind == "c" else np.nan, x.dtype),
            result.at(index),
        )

    return Array(x.shape, x.dtype, element=element, cost=3, flat=False)


@rule("triangular_solve")
def _triangular_solve(out: Any, a: Array, b: Array, **how: bool) -> Array:
    """Fortran sees the transpose of a, and solves from the left: X op(A) = B is op(A)' X' = B'."""
    if how["conjugate_a"] and a.dtype.kind == "c":
        a = pointwise(lambda z: Complex(z.real, scalars.negate(z.imag)), a, a)
    columns, n = _flipped(b) if how["left_side"] else b, a.shape[-1]
    solution, plain = columns.copy(), how["transpose_a"] == how["left_side"]
    options = (
        b"L",
        b"U" if how["lower"] else b"L",
        b"N" if plain else b"T",
        b"U" if how["unit_diagonal"] else b"N",
    )
    _routine(
        "blas.trsm",
        a,
        [*options, n, columns.shape[-2], a.dtype.type(1), a.store(), n, solution, n],
        [solution],
    )
    result = Array(columns.shape, b.dtype, buffer=solution)
    return _flipped(result) if how["left_side"] else result
