"""Solves with sparse factors A = L D U, as handlers of compiled code. Every array here is a bare pointer.

The factors are one array: a verdict, the size of a triangle, the entries of A, 1 / D, the columns of L and
the rows of U. The two triangles have the same layout, so a transposed solve only swaps them.
"""

from typing import Any, NamedTuple

import numpy as np

from odesens.core.linear.kernels import (
    argument,
    kernel,
    length,
    pointer,
    result,
    shifted,
    solve_with_pivoting,
)
from odesens.core.linear.lanes import as_lanes
from odesens.core.linear.native import LANES

STABLE, UNSTABLE, NOT_FINITE = 1.0, 2.0, 0.0

# A solve takes the fields of `Fronts`, the rows and columns of A's entries, and then its own arguments.
FIRST, START, MEMBERS, ROW_OF, COLUMN_OF, ROWS, COLUMNS, _TRANSPOSED, _FACTORS, _B = range(10)


class Factors(NamedTuple):
    """Pointers to the parts of the factors."""

    matrix: Any
    inverse: Any
    lower: Any
    upper: Any
    triangle: int


@kernel
def indices(frame: int, index: int) -> Any:
    return pointer(argument(frame, index), np.int32)


@kernel
def split(frame: int, packed: Any) -> Factors:
    triangle = int(packed[1].real)
    inverse = shifted(packed, 2 + length(frame, ROWS))
    lower = shifted(inverse, length(frame, ROW_OF))
    return Factors(shifted(packed, 2), inverse, lower, shifted(lower, triangle), triangle)


@kernel
def _forward(frame: int, column: Any, x: Any) -> None:
    first, start, members = indices(frame, FIRST), indices(frame, START), indices(frame, MEMBERS)
    for s in range(length(frame, FIRST) - 1):
        k, end, below = np.int64(first[s]), first[s + 1], start[s + 1] - start[s] - 1
        while k + 4 <= end:
            l0, l1 = shifted(column, 3), shifted(column, below + 2)
            l2, l3 = shifted(column, 2 * below), shifted(column, 3 * below - 3)
            a = x[k]
            b = x[k + 1] - a * l0[-3]
            c = x[k + 2] - a * l0[-2] - b * l1[-2]
            d = x[k + 3] - a * l0[-1] - b * l1[-1] - c * l2[-1]
            x[k + 1], x[k + 2], x[k + 3] = b, c, d
            rows = shifted(members, start[s + 1] - below + 3)
            for j in range(below - 3):
                x[rows[j]] -= a * l0[j] + b * l1[j] + c * l2[j] + d * l3[j]
            column, k, below = shifted(l3, below - 3), k + 4, below - 4
        while k < end:
            a, rows = x[k], shifted(members, start[s + 1] - below)
            for j in range(below):
                x[rows[j]] -= a * column[j]
            column, k, below = shifted(column, below), k + 1, below - 1


@kernel
def _backward(frame: int, row: Any, inverse: Any, x: Any) -> None:
    """`row` points just past the triangle."""
    first, start, members = indices(frame, FIRST), indices(frame, START), indices(frame, MEMBERS)
    for s in range(length(frame, FIRST) - 2, -1, -1):
        k, begin = np.int64(first[s + 1]), first[s]
        after = start[s + 1] - start[s] - (k - begin)
        while k - 4 >= begin:
            k -= 4
            u3, u2 = shifted(row, -after), shifted(row, -2 * after)
            u1, u0 = shifted(row, -3 * after - 1), shifted(row, -4 * after - 3)
            a, b = x[k] * inverse[k], x[k + 1] * inverse[k + 1]
            c, d = x[k + 2] * inverse[k + 2], x[k + 3] * inverse[k + 3]
            columns = shifted(members, start[s + 1] - after)
            for j in range(after - 1, -1, -1):
                y = x[columns[j]]
                a, b, c, d = a - u0[j] * y, b - u1[j] * y, c - u2[j] * y, d - u3[j] * y
            c -= u2[-1] * d
            b -= u1[-1] * d + u1[-2] * c
            a -= u0[-1] * d + u0[-2] * c + u0[-3] * b
            x[k], x[k + 1], x[k + 2], x[k + 3] = a, b, c, d
            row, after = shifted(u0, -3), after + 4
        while k > begin:
            k -= 1
            row, columns, a = shifted(row, -after), shifted(members, start[s + 1] - after), x[k] * inverse[k]
            for j in range(after - 1, -1, -1):
                a -= row[j] * x[columns[j]]
            x[k] = a
            after += 1


