"""Machine code that both XLA and our own programs can call. Only this file reads XLA's call frame.

A handler is a C function of one table of 8-byte words: the number of arguments, and then for each argument
and each result its address and the length of its leading axis. It returns null, or the text of an error.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import jax

from odesens.compiler import forks, machine
from odesens.compiler.ir import Unsupported

HANDLERS: dict[str, Callable[[], int]] = {}
"""By the names that `jax.ffi.ffi_call` takes, the functions that give each handler's address."""
KNOWN_VERSIONS = ((0, 3), (0, 4), (0, 5))
KNOWN_SIZE = 168
"""The versions of XLA's `ffi/api/c_api.h` that have the layout below, and the bytes of its call frame."""

_lock = forks.Lock()
_linked: list[Any] = []
_registered: set[str] = set()

# XLA first calls with an extension that asks for our version. `seen` then takes its frame size and version.
_ADAPTER = """
%Version = type {i64, ptr, i32, i32}
%Api = type {i64, ptr, %Version, ptr, ptr}
%List = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List}
%Buffer = type {i64, ptr, i32, ptr, i64, ptr}
@seen = global [3 x i64] zeroinitializer
declare ptr @handler(ptr)

define ptr @adapter(ptr %frame) {
  %head = load {i64, ptr, ptr}, ptr %frame
  %extension = extractvalue {i64, ptr, ptr} %head, 1
  %api = extractvalue {i64, ptr, ptr} %head, 2
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %call, label %extended
extended:
  %request = load {i64, i32}, ptr %extension
  %kind = extractvalue {i64, i32} %request, 1
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %handshake, label %call
handshake:
  %size = extractvalue {i64, ptr, ptr} %head, 0
  store i64 %size, ptr @seen
  %theirs = getelementptr %Api, ptr %api, i32 0, i32 2, i32 2
  %version = load <2 x i32>, ptr %theirs, align 4
  %wide = sext <2 x i32> %version to <2 x i64>
  store <2 x i64> %wide, ptr getelementptr (i64, ptr @seen, i64 1), align 8
  %link = getelementptr ptr, ptr %extension, i64 3
  %metadata = load ptr, ptr %link
  %ours = getelementptr i32, ptr %metadata, i64 6
  store [3 x i32] [i32 0, i32 3, i32 0], ptr %ours
  ret ptr null
call:
  %whole = load %Frame, ptr %frame
  %arguments = extractvalue %Frame %whole, 5, 2
  %results = extractvalue %Frame %whole, 6, 2
  %argument_list = extractvalue %Frame %whole, 5, 4
  %result_list = extractvalue %Frame %whole, 6, 4
  %count = add i64 %arguments, %results
  %room = add i64 %count, 1
  %table = alloca [2 x i64], i64 %room
  store i64 %arguments, ptr %table
  %pairs = getelementptr i64, ptr %table, i64 1
  call void @describe(ptr %pairs, ptr %argument_list, i64 %arguments)
  %rest = getelementptr [2 x i64], ptr %pairs, i64 %arguments
  call void @describe(ptr %rest, ptr %result_list, i64 %results)
  %message = call ptr @handler(ptr %table)
  %ok = icmp eq ptr %message, null
  br i1 %ok, label %done, label %fail
done:
  ret ptr null
fail:
  %details = alloca {i64, ptr, ptr, i32}
  %filled = insertvalue {i64, ptr, ptr, i32} {i64 28, ptr null, ptr null, i32 2}, ptr %message, 2
  store {i64, ptr, ptr, i32} %filled, ptr %details
  %slot = getelementptr %Api, ptr %api, i32 0, i32 4
  %create = load ptr, ptr %slot
  %error = call ptr %create(ptr %details)
  ret ptr %error
}

@one = private constant i64 1
define internal void @describe(ptr %pairs, ptr %list, i64 %count) {
  br label %next
next:
  %k = phi i64 [0, %0], [%following, %body]
  %more = icmp slt i64 %k, %count
  br i1 %more, label %body, label %done
body:
  %entry = getelementptr ptr, ptr %list, i64 %k
  %pointer = load ptr, ptr %entry
  %buffer = load %Buffer, ptr %pointer
  %data = extractvalue %Buffer %buffer, 3
  %rank = extractvalue %Buffer %buffer, 4
  %shape = extractvalue %Buffer %buffer, 5
  %scalar = icmp eq i64 %rank, 0
  %leading = select i1 %scalar, ptr @one, ptr %shape
  %length = load i64, ptr %leading
  %first = getelementptr [2 x i64], ptr %pairs, i64 %k, i64 0
  %second = getelementptr [2 x i64], ptr %pairs, i64 %k, i64 1
  store ptr %data, ptr %first
  store i64 %length, ptr %second
  %following = add i64 %k, 1
  br label %next
done:
  ret void
}
"""


def register(name: str) -> None:
    """Makes one of `HANDLERS` known to XLA. Refuses a call frame that we do not know."""
    with _lock:
        if name in _registered:
            return
        address = HANDLERS[name]()
        jax.devices("cpu")  # Until XLA has started, it would put off the handshake.
        linked = machine.link_small(_ADAPTER, {"handler": address}, "adapter", "seen")
        _linked.append(linked)
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(linked["adapter"]))
        jax.ffi.register_ffi_target(f"{name}_{len(_linked)}_probe", capsule, platform="cpu")
        size, *version = (ctypes.c_int64 * 3).from_address(linked["seen"])
        if tuple(version) not in KNOWN_VERSIONS or size != KNOWN_SIZE:
            raise Unsupported(
                f"the foreign function interface of JAX {jax.__version__}, which has version "
                f"{version[0]}.{version[1]} and call frames of {size} bytes: "
                f"odesens knows versions 0.3 to 0.5, with {KNOWN_SIZE} bytes"
            )
        jax.ffi.register_ffi_target(name, capsule, platform="cpu")
        _registered.add(name)
