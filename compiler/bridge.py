"""An executable as a JAX primitive, for the user's `jit` and `vmap`; and results as JAX arrays."""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from odesens.compiler import ffi, forks, machine
from odesens.compiler.executable import Executable

_NAME = "odesens_program"
_COPIED_AT_ONCE, _SHARED_ALIGNMENT = 100_000, 64
"""Unless a larger array is so aligned, XLA copies it on a thread of its own, which a forked child lacks."""
_staged: dict[int, tuple[Executable, Sequence[bool], int]] = {}
"""What XLA's programs call, by number. Nothing says when such a program is gone, so these are kept."""
_numbers: dict[Any, int] = {}
_lock = forks.Lock()

# The handler calls `_serve` with Python's lock. If that raises, a signal came before it could catch anything.
_HANDLER = """
@serve = external global i8
@one_integer = private constant [2 x i8] c"L\\00"
@interrupted = private constant [18 x i8] c"KeyboardInterrupt\\00"
define ptr @handler(ptr %table) {
  %state = call i32 @PyGILState_Ensure()
  %result = call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr @serve, ptr @one_integer, ptr %table)
  %raised = icmp eq ptr %result, null
  br i1 %raised, label %fail, label %done
fail:
  call void @PyErr_Clear()
  call void @PyErr_SetInterrupt()
  call void @PyGILState_Release(i32 %state)
  ret ptr @interrupted
done:
  %message = call ptr @PyLong_AsVoidPtr(ptr %result)
  call void @Py_DecRef(ptr %result)
  call void @PyGILState_Release(i32 %state)
  ret ptr %message
}
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallFunction(ptr, ptr, ...)
declare ptr @PyLong_AsVoidPtr(ptr)
declare void @Py_DecRef(ptr)
declare void @PyErr_Clear()
declare void @PyErr_SetInterrupt()
"""
_messages: dict[int, Any] = {}


def _serve(table: int) -> int:
    """Runs the program whose number is the first argument. Returns 0, or the address of an error's text."""
    number = ctypes.c_int64.from_address(ctypes.c_int64.from_address(table + 8).value).value
    executable, batched, count = _staged[number]
    try:
        executable.map(count, (ctypes.c_int64 * (3 + 2 * len(batched))).from_address(table)[3::2], batched)
    except Exception as error:
        text = _messages[threading.get_ident()] = ctypes.create_string_buffer(
            f"{type(error).__name__}: {error}".encode()
        )
        return ctypes.addressof(text)
    return 0


@functools.cache
def _handler() -> Any:
    names = [line.split("@")[1].split("(")[0] for line in _HANDLER.splitlines() if line.startswith("declare")]
    imports = {name: machine.address_of(f"python.{name}") for name in names} | {"serve": id(_serve)}
    return machine.link(machine.translate(_HANDLER, False), imports, "handler")


ffi.HANDLERS[_NAME] = lambda: _handler()["handler"]


def connect() -> None:
    """Lets XLA call our programs. Raises `Unsupported` if this JAX's interface for that is unknown."""
    ffi.register(_NAME)


_call = core.Primitive(_NAME)
_call.multiple_results = True


def call(executable: Executable, arguments: Sequence[Any]) -> list[Any]:
    """The executable's results, as one operation. `vmap` shares its cases among threads."""
    results: list[Any] = _call.bind(
        *arguments, executable=executable, cases=(), batched=(False,) * len(arguments)
    )
    return results


def _shapes(*_: Any, executable: Executable, cases: tuple[int, ...], batched: Any) -> list[Any]:
    return [jax.core.ShapedArray((*cases, *shape), dtype) for shape, dtype in executable.module.outputs]


def _now(
    *arguments: Any, executable: Executable, cases: tuple[int, ...], batched: Sequence[bool]
) -> list[Any]:
    inputs = [
        np.asarray(a, dtype, order="C")
        for a, (_, dtype) in zip(arguments, executable.module.inputs, strict=True)
    ]
    outputs = [np.empty((*cases, *shape), dtype) for shape, dtype in executable.module.outputs]
    executable.map(
        int(np.prod(cases)), [a.ctypes.data for a in inputs + outputs], [*batched, *[True] * len(outputs)]
    )
    return list(map(to_jax, outputs))


def _under_xla(
    *arguments: Any, executable: Executable, cases: tuple[int, ...], batched: Sequence[bool]
) -> Any:
    shapes = _shapes(executable=executable, cases=cases, batched=batched)
    entry = executable, (*batched, *[True] * len(shapes)), int(np.prod(cases))
    with _lock:
        number = _numbers.setdefault(entry, len(_numbers))
        _staged[number] = entry
    return jax.ffi.ffi_call(_NAME, shapes)(np.int64(number), *arguments)


def _batch(
    arguments: Sequence[Any],
    axes: Sequence[int | None],
    *,
    executable: Executable,
    cases: tuple[int, ...],
    batched: Any,
) -> tuple[list[Any], list[int]]:
    """An argument has all the axes of `cases`, or none."""
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    spread, now = [], tuple(before or axis is not None for before, axis in zip(batched, axes, strict=True))
    for a, axis, before, (shape, _) in zip(arguments, axes, batched, executable.module.inputs, strict=True):
        if axis is not None:
            a = jnp.moveaxis(a, axis, 0)
            a = a if before else jnp.expand_dims(a, range(1, 1 + len(cases)))
        spread.append(jnp.broadcast_to(a, (size, *cases, *shape)) if before or axis is not None else a)
    results = _call.bind(*spread, executable=executable, cases=(size, *cases), batched=now)
    return results, [0] * len(results)


_call.def_impl(_now)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_under_xla, multiple_results=True))
batching.primitive_batchers[_call] = _batch


def _put(x: np.ndarray) -> Any:
    with jax.core.eval_context():
        return jax.device_put(x)


@functools.lru_cache(maxsize=1024)
def _placer(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Callable[[np.ndarray], Any]:
    """`jax.device_put` takes longer than a small solve, so its last step is used, if that does the same."""
    usual = _put(np.zeros(shape, dtype))
    aval, sharding, devices = jax.typeof(usual), usual.sharding, list(usual.devices())
    try:
        from jaxlib.xla_client import batched_device_put

        def place(x: np.ndarray) -> Any:
            return batched_device_put(aval, sharding, [x], devices, False)

        quick = place(np.zeros(shape, dtype))
        return (
            place if (type(quick), jax.typeof(quick), quick.committed) == (type(usual), aval, False) else _put
        )
    except (ImportError, TypeError):
        return _put


def to_jax(x: np.ndarray) -> Any:
    """An ordinary JAX array, also inside a trace. It may share memory with `x`, which must not change."""
    if x.nbytes > _COPIED_AT_ONCE and x.ctypes.data % _SHARED_ALIGNMENT:
        room = np.empty(x.nbytes + _SHARED_ALIGNMENT, np.uint8)
        aligned = np.ndarray(x.shape, x.dtype, room, -room.ctypes.data % _SHARED_ALIGNMENT)
        aligned[...] = x
        x = aligned
    return _placer(x.shape, x.dtype)(x)