@kernel
def _oriented(frame: int, factors: Factors, transposed: Any) -> Any:
    """Where a pivot's right-hand side comes from and its solution goes; the triangles, in order of use."""
    if transposed:
        return indices(frame, COLUMN_OF), indices(frame, ROW_OF), factors.upper, factors.lower
    return indices(frame, ROW_OF), indices(frame, COLUMN_OF), factors.lower, factors.upper


@kernel
def substitute(frame: int, factors: Factors, transposed: Any, b: Any, y: Any, x: Any) -> None:
    source, target, lower, upper = _oriented(frame, factors, transposed)
    for k in range(length(frame, ROW_OF)):
        x[k] = b[source[k]]
    _forward(frame, lower, x)
    _backward(frame, shifted(upper, factors.triangle), factors.inverse, x)
    for k in range(length(frame, ROW_OF)):
        y[target[k]] = x[k]


@kernel
def _solve_unplanned(frame: int, dtype: Any, is_complex: int) -> None:
    n, count, y = length(frame, ROW_OF), length(frame, _B), result(frame, 0)
    for i in range(count * n):
        pointer(y, dtype)[i] = np.nan
    if pointer(argument(frame, _FACTORS), dtype)[0] == UNSTABLE:
        rows, columns, entries = argument(frame, ROWS), argument(frame, COLUMNS), length(frame, ROWS)
        matrix, b = argument(frame, _FACTORS) + 16 * (1 + is_complex), argument(frame, _B)
        transposed = indices(frame, _TRANSPOSED)[0]
        solve_with_pivoting(n, entries, rows, columns, matrix, is_complex, transposed, count, b, y)


@kernel
def _solve(frame: int, dtype: Any, is_complex: int) -> None:
    packed, b = pointer(argument(frame, _FACTORS), dtype), pointer(argument(frame, _B), dtype)
    y, scratch = pointer(result(frame, 0), dtype), pointer(result(frame, 1), dtype)
    if packed[0] != STABLE:
        _solve_unplanned(frame, dtype, is_complex)
        return
    n, factors, transposed = length(frame, ROW_OF), split(frame, packed), indices(frame, _TRANSPOSED)[0] != 0
    for k in range(length(frame, _B)):
        substitute(frame, factors, transposed, shifted(b, k * n), shifted(y, k * n), scratch)


@kernel
def _solve_in_lanes(frame: int) -> None:
    packed, b = pointer(argument(frame, _FACTORS), np.float64), pointer(argument(frame, _B), np.float64)
    if packed[0] != STABLE:
        _solve_unplanned(frame, np.float64, 0)
        return
    n, count, factors = length(frame, ROW_OF), length(frame, _B), split(frame, packed)
    source, target, lower, upper = _oriented(frame, factors, indices(frame, _TRANSPOSED)[0] != 0)
    scratch = (result(frame, 1) + 8 * LANES - 1) & -8 * LANES
    x, flat, y = as_lanes(scratch), pointer(scratch, np.float64), pointer(result(frame, 0), np.float64)
    for begin in range(0, count, LANES):
        for k in range(n):
            for lane in range(LANES):
                flat[k * LANES + lane] = b[min(begin + lane, count - 1) * n + source[k]]
        _forward(frame, lower, x)
        _backward(frame, shifted(upper, factors.triangle), factors.inverse, x)
        for k in range(n):
            for lane in range(LANES):
                y[min(begin + lane, count - 1) * n + target[k]] = flat[k * LANES + lane]


def solve_real(frame: int) -> int:
    _solve(frame, np.float64, 0)
    return 0


def solve_complex(frame: int) -> int:
    _solve(frame, np.complex128, 1)
    return 0


def solve_several(frame: int) -> int:
    _solve_in_lanes(frame)
    return 0
