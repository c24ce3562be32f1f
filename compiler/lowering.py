"""From a jaxpr to the text of an LLVM module."""

import platform
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from odesens.compiler import rules  # noqa: F401 (fills the table)
from odesens.compiler.arrays import Array, strides_of
from odesens.compiler.graph import checked
from odesens.compiler.interpreter import evaluate
from odesens.compiler.ir import Branch, Buffer, Scope, Statement, Value, code
from odesens.compiler.rules.foreign import Cases, Host, Shaped
from odesens.compiler.storage import ALIGNMENT, Arena, mark_live

_FUEL = 100_000_000
"""Instructions, about, between two visits to Python, where a signal can stop the program."""
_UNWATCHED = 100_000


class Module(NamedTuple):
    """A program, and all that it needs to run. `arena` is the bytes of working memory for one call."""

    text: str
    imports: list[str]
    constants: bytes
    arena: int
    inputs: list[Shaped]
    outputs: list[Shaped]
    hosts: list[Host]


def lower(jaxpr: Any) -> Module:
    """Raises `Unsupported` if the jaxpr has an operation without a rule."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    inputs, outputs = (
        [(checked(v.aval).shape, v.aval.dtype) for v in vs] for vs in (inner.invars, inner.outvars)
    )
    with code.function(), np.errstate(all="ignore"):
        given = [
            code.buffer(dtype.itemsize * int(np.prod(shape)), "given") for shape, dtype in inputs + outputs
        ]
        results = evaluate(
            jaxpr, [Array(*shaped, buffer=b) for shaped, b in zip(inputs, given, strict=False)]
        )
        for result, buffer in zip(results, given[len(inputs) :], strict=True):
            result.write(buffer, strides_of(result.shape))
        mark_live([*given[len(inputs) :], *code.effects])
        arena = Arena(code.top, code.buffers)
        lines, constants = _pointers(given, arena)
        _poll(lines, "%start", _write(code.top, lines))
        declared = code.declarations.items()
        imports = [name for name, text in declared if text.startswith("declare") and name[:5] != "llvm."]
        mode = _MODES[platform.machine() == "x86_64"]
        text = "\n".join(code.declarations.values()) + _TEMPLATE.format(
            body="\n".join(lines), fuel=_FUEL, **mode
        )
        hosts = code.hosts
    for k, host in enumerate(hosts):
        if isinstance(host.action, Cases):
            hosts[k] = host._replace(action=host.action._replace(program=lower(host.action.program)))
    return Module(text, _IMPORTS + imports, constants, arena.size, inputs, outputs, hosts)


def _pointers(given: Sequence[Buffer], arena: Arena) -> tuple[list[str], bytes]:
    """The lines that define each buffer, and the constants' bytes."""
    lines = [
        f"{b.name} = {b.definition}" for b in code.buffers if b.live and b.definition not in (None, "given")
    ]
    lines += [f"{b.name} = getelementptr i8, ptr %arena, i64 {offset}" for b, offset in arena.offsets.items()]
    lines += [
        f"{b.name} = call ptr @given(ptr %job, i64 %case, i64 {k})" for k, b in enumerate(given) if b.live
    ]
    constants = bytearray()
    for raw, buffer in code.constants.items():
        if buffer.live:
            lines.append(f"{buffer.name} = getelementptr i8, ptr %constants, i64 {len(constants)}")
            constants += raw + bytes(-len(raw) % ALIGNMENT)
    return lines, bytes(constants)


def _write(scope: Scope, lines: list[str], end: str = "") -> int:
    """Adds the live items to the lines, and returns their weight. A loop's exit goes to the label `end`."""
    weight = 0
    for item in scope.items:
        kind = type(item)
        if not item.live or kind is Buffer:
            continue
        if kind is Value:
            lines.append(item.text.replace("$", item.name))
            weight += item.weight
        elif kind is Statement:
            text = (
                f"br {item.operands[0]}, label $.on, label {end}\n#.on:" if item.kind == "exit" else item.text
            )
            lines.append(text.replace("$", item.name).replace("#", item.name[1:]))
            weight += item.weight
        elif kind is Branch:
            name = code.fresh()
            lines.append(f"br {item.operands[0]}, label {name}.0, label {name}.1")
            for k, side in enumerate(item.items):
                lines.append(f"{name[1:]}.{k}:")
                weight += _write(side, lines)
                lines.append(f"br label {name}.end")
            lines.append(f"{name[1:]}.end:")
        else:
            name = code.fresh()
            lines.append(f"br label {name}\n{name[1:]}:")
            turn = _write(item, lines, f"{name}.end")
            if item.trips is None or turn > _UNWATCHED:
                _poll(lines, name, turn + 10)
            weight += turn * item.trips if item.trips and turn <= _UNWATCHED else turn
            lines.append(f"br label {name}\n{name[1:]}.end:")
    return weight


def _poll(lines: list[str], name: str, weight: int) -> None:
    lines.append(_POLL.format(weight=weight, fuel=_FUEL).replace("$", name).replace("#", name[1:]))


