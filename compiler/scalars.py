"""Arithmetic on one element, or on a vector of them, with XLA's meaning. Constants are folded.

No operation carries a fast-math flag, so optimisation cannot change a bit of a result.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from odesens.compiler.ir import BOOL, FLOAT, Unsupported, Value, code, constant, type_of


class Complex(NamedTuple):
    """A complex number is two real ones."""

    real: Value
    imag: Value


Scalar = Any
"""A `Value` or a `Complex`."""


def part_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type of the real part."""
    return np.dtype(f"f{dtype.itemsize // 2}") if dtype.kind == "c" else dtype


def number(value: Any, dtype: np.dtype[Any]) -> Scalar:
    """A constant of any type."""
    if dtype.kind == "c":
        return Complex(constant(value.real, part_type(dtype)), constant(value.imag, part_type(dtype)))
    return constant(value, dtype)


def by_parts(function: Callable[..., Value], *xs: Scalar) -> Scalar:
    """Applies a function to real numbers, or to the real and the imaginary parts in turn."""
    return Complex(*map(function, *xs)) if type(xs[0]) is Complex else function(*xs)


def widen(x: Value, width: int) -> Value:
    """The same number in each of `width` lanes."""
    if x.width == width:
        return x
    if x.known is not None:
        return Value(f"splat ({x})", x.dtype, width, x.known)
    wide = type_of(x.dtype, width)
    text = (
        f"$.0 = insertelement {wide} poison, {x}, i32 0\n"
        f"$ = shufflevector {wide} $.0, {wide} poison, <{width} x i32> zeroinitializer"
    )
    return code.compute(text, x.dtype, width, x)


def lane(x: Value, k: int) -> Value:
    """One lane of a vector."""
    return x if x.width == 1 else code.compute(f"$ = extractelement {x}, i32 {k}", x.dtype, 1, x)


def half(x: Value, k: int) -> Value:
    """The first or second half of a vector."""
    if x.width <= 2:
        return lane(x, k)
    width = x.width // 2
    mask = ", ".join(f"i32 {k * width + i}" for i in range(width))
    return code.compute(
        f"$ = shufflevector {x}, {x.type} poison, <{width} x i32> <{mask}>", x.dtype, width, x
    )


def pack(*lanes: Value) -> Value:
    """A vector of these lanes."""
    dtype, width = lanes[0].dtype, len(lanes)
    if all(x is lanes[0] for x in lanes):
        return lanes[0]
    vector = Value("poison", dtype, width)
    for k, x in enumerate(lanes):
        vector = code.compute(f"$ = insertelement {vector}, {x}, i32 {k}", dtype, width, vector, x)
    return vector


def instruction(name: str, a: Value, b: Value, dtype: np.dtype[Any] | None = None) -> Value:
    """An LLVM instruction of two operands."""
    if a.width != b.width:
        a, b = widen(a, max(a.width, b.width)), widen(b, max(a.width, b.width))
    result = a.dtype if dtype is None else dtype
    return code.compute(f"$ = {name} {a.type} {a.name}, {b.name}", result, a.width, a, b)


def cast(name: str, x: Value, dtype: np.dtype[Any]) -> Value:
    """An LLVM conversion."""
    return code.compute(f"$ = {name} {x} to {type_of(dtype, x.width)}", dtype, x.width, x)


def intrinsic(name: str, *xs: Value, dtype: np.dtype[Any] | None = None) -> Value:
    """A function that LLVM knows, and whose result is exact. With `dtype`, it converts."""
    width = max(x.width for x in xs)
    xs, types = tuple(widen(x, width) for x in xs), [xs[0].dtype] if dtype is None else [dtype, xs[0].dtype]
    lanes = f"v{width}" * (width > 1)
    symbol = ".".join(
        ["llvm", name, *(f"{lanes}{'f' if t.kind == 'f' else 'i'}{8 * t.itemsize}" for t in types)]
    )
    return _call(symbol, types[0], width, xs, 1)


def library(symbol: str, *xs: Scalar) -> Value:
    """A C function of doubles. LLVM does not see its real name, and so cannot replace it with another."""
    if any(type(x) is Complex for x in xs):
        raise Unsupported(f"{symbol.partition('.')[2]} of complex numbers")
    wide, unused = (
        [convert(x, FLOAT) for x in xs],
        [constant(0, np.dtype("i4"))] * symbol.startswith("special."),
    )
    width = max(x.width for x in xs)
    lanes = [_call(symbol, FLOAT, 1, [lane(x, k) for x in wide] + unused, 30) for k in range(width)]
    return convert(pack(*lanes), xs[0].dtype)  # type: ignore[no-any-return]


