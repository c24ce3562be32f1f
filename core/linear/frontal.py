"""The multifrontal factorisation A = L D U on a fixed plan, as handlers for compiled programs."""

from typing import Any

import numpy as np

from odesens.core.linear.kernels import argument, kernel, length, pointer, result, shifted
from odesens.core.linear.substitution import (
    COLUMNS,
    FIRST,
    NOT_FINITE,
    ROW_OF,
    ROWS,
    STABLE,
    START,
    UNSTABLE,
    Factors,
    indices,
    split,
    substitute,
)

BACKWARD_ERROR = 1e-10

# A factorisation takes the fields of `Fronts` and of `Assembly`, and then its own arguments.
_ENTRIES, _PLACE, _CHILDREN, _IN_PARENT, _JACOBIAN, _MASS, _SCALE = range(7, 14)


@kernel
def _reciprocal(z: Any) -> Any:
    """NaN for 0. Numba's own complex division can raise, and the code would then need Numba to run."""
    if z.imag == 0:
        return 1 / z.real if z.real != 0 else np.nan
    scale = 1 / (abs(z.real) + abs(z.imag))
    w = z * scale
    return w.conjugate() * (scale / (w.real * w.real + w.imag * w.imag))


@kernel
def _eliminate(front: Any, size: int, width: int, inverse: Any) -> None:
    """Eliminates the first `width` pivots of a dense front, row by row, four pivots at a time."""
    for i in range(size):
        row, pivots, k = shifted(front, i * size), min(i, width), 0
        while k + 4 <= pivots:
            u0, u1 = shifted(front, k * size), shifted(front, (k + 1) * size)
            u2, u3 = shifted(u1, size), shifted(u1, 2 * size)
            a = row[k] * inverse[k]
            b = (row[k + 1] - a * u0[k + 1]) * inverse[k + 1]
            c = (row[k + 2] - a * u0[k + 2] - b * u1[k + 2]) * inverse[k + 2]
            d = (row[k + 3] - a * u0[k + 3] - b * u1[k + 3] - c * u2[k + 3]) * inverse[k + 3]
            row[k], row[k + 1], row[k + 2], row[k + 3] = a, b, c, d
            k += 4
            for j in range(k, size):
                row[j] = row[j] - a * u0[j] - b * u1[j] - c * u2[j] - d * u3[j]
        while k < pivots:
            u0, a = shifted(front, k * size), row[k] * inverse[k]
            row[k] = a
            k += 1
            for j in range(k, size):
                row[j] -= a * u0[j]
        if i < width:
            inverse[i] = _reciprocal(row[i])


@kernel
def _factor_fronts(frame: int, factors: Factors, stack: Any, waiting: Any) -> None:
    """Each front is built on top of the stack of its children's remainders, and leaves its own there."""
    first, start, entries = indices(frame, FIRST), indices(frame, START), indices(frame, _ENTRIES)
    place, children = indices(frame, _PLACE), indices(frame, _CHILDREN)
    in_parent = indices(frame, _IN_PARENT)
    depth = stored = 0
    for s in range(length(frame, _CHILDREN)):
        front, width, size = stack, first[s + 1] - first[s], start[s + 1] - start[s]
        for e in range(size * size):
            front[e] = 0
        for e in range(entries[s], entries[s + 1]):
            front[place[e]] = factors.matrix[e]
        for _ in range(children[s]):
            depth -= 1
            child = waiting[depth]
            left = start[child + 1] - start[child] - (first[child + 1] - first[child])
            target, stack = shifted(in_parent, start[child + 1] - left), shifted(stack, -left * left)
            for i in range(left):
                row = shifted(front, target[i] * size)
                for j in range(left):
                    row[target[j]] += stack[i * left + j]
        inverse = shifted(factors.inverse, first[s])
        _eliminate(front, size, width, inverse)
        for k in range(width):
            for j in range(k + 1, size):
                factors.lower[stored] = front[j * size + k]
                factors.upper[stored] = front[k * size + j] * inverse[k]
                stored += 1
        for i in range(width, size):
            for j in range(size - width):
                stack[j] = front[i * size + width + j]
            stack = shifted(stack, size - width)
        if size > width:
            waiting[depth] = s
            depth += 1


@kernel
def _is_stable(frame: int, factors: Factors, b: Any) -> bool:
    """Whether a trial system is solved with a small backward error in every row (Oettli and Prager 1964)."""
    n, rows, columns = length(frame, ROW_OF), indices(frame, ROWS), indices(frame, COLUMNS)
    y, bound = shifted(b, n), shifted(b, 2 * n)
    for i in range(n):
        b[i], y[i], bound[i] = 0, 1 + (i * 40503 + 1 & 65535) / 65537, 0
    for e in range(length(frame, ROWS)):
        b[rows[e]] += factors.matrix[e] * y[columns[e]]
    substitute(frame, factors, n < 0, b, y, shifted(b, 3 * n))
    for e in range(length(frame, ROWS)):
        term = factors.matrix[e] * y[columns[e]]
        b[rows[e]] -= term
        bound[rows[e]] += abs(term.real) + abs(term.imag)
    passed = 0
    for i in range(n):
        passed += abs(b[i].real) + abs(b[i].imag) < BACKWARD_ERROR * bound[i].real
    return bool(passed == n)


@kernel
def _factor(frame: int, dtype: Any) -> None:
    packed, scratch = pointer(result(frame, 0), dtype), pointer(result(frame, 1), dtype)
    first, start = indices(frame, FIRST), indices(frame, START)
    triangle = 0
    for s in range(length(frame, _CHILDREN)):
        width = first[s + 1] - first[s]
        triangle += width * (start[s + 1] - start[s]) - width * (width + 1) // 2
    packed[1] = triangle
    factors, rows, columns = split(frame, packed), indices(frame, ROWS), indices(frame, COLUMNS)
    jacobian = pointer(argument(frame, _JACOBIAN), np.float64)
    mass, scale = pointer(argument(frame, _MASS), np.float64), pointer(argument(frame, _SCALE), dtype)
    finite = True
    for e in range(length(frame, ROWS)):
        entry = (mass[rows[e]] if rows[e] == columns[e] else 0.0) - scale[rows[e]] * jacobian[e]
        factors.matrix[e] = entry
        finite &= entry - entry == 0
    _factor_fronts(frame, factors, scratch, pointer(result(frame, 2), np.int32))
    packed[0] = NOT_FINITE if not finite else STABLE if _is_stable(frame, factors, scratch) else UNSTABLE


def factor_real(frame: int) -> int:
    _factor(frame, np.float64)
    return 0


def factor_complex(frame: int) -> int:
    _factor(frame, np.complex128)
    return 0
