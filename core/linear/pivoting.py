"""Solves by SuperLU, for the matrices on which the planned pivots are unstable.

Its fill depends on the values, so its factors cannot live in arrays of fixed shape. The last few are kept
here under the bytes of their matrix: none can be mistaken for another, and a dropped one is made again.
"""

import ctypes
import functools
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu


class Pivoted(NamedTuple):
    """Entry (i, j) of diag(weights) A is entry (row_place[i], column_place[j]) of lower @ upper.

    These are copies, because SciPy leaks a SuperLU object that is dropped by another thread than its maker.
    """

    lower: Any
    upper: Any
    weights: Any
    row_place: Any
    column_place: Any


@functools.lru_cache(maxsize=8)
def _factor(n: int, rows: bytes, columns: bytes, entries: bytes, dtype: type) -> Pivoted | None:
    i, j = np.frombuffer(rows, np.int32), np.frombuffer(columns, np.int32)
    values: Any = np.frombuffer(entries, dtype)
    sizes = np.bincount(i, np.abs(values), n)
    if not sizes.all():
        return None
    try:
        lu = splu(scipy.sparse.csc_array((values / sizes[i], (i, j)), (n, n)), diag_pivot_thresh=0.1)
    except RuntimeError:  # singular
        return None
    lower, upper = lu.L.sorted_indices(), lu.U.sorted_indices()
    return Pivoted(lower, upper, 1 / sizes, lu.perm_r.copy(), lu.perm_c.copy())


def _sweep(start: Any, rows: Any, values: Any, lower: bool, transposed: bool, x: Any) -> None:
    """Overwrites each row of `x` with its solution by a triangle that is stored in sorted columns."""
    n = x.shape[1]
    for k in range(x.shape[0]):
        for step in range(n):
            j = step if lower != transposed else n - 1 - step
            diagonal = start[j] if lower else start[j + 1] - 1
            others = range(start[j] + lower, start[j + 1] - 1 + lower)
            if transposed:
                for e in others:
                    x[k, j] -= values[e] * x[k, rows[e]]
            x[k, j] /= values[diagonal]
            if not transposed:
                for e in others:
                    x[k, rows[e]] -= values[e] * x[k, j]


try:
    _compiled_sweep = numba.njit(cache=True, nogil=True)(_sweep)
except RuntimeError:  # nowhere to keep the machine code
    _compiled_sweep = numba.njit(nogil=True)(_sweep)


def _substitute(lu: Pivoted, b: Any, transposed: bool) -> Any:
    x = np.empty_like(b)
    x[:, lu.column_place if transposed else lu.row_place] = b if transposed else b * lu.weights
    for lower in (not transposed, transposed):
        triangle = lu.lower if lower else lu.upper
        _compiled_sweep(triangle.indptr, triangle.indices, triangle.data, lower, transposed, x)
    return x[:, lu.row_place] * lu.weights if transposed else x[:, lu.column_place]


def solve(
    n: int,
    entries: int,
    rows: int,
    columns: int,
    matrix: int,
    is_complex: int,
    transposed: int,
    count: int,
    b: int,
    y: int,
) -> None:
    """Writes to `y` unless the matrix is singular. Arrays are given by their addresses."""
    dtype, size = (np.complex128, 16) if is_complex else (np.float64, 8)
    indices = ctypes.string_at(rows, 4 * entries), ctypes.string_at(columns, 4 * entries)
    lu = _factor(n, *indices, ctypes.string_at(matrix, size * entries), dtype)
    if lu is not None:
        given = np.frombuffer(ctypes.string_at(b, size * count * n), dtype).reshape(count, n)
        with np.errstate(all="ignore"):
            found = np.ascontiguousarray(_substitute(lu, given, bool(transposed)))
        ctypes.memmove(y, found.ctypes.data, found.nbytes)