def _call(symbol: str, dtype: np.dtype[Any], width: int, xs: Sequence[Value], weight: int) -> Value:
    result, types = type_of(dtype, width), ", ".join(x.type for x in xs)
    code.declarations[symbol] = f"declare {result} @{symbol}({types}) nounwind willreturn memory(none)"
    return code.compute(
        f"$ = call {result} @{symbol}({', '.join(map(str, xs))})", dtype, width, *xs, weight=weight
    )


def _arithmetic(name: str, fold: Callable[[Any, Any], Any], neutral: int, a: Value, b: Value) -> Value:
    if b.known is not None:
        if a.known is not None:
            return constant(fold(a.known, b.known), a.dtype)
        if b.known == neutral:
            return a
    elif a.known is not None and a.known == neutral and name in ("add", "mul"):
        return b
    return instruction("f" + name if a.dtype.kind == "f" else name, a, b)


def add(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is Complex:
        return by_parts(add, a, b)
    return either(a, b) if a.dtype.kind == "b" else _arithmetic("add", operator.add, 0, a, b)


def subtract(a: Scalar, b: Scalar) -> Scalar:
    return by_parts(subtract, a, b) if type(a) is Complex else _arithmetic("sub", operator.sub, 0, a, b)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is Complex:
        real = subtract(multiply(a.real, b.real), multiply(a.imag, b.imag))
        return Complex(real, add(multiply(a.real, b.imag), multiply(a.imag, b.real)))
    return both(a, b) if a.dtype.kind == "b" else _arithmetic("mul", operator.mul, 1, a, b)


def negate(x: Scalar) -> Scalar:
    if type(x) is Complex:
        return by_parts(negate, x)
    if x.known is not None:
        return constant(-x.known, x.dtype)
    if x.dtype.kind == "f":
        return code.compute(f"$ = fneg {x}", x.dtype, x.width, x)
    return subtract(constant(0, x.dtype), x)


def divide(a: Scalar, b: Scalar) -> Scalar:
    """Integers round towards zero, and give all ones when divided by zero."""
    if type(a) is Complex:  # Smith (1962), which does not overflow early.
        swap = compare("lt", absolute(b.real), absolute(b.imag))
        a, b = (select(swap, Complex(z.imag, negate(z.real)), z) for z in (a, b))
        ratio = divide(b.imag, b.real)
        size = add(b.real, multiply(b.imag, ratio))
        real, imag = add(a.real, multiply(a.imag, ratio)), subtract(a.imag, multiply(a.real, ratio))
        return Complex(divide(real, size), divide(imag, size))
    if a.dtype.kind == "f":
        return _arithmetic("div", operator.truediv, 1, a, b)
    return _divide_integers("div", a, b, constant(~a.dtype.type(0), a.dtype))


def remainder(a: Value, b: Value) -> Scalar:
    return library("libm.fmod", a, b) if a.dtype.kind == "f" else _divide_integers("rem", a, b, a)


def _divide_integers(name: str, a: Value, b: Value, by_zero: Value) -> Scalar:
    """The processor traps on a zero divisor, and on the least integer over -1, so those divide by 1."""
    signed, zero = a.dtype.kind == "i", compare("eq", b, constant(0, a.dtype))
    traps = zero
    if signed:
        least = compare("eq", a, constant(np.iinfo(a.dtype).min, a.dtype))
        traps = either(zero, both(least, compare("eq", b, constant(-1, a.dtype))))
    b = select(traps, constant(1, a.dtype), b)
    if a.known is not None and b.known is not None:
        rest = np.fmod(a.known, b.known)
        return select(
            zero, by_zero, constant(rest if name == "rem" else (a.known - rest) // b.known, a.dtype)
        )
    return select(zero, by_zero, instruction(("s" if signed else "u") + name, a, b))


def _logical(name: str, fold: Callable[[Any, Any], Any], a: Value, b: Value) -> Value:
    if a.known is not None and b.known is not None:
        return constant(fold(a.known, b.known), a.dtype)
    if a.known is not None:
        a, b = b, a
    if b.known is not None and a.dtype.kind == "b" and name != "xor":
        return a if b.known == (name == "and") else b
    return instruction(name, a, b)


both = functools.partial(_logical, "and", operator.and_)
either = functools.partial(_logical, "or", operator.or_)
differ = functools.partial(_logical, "xor", operator.xor)


def invert(x: Value) -> Value:
    return differ(x, constant(~x.dtype.type(0), x.dtype))


def compare(name: str, a: Scalar, b: Scalar) -> Value:
    """`name` is eq, ne, lt, le, gt or ge."""
    if type(a) is Complex:
        if name not in ("eq", "ne"):
            raise Unsupported("an ordering of complex numbers")
        return (both if name == "eq" else either)(
            compare(name, a.real, b.real), compare(name, a.imag, b.imag)
        )
    if a.known is not None and b.known is not None:
        return constant(getattr(operator, name)(a.known, b.known), BOOL)
    if a.dtype.kind == "f":
        return instruction(f"fcmp {'u' if name == 'ne' else 'o'}{name}", a, b, BOOL)
    sign = "" if name in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
    return instruction(f"icmp {sign}{name}", a, b, BOOL)


def select(condition: Value, a: Scalar, b: Scalar) -> Scalar:
    if condition.known is not None:
        return a if condition.known else b
    if a is b:
        return a
    if type(a) is Complex:
        return by_parts(functools.partial(select, condition), a, b)
    width = max(condition.width, a.width, b.width)
    condition, a, b = widen(condition, width), widen(a, width), widen(b, width)
    return code.compute(f"$ = select {condition}, {a}, {b}", a.dtype, width, condition, a, b)


def _extreme(name: str, a: Value, b: Value) -> Scalar:
    """NaN if either is."""
    if type(b) is Value and b.known is not None:
        a, b = b, a
    chosen = select(compare(name, a, b), a, b)
    return select(compare("ne", a, a), a, chosen) if a.dtype.kind == "f" else chosen


maximum = functools.partial(_extreme, "gt")
minimum = functools.partial(_extreme, "lt")


def absolute(x: Scalar) -> Scalar:
    if type(x) is Complex:
        return library("libm.hypot", *x)
    if x.known is not None:
        return constant(abs(x.known), x.dtype)
    if x.dtype.kind != "f":
        return select(compare("lt", x, constant(0, x.dtype)), negate(x), x)
    return intrinsic("fabs", x)


def reinterpret(x: Value, dtype: np.dtype[Any]) -> Value:
    """The same bits as another type of the same size."""
    if x.known is not None:
        return constant(x.known.view(dtype), dtype)
    return cast("bitcast", x, dtype)


def convert(x: Scalar, dtype: np.dtype[Any]) -> Scalar:
    """Floats become integers by rounding towards zero, within the type's range, with NaN as 0."""
    if dtype.kind == "c":
        part = part_type(dtype)
        pair = x if type(x) is Complex else (x, constant(0, part))
        return Complex(convert(pair[0], part), convert(pair[1], part))
    if type(x) is Complex:
        return either(*(convert(part, BOOL) for part in x)) if dtype == BOOL else convert(x.real, dtype)
    old, new = x.dtype.kind, dtype.kind
    if x.dtype == dtype:
        return x
    if new == "b":
        return compare("ne", x, constant(0, x.dtype))
    if x.known is not None and (old != "f" or new == "f"):
        return constant(x.known.astype(dtype), dtype)
    if new == "u":
        signed = np.dtype(f"i{dtype.itemsize}")
        return reinterpret(
            intrinsic("fptoui.sat", x, dtype=signed) if old == "f" else convert(x, signed), dtype
        )
    if old == "f":
        grows = dtype.itemsize > x.dtype.itemsize
        return (
            intrinsic("fptosi.sat", x, dtype=dtype)
            if new == "i"
            else cast("fpext" if grows else "fptrunc", x, dtype)
        )
    if new == "f":
        return cast("sitofp" if old == "i" else "uitofp", x, dtype)
    if old != "b" and dtype.itemsize <= x.dtype.itemsize:
        return reinterpret(x, dtype) if dtype.itemsize == x.dtype.itemsize else cast("trunc", x, dtype)
    return cast("sext" if old == "i" else "zext", x, dtype)


class Variable:
    """A scalar or a vector that a loop or a branch assigns. Optimisation keeps it in a register."""

    def __init__(self, dtype: np.dtype[Any], width: int = 1) -> None:
        self.dtype, self.width = part_type(dtype), width
        self.type = type_of(self.dtype, width)
        self.slots = [code.buffer(0, f"alloca {self.type}") for _ in range(1 + (dtype.kind == "c"))]

    def get(self) -> Scalar:
        parts = [
            code.place(f"$ = load {self.type}, ptr {slot.name}", self.dtype, self.width, [slot], code.scope)
            for slot in self.slots
        ]
        return Complex(*parts) if len(parts) == 2 else parts[0]

    def set(self, x: Scalar) -> None:
        for slot, part in zip(self.slots, x if type(x) is Complex else [x], strict=True):
            wide = widen(part, self.width)
            code.do(f"store {wide}, ptr {slot.name}", [wide], [slot])
