"""Operations on each element by itself."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from odesens.compiler import scalars, vector_maths
from odesens.compiler.arrays import Array, Canvas, Part, filled
from odesens.compiler.indices import Index
from odesens.compiler.interpreter import RULES, rule
from odesens.compiler.ir import Unsupported, Value, constant
from odesens.compiler.loops import SMALL
from odesens.compiler.rules.shapes import broadcast_in_dim
from odesens.compiler.scalars import (
    Complex,
    Scalar,
    add,
    compare,
    convert,
    divide,
    library,
    multiply,
    negate,
    select,
    subtract,
)

_DEAR = 10


def pointwise(function: Callable[..., Scalar], out: Any, *xs: Array, cost: int = 1) -> Array:
    """A function of scalars, applied to arrays that broadcast to the shape of `out`."""
    arrays = [x if x.shape == out.shape else broadcast_in_dim(out, x, range(len(x.shape))) for x in xs]
    if arrays[0].size <= SMALL:
        return Array(out.shape, out.dtype, items=list(map(function, *(x.items for x in arrays))))  # type: ignore[arg-type]
    if not any(x.cost for x in arrays):
        return filled(out.shape, out.dtype, function(*(x.scalar for x in arrays)))
    for x in arrays:
        x.settle()
    cost, flat = cost + sum(x.cost for x in set(arrays)), all(x.flat for x in arrays)

    def element(index: Index) -> Scalar:
        found = {x: x.at(index) for x in dict.fromkeys(arrays)}
        return function(*map(found.get, arrays))

    return Array(out.shape, out.dtype, element=element, cost=cost, flat=flat)


def _enter(table: dict[str, Any], cost: int = 1) -> None:
    for name, function in table.items():
        RULES[name] = lambda out, *xs, _function=function, **_: pointwise(_function, out, *xs, cost=cost)


def _like(x: Scalar, value: Any) -> Scalar:
    if type(x) is Complex:
        return Complex(constant(value, x.real.dtype), constant(0, x.real.dtype))
    return constant(value, x.dtype)


def _reciprocal(x: Scalar) -> Scalar:
    return divide(_like(x, 1), x)


def _real_only(name: str, x: Scalar) -> Value:
    if type(x) is Complex:
        raise Unsupported(f"{name} of complex numbers")
    return x  # type: ignore[no-any-return]


def _exact(name: str) -> Callable[[Scalar], Value]:
    return lambda x: scalars.intrinsic(name, _real_only(name, x))


def _exp(x: Scalar) -> Scalar:
    if type(x) is not Complex:
        return vector_maths.exp(x)
    size, is_real = _exp(x.real), compare("eq", x.imag, _like(x.imag, 0))
    imag = select(is_real, x.imag, multiply(size, library("libm.sin", x.imag)))
    return Complex(multiply(size, library("libm.cos", x.imag)), imag)


def _sign(x: Scalar) -> Scalar:
    zero = _like(_real_only("sign", x), 0)
    below = x if x.dtype.kind == "u" else select(compare("lt", x, zero), _like(x, -1), x)
    return select(compare("gt", x, zero), _like(x, 1), below)


def _shift(name: str, x: Value, count: Value) -> Scalar:
    """A shift by all of the bits or more shifts all of them out."""
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    last, count = constant(8 * x.dtype.itemsize - 1, unsigned), convert(count, unsigned)
    shifted = scalars.instruction(name, x, convert(scalars.minimum(count, last), x.dtype))
    return shifted if name == "ashr" else select(compare("gt", count, last), _like(x, 0), shifted)


def ordinal(x: Scalar) -> Scalar:
    """An integer that orders floats totally: -NaN, -inf, ..., -0, 0, ..., inf, NaN."""
    if _real_only("an ordering", x).dtype.kind != "f":
        return x
    bits = scalars.reinterpret(x, np.dtype(f"i{x.dtype.itemsize}"))
    flipped = scalars.differ(bits, _like(bits, np.iinfo(bits.dtype).max))
    return select(compare("lt", bits, _like(bits, 0)), flipped, bits)


def _is_finite(x: Value) -> Value:
    return compare("lt", scalars.absolute(x), _like(x, np.inf))


def _select_n(which: Value, *cases: Scalar) -> Scalar:
    if which.dtype.kind == "b":
        return select(which, cases[-1], cases[0])
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = select(compare("ge", which, _like(which, k)), case, chosen)
    return chosen


def _of_half_turns(cosine: bool, x: Value) -> Scalar:
    """sin(pi x) or cos(pi x). Whole half turns are taken off first, which is exact."""
    turns = _exact("rint")(x)
    rest, pairs = subtract(x, turns), multiply(turns, _like(x, 0.5))
    rest = subtract(_like(x, 0.5), scalars.absolute(rest)) if cosine else rest
    sine = library("libm.sin", multiply(rest, _like(x, np.pi)))
    return select(compare("eq", pairs, _exact("rint")(pairs)), sine, negate(sine))


_enter(
    {
        "sub": subtract,
        "neg": negate,
        "abs": scalars.absolute,
        "max": scalars.maximum,
        "min": scalars.minimum,
        "clamp": lambda low, x, high: scalars.minimum(scalars.maximum(x, low), high),
        "sign": _sign,
        "fmuladd": lambda a, b, c: add(multiply(a, b), c),
        "polynomial": lambda x, *cs: functools.reduce(lambda total, c: add(multiply(total, x), c), cs[::-1]),
        "square": lambda x: multiply(x, x),
        "one_minus_square": lambda x: multiply(add(_like(x, 1), x), subtract(_like(x, 1), x)),
        "floor": _exact("floor"),
        "ceil": _exact("ceil"),
        "is_finite": _is_finite,
        "and": scalars.both,
        "or": scalars.either,
        "xor": scalars.differ,
        "not": scalars.invert,
        "shift_left": functools.partial(_shift, "shl"),
        "shift_right_logical": functools.partial(_shift, "lshr"),
        "shift_right_arithmetic": functools.partial(_shift, "ashr"),
        "select_n": _select_n,
        "complex": Complex,
        "real": lambda x: x.real,
        "imag": lambda x: x.imag,
        "conj": lambda x: Complex(x.real, negate(x.imag)) if type(x) is Complex else Complex(x, _like(x, 0)),
    }
    | {name: functools.partial(compare, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
    | {f"{n}_to": lambda a, b, n=n: compare(n, ordinal(a), ordinal(b)) for n in ("eq", "lt", "le")}
)
_LIBM = (
    "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh exp2 expm1 log2 log1p cbrt erf erfc lgamma"
)
_SPECIAL = {
    "erf_inv": "erfinv",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
}
_enter(
    {
        "div": divide,
        "rem": scalars.remainder,
        "sqrt": _exact("sqrt"),
        "rsqrt": lambda x: _reciprocal(_exact("sqrt")(x)),
        "exp": _exp,
        "log": vector_maths.log,
        "tanh": vector_maths.tanh,
        "logistic": lambda x: _reciprocal(add(_like(x, 1), _exp(negate(x)))),
        "pow": functools.partial(library, "libm.pow"),
        "digamma": functools.partial(library, "special.psi"),
        "sinpi": functools.partial(_of_half_turns, False),
        "cospi": functools.partial(_of_half_turns, True),
    }
    | {name: functools.partial(library, f"libm.{name}") for name in _LIBM.split()}
    | {name: functools.partial(library, f"special.{symbol}") for name, symbol in _SPECIAL.items()},
    _DEAR,
)


@rule("mul")
def _mul(out: Any, a: Array, b: Array, **_: Any) -> Array:
    if a.dtype == b.dtype == out.dtype:
        return pointwise(multiply, out, a, b)
    return pointwise(lambda x, y: multiply(convert(x, out.dtype), convert(y, out.dtype)), out, a, b)


def _padded_with_zeros(x: Array) -> Part | None:
    if len(x.parts) != 2 or x.parts[0].array.cost or x.parts[0].array.size != x.size:
        return None
    return x.parts[1] if getattr(x.parts[0].array.scalar, "known", None) == 0 else None


@rule("add", "add_any")
def _add(out: Any, a: Array, b: Array, **_: Any) -> Array:
    """The transpose of a slice is padded with zeros, which are skipped."""
    if _padded_with_zeros(b) is None:
        a, b = b, a
    if (part := _padded_with_zeros(b)) is None or a.shape != b.shape:
        return pointwise(add, out, a, b)
    canvas = Canvas(a, False)

    def accumulate(index: Index) -> None:
        place = [i + start for i, start in zip(index, part.starts, strict=True)]
        canvas[place] = add(canvas[place], part.array.at(index))

    canvas.sweep(part.array.shape, accumulate, [k for k, stride in enumerate(canvas.strides) if stride != 1])
    return canvas.finish()


@rule("integer_pow")
def _integer_pow(out: Any, x: Array, y: int) -> Array:
    def power(x: Scalar, n: int) -> Scalar:
        if n < 2:
            return x if n == 1 else _like(x, 1) if n == 0 else _reciprocal(power(x, -n))
        even = power(multiply(x, x), n // 2)
        return multiply(x, even) if n % 2 else even

    return pointwise(lambda x: power(x, y), out, x, cost=_DEAR if y < 0 else 1)


@rule("round")
def _round(out: Any, x: Array, rounding_method: Any) -> Array:
    return pointwise(_exact("round" if rounding_method.name == "AWAY_FROM_ZERO" else "rint"), out, x)


@rule("nextafter")
def _nextafter(out: Any, x: Array, towards: Array) -> Array:
    if out.dtype != np.float64:
        raise Unsupported("nextafter in single precision")
    return pointwise(functools.partial(library, "libm.nextafter"), out, x, towards, cost=_DEAR)


@rule("convert_element_type")
def _convert(out: Any, x: Array, **_: Any) -> Array:
    return pointwise(lambda x: convert(x, out.dtype), out, x)


@rule("bitcast_convert_type")
def _bitcast(out: Any, x: Array, **_: Any) -> Array:
    if x.shape != out.shape or not {x.dtype.kind, out.dtype.kind} <= set("iuf"):
        raise Unsupported(f"a bitcast from {x.dtype} to {out.dtype}")
    return pointwise(lambda x: scalars.reinterpret(x, out.dtype), out, x)
