"""What the sparse solver's handlers are written with, in Numba.

A handler takes the address of the table that `compiler/ffi.py` describes, here called its frame.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from odesens.core.linear.native import PIVOTING

solve_with_pivoting: Any = numba.types.ExternalFunction(PIVOTING, numba.void(*[numba.int64] * 10))


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles `function` for use in a handler. Sums keep their order, and division by zero is IEEE's."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)


def _pointer(_context: Any, address: Any, dtype: Any) -> Any:
    """The integer `address` as a pointer to `dtype`."""
    result = numba.types.CPointer(dtype.dtype)
    return result(address, dtype), lambda c, builder, _, a: builder.inttoptr(a[0], c.get_value_type(result))


def _shifted(_context: Any, start: Any, count: Any) -> Any:
    """The pointer `count` elements after `start`."""
    return start(start, numba.int64), lambda _c, builder, _s, a: builder.gep(a[0], [a[1]])


pointer: Any = intrinsic(_pointer)
shifted: Any = intrinsic(_shifted)


@kernel
def _word(address: int, index: int) -> Any:
    return pointer(address, np.int64)[index]


@kernel
def argument(frame: int, index: int) -> Any:
    """The address of an argument's data."""
    return _word(frame, 1 + 2 * index)


@kernel
def result(frame: int, index: int) -> Any:
    """The address of a result's data."""
    return _word(frame, 1 + 2 * (_word(frame, 0) + index))


@kernel
def length(frame: int, index: int) -> Any:
    """The length of an argument's leading axis."""
    return _word(frame, 2 + 2 * index)