_POLL = """$.had = load i64, ptr %fuel
$.left = sub i64 $.had, {weight}
store i64 $.left, ptr %fuel
$.low = icmp slt i64 $.left, 0
br i1 $.low, label $.poll, label $.go, !prof !0
#.poll:
store i64 {fuel}, ptr %fuel
$.ok = call i1 @host(ptr %context, i64 -1, ptr null)
br i1 $.ok, label $.go, label %stop
#.go:"""

_MODES = {
    True: {
        "save": "call void @llvm.x86.sse.stmxcsr(ptr %mode)",
        "set": "call void @llvm.x86.sse.ldmxcsr(ptr %mode)",
    },
    False: {"save": "store i32 0, ptr %mode", "set": ""},
}
"""On x86, subnormal numbers are flushed to zero while a program runs, as they are under XLA."""

_IMPORTS = [
    f"python.{name}"
    for name in ("PyEval_SaveThread", "PyEval_RestoreThread", "PyObject_CallFunction", "Py_DecRef")
]

_TEMPLATE = """
; A job is the next case, the number of cases, and for each argument and result an address and a stride.
; `run` is entered with Python's lock, and takes cases until none is left, or until `callback` raises.
define void @run(ptr %job, ptr %arena, ptr %constants, ptr %callback) {{
  %context = alloca [3 x ptr]
  %state = call ptr @python.PyEval_SaveThread()
  %usual = call i32 @mode(i32 40896)
  store ptr %callback, ptr %context
  %second = getelementptr ptr, ptr %context, i64 1
  store ptr %state, ptr %second
  %third = getelementptr ptr, ptr %context, i64 2
  store i32 %usual, ptr %third
  %cases = getelementptr i64, ptr %job, i64 1
  %count = load i64, ptr %cases
  br label %next
next:
  %fuel = phi i64 [{fuel}, %0], [%left, %work]
  %case = atomicrmw add ptr %job, i64 1 monotonic
  %more = icmp slt i64 %case, %count
  br i1 %more, label %work, label %done
work:
  %left = call i64 @program(ptr %job, i64 %case, ptr %arena, ptr %constants, ptr %context, i64 %fuel)
  %stopped = icmp slt i64 %left, 0
  br i1 %stopped, label %done, label %next
done:
  call i32 @mode(i32 %usual)
  call void @python.PyEval_RestoreThread(ptr %state)
  ret void
}}
define internal i32 @mode(i32 %new) {{
  %mode = alloca i32
  {save}
  %old = load i32, ptr %mode
  store i32 %new, ptr %mode
  {set}
  ret i32 %old
}}
define internal ptr @given(ptr %job, i64 %case, i64 %k) alwaysinline {{
  %later = add i64 %k, 1
  %first = getelementptr [2 x i64], ptr %job, i64 %later, i64 0
  %second = getelementptr [2 x i64], ptr %job, i64 %later, i64 1
  %start = load ptr, ptr %first
  %stride = load i64, ptr %second
  %offset = mul i64 %case, %stride
  %pointer = getelementptr i8, ptr %start, i64 %offset
  ret ptr %pointer
}}
@two_integers = private constant [3 x i8] c"LL\\00"
define internal i1 @host(ptr %context, i64 %number, ptr %table) noinline {{
  %callback = load ptr, ptr %context
  %second = getelementptr ptr, ptr %context, i64 1
  %state = load ptr, ptr %second
  %third = getelementptr ptr, ptr %context, i64 2
  %usual = load i32, ptr %third
  %ours = call i32 @mode(i32 %usual)
  call void @python.PyEval_RestoreThread(ptr %state)
  %result = call ptr (ptr, ptr, ...) @python.PyObject_CallFunction(
    ptr %callback, ptr @two_integers, i64 %number, ptr %table)
  call void @python.Py_DecRef(ptr %result)
  call ptr @python.PyEval_SaveThread()
  call i32 @mode(i32 %ours)
  %ok = icmp ne ptr %result, null
  ret i1 %ok
}}
define internal i32 @order(ptr %a, ptr %b) {{
  br label %next
next:
  %k = phi i64 [0, %0], [%following, %next]
  %in_a = getelementptr i64, ptr %a, i64 %k
  %in_b = getelementptr i64, ptr %b, i64 %k
  %x = load i64, ptr %in_a
  %y = load i64, ptr %in_b
  %following = add i64 %k, 1
  %equal = icmp eq i64 %x, %y
  %two = icmp ne ptr %a, %b
  %undecided = and i1 %equal, %two
  br i1 %undecided, label %next, label %done
done:
  %sign = call i32 @llvm.scmp.i32.i64(i64 %x, i64 %y)
  ret i32 %sign
}}
define internal i64 @program(
  ptr %job, i64 %case, ptr noalias align 64 %arena, ptr noalias %constants, ptr %context, i64 %fuel.given
) noinline nounwind "probe-stack"="inline-asm" {{
%fuel = alloca i64
store i64 %fuel.given, ptr %fuel
{body}
%fuel.left = load i64, ptr %fuel
ret i64 %fuel.left
stop:
ret i64 -1
}}
!0 = !{{!"branch_weights", i32 1, i32 100000}}
declare ptr @python.PyEval_SaveThread()
declare void @python.PyEval_RestoreThread(ptr)
declare ptr @python.PyObject_CallFunction(ptr, ptr, ...)
declare void @python.Py_DecRef(ptr)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
"""
