"""Calls out of the program: to Python, to registered machine code, and to the C library's sort."""

import functools
import importlib
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from odesens.compiler import ffi, indices, scalars
from odesens.compiler.arrays import Array, Part, assemble, view
from odesens.compiler.graph import checked
from odesens.compiler.indices import Index
from odesens.compiler.interpreter import RULES, rule
from odesens.compiler.ir import INT, Unsupported, Value, code, constant
from odesens.compiler.loops import repeat
from odesens.compiler.rules.elementwise import ordinal, pointwise
from odesens.compiler.rules.shapes import reshaped, transposed
from odesens.compiler.scalars import Scalar, compare, select

Shaped = tuple[tuple[int, ...], np.dtype[Any]]


class Host(NamedTuple):
    """Something that Python does for the program, with the shapes and types of its arguments and results."""

    action: Any
    inputs: list[Shaped]
    outputs: list[Shaped]


class Cases(NamedTuple):
    """An action: running a program for each row of its arguments, of which the first `shared` have none."""

    program: Any
    shared: int


def _call(text: str, xs: Sequence[Array], results: Sequence[Any], effects: bool) -> list[Array]:
    """A call that takes the table of `ffi`, as `$.table`."""
    inputs = [x.store() for x in xs]
    outputs = [code.buffer(checked(aval).size * aval.dtype.itemsize) for aval in results]
    words = [f"i64 {len(xs)}"]
    for buffer, x in zip(inputs + outputs, [*xs, *results], strict=True):
        words += [f"ptr {buffer.name}", f"i64 {x.shape[0] if x.shape else 1}"]
    table = code.buffer(8 * len(words))
    lines = [
        f"$.{k} = getelementptr i64, ptr {table.name}, i64 {k}\nstore {w}, ptr $.{k}"
        for k, w in enumerate(words)
    ]
    statement = code.do(
        "\n".join([*lines, text.replace("$.table", table.name)]), [*inputs, *outputs, table], outputs
    )
    statement.weight = 1000 + 10 * sum(x.size for x in [*xs, *results])
    if effects:
        code.effects.append(statement)
    return [
        Array(aval.shape, aval.dtype, buffer=buffer) for aval, buffer in zip(results, outputs, strict=True)
    ]


def call_host(action: Any, xs: Sequence[Array], results: Sequence[Any], effects: bool = False) -> list[Array]:
    """The results of a Python function of NumPy arrays, or of `Cases`. If it raises, the program stops."""
    code.hosts.append(Host(action, *([(tuple(x.shape), x.dtype) for x in side] for side in (xs, results))))
    text = (
        f"$.ok = call i1 @host(ptr %context, i64 {len(code.hosts) - 1}, ptr $.table)\n"
        "br i1 $.ok, label $.on, label %stop\n#.on:"
    )
    return _call(text, xs, results, effects)


def _on_jax_arrays(callback: Callable[..., Any], *xs: np.ndarray) -> Any:
    return callback(*jax.device_put([x.copy() for x in xs]))


@rule("pure_callback")
def _pure_callback(out: Any, *xs: Array, callback: Any, result_avals: Any, **_: Any) -> list[Array]:
    return call_host(functools.partial(_on_jax_arrays, callback), xs, result_avals)


@rule("debug_callback")
def _debug_callback(out: Any, *xs: Array, callback: Any, **_: Any) -> list[Array]:
    return call_host(functools.partial(_on_jax_arrays, callback), xs, [], effects=True)


def _special(name: str, *xs: np.ndarray) -> list[Any]:
    with np.errstate(all="ignore"):
        return [getattr(importlib.import_module("scipy.special"), name)(*xs).astype(xs[-1].dtype)]


def _from_scipy(name: str, out: Any, *xs: Array) -> list[Array]:
    """A special function that SciPy offers to Python alone."""
    return call_host(functools.partial(_special, name), xs, [out])


RULES.update({name: functools.partial(_from_scipy, name) for name in ("polygamma", "zeta")})


@rule("ffi_call")
def _ffi_call(out: Any, *xs: Array, target_name: str, result_avals: Any, **_: Any) -> list[Array]:
    if target_name not in ffi.HANDLERS:
        raise Unsupported(f"the foreign function {target_name!r}")
    code.declarations[f"handler.{target_name}"] = f"declare ptr @handler.{target_name}(ptr)"
    return _call(f"call ptr @handler.{target_name}(ptr $.table)", xs, result_avals, False)


def _sort_key(x: Scalar) -> Scalar:
    """As in JAX, the zeros are equal, and so are all NaNs, which come last."""
    if type(x) is Value and x.dtype.kind == "f":
        zero = constant(0, x.dtype)
        x = select(compare("ne", x, x), constant(np.nan, x.dtype), select(compare("eq", x, zero), zero, x))
    key = ordinal(x)
    return scalars.convert(
        scalars.differ(key, constant(1 << 63, key.dtype)) if key.dtype == np.uint64 else key, INT
    )


@rule("sort")
def _sort(out: Any, *xs: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Sorts records of the keys and the old place, which all differ. `@order` reads to the difference."""
    axes = [*(axis for axis in range(len(out.shape)) if axis != dimension), dimension]
    xs = tuple(transposed(x, axes) for x in xs)
    shape, n, words = xs[0].shape, out.shape[dimension], num_keys + 1
    like = SimpleNamespace(shape=shape, dtype=INT, size=out.size)
    columns: list[Any] = [pointwise(_sort_key, like, x) for x in xs[:num_keys]]
    columns.append(RULES["iota"](like, dimension=len(shape) - 1))
    parts = [Part(reshaped(x, (*shape, 1)), [*[0] * len(shape), k]) for k, x in enumerate(columns)]
    records = assemble((*shape, words), INT, parts).copy()
    code.declarations["libc.qsort"] = "declare void @libc.qsort(ptr, i64, i64, ptr)"

    def sort(k: Value) -> None:
        text, pointer, operands = indices.address(
            records, indices.within(k, out.size // n - 1) * (n * words), INT
        )
        call = f"{text}call void @libc.qsort(ptr {pointer}, i64 {n}, i64 {8 * words}, ptr @order)"
        code.do(call, operands, [records]).weight = 200 * n

    repeat(out.size // n, sort)
    ordered = Array((*shape, words), INT, buffer=records)

    def source(index: Index) -> Index:
        return [*index[:-1], indices.within(ordered.at([*index, num_keys]), n - 1)]

    return [transposed(view(x.cheap(1), shape, source), np.argsort(axes).tolist()) for x in xs]
