"""exp, tanh and log on vectors, to within a few roundings. The C library takes one lane at a time."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from odesens.compiler import scalars
from odesens.compiler.ir import FLOAT, INT, Value, code, constant
from odesens.compiler.scalars import Scalar, add, compare, divide, multiply, reinterpret, select, subtract

_real = functools.partial(constant, dtype=FLOAT)
_LN2_HIGH, _LN2_LOW = _real(0.693145751953125), _real(1.4286068203094173e-06)
"""Their sum is log(2), and the first has so few bits that its multiples are exact."""
_ROUNDER = _real(1.5 * 2**52)
"""Adding this rounds a number to an integer, which then stands in the last bits."""


def _polynomial(x: Value, coefficients: Sequence[float]) -> Scalar:
    """The even and the odd powers are summed side by side, each by Horner's rule."""
    square = multiply(x, x)
    even, odd = (
        functools.reduce(lambda total, c: add(multiply(total, square), c), map(_real, part[::-1]))
        for part in (coefficients[::2], coefficients[1::2])
    )
    return add(even, multiply(x, odd))


def _rounded(x: Value) -> Scalar:
    return subtract(add(x, _ROUNDER), _ROUNDER)


def _power_of_two(k: Value) -> Value:
    biased = add(reinterpret(add(k, _ROUNDER), INT), constant(1023))
    return reinterpret(scalars.instruction("shl", biased, constant(52)), FLOAT)


def _split(x: Value) -> tuple[Scalar, Scalar]:
    """k and y such that exp(x) = 2^k (1 + y)."""
    k = _rounded(multiply(x, _real(1 / math.log(2))))
    r = subtract(subtract(x, multiply(k, _LN2_HIGH)), multiply(k, _LN2_LOW))
    return k, add(r, multiply(multiply(r, r), _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])))


def _exp(x: Value) -> Scalar:
    k, y = _split(scalars.minimum(scalars.maximum(x, _real(-750)), _real(750)))
    half = _rounded(multiply(k, _real(0.5)))  # 2^k itself may be out of range.
    return multiply(multiply(add(y, _real(1)), _power_of_two(half)), _power_of_two(subtract(k, half)))


def _tanh(x: Value) -> Scalar:
    k, y = _split(scalars.minimum(multiply(scalars.absolute(x), _real(2)), _real(50)))
    less_one = add(multiply(_power_of_two(k), y), subtract(_power_of_two(k), _real(1)))
    return scalars.intrinsic("copysign", divide(less_one, add(less_one, _real(2))), x)


def _log(x: Value) -> Scalar:
    """With x = 2^k m and m near 1, log(m) = 2 atanh(s) for s = (m - 1) / (m + 1). Subnormals count as 0."""
    bits = reinterpret(x, INT)
    raised = add(bits, constant(np.float64(1).view(INT) - np.sqrt(0.5).view(INT)))
    exponent = subtract(scalars.instruction("lshr", raised, constant(52)), constant(1023))
    m = reinterpret(subtract(bits, scalars.instruction("shl", exponent, constant(52))), FLOAT)
    k = subtract(reinterpret(add(exponent, reinterpret(_ROUNDER, INT)), FLOAT), _ROUNDER)
    f = subtract(m, _real(1))
    s = divide(f, add(m, _real(1)))
    rest = multiply(multiply(s, s), _polynomial(multiply(s, s), [2 / n for n in range(3, 23, 2)]))
    small = add(multiply(s, subtract(rest, f)), multiply(k, _LN2_LOW))  # 2 s = f - s f
    found = select(compare("lt", x, _real(np.inf)), add(multiply(k, _LN2_HIGH), add(f, small)), x)
    found = select(compare("lt", x, _real(np.finfo(float).tiny)), _real(-np.inf), found)
    return select(compare("lt", x, _real(0)), _real(np.nan), found)


def _applied(name: str, formula: Callable[[Value], Scalar], x: Scalar) -> Scalar:
    """Calls a function that the module defines once for each width."""
    if type(x) is not Value or x.width == 1:
        return scalars.library(f"libm.{name}", x)
    wide, symbol = scalars.convert(x, FLOAT), f"libm.{name}.v{x.width}"
    if symbol not in code.declarations:
        with code.function():
            result = formula(Value("%x", FLOAT, x.width))
            lines = [*code.declarations.items()], [v.text.replace("$", v.name) for v in code.top.items]
        head = f"define internal {wide.type} @{symbol}({wide.type} %x) noinline {{"
        code.declarations.update([*lines[0], (symbol, "\n".join([head, *lines[1], f"ret {result}", "}"]))])
    call = code.compute(f"$ = call {wide.type} @{symbol}({wide})", FLOAT, x.width, wide, weight=50)
    return scalars.convert(call, x.dtype)


exp = functools.partial(_applied, "exp", _exp)
tanh = functools.partial(_applied, "tanh", _tanh)
log = functools.partial(_applied, "log", _log)
