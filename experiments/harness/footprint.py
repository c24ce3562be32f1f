"""What a call costs apart from time: the operations that it executes, and the memory that it holds."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from odesens.compiler.flops import Counter
from odesens.compiler.function import Function, Native
from odesens.compiler.ir import Unsupported
from odesens.methods.calls.running import WATCHED, Compiled

_LONG = 0.3  # seconds of optimised code, beyond which plain code would take longer than optimising
_counters: "WeakKeyDictionary[Compiled, dict[Any, Counter | None]]" = WeakKeyDictionary()


def footprint(call: Callable[[], object], seconds: float, memory: bool = True) -> dict[str, int | None]:
    """`flops` and `peak_bytes` of a call that takes about this long. Several programs' are added up."""
    programs: list[tuple[Compiled, tuple[Any, ...]]] = []
    token = WATCHED.set(programs)
    try:
        call()
    finally:
        WATCHED.reset(token)
    counts = [_flops(compiled, args, seconds / len(programs) > _LONG) for compiled, args in programs]
    return {
        "flops": None if None in counts else sum(filter(None, counts)),
        "peak_bytes": sum(compiled.peak_bytes(*args) for compiled, args in programs) if memory else None,
    }


def _flops(compiled: Compiled, args: tuple[Any, ...], long: bool) -> int | None:
    """Of our own code, even where XLA is timed. None if we have none, or if it cannot be counted."""
    code, leaves = compiled.function.prepare(args)
    known, key = _counters.setdefault(compiled, {}), (id(code), long)
    if key not in known:
        known[key] = None
        with suppress(Unsupported):
            own = code if isinstance(code, Native) else Function(compiled.program, "native").prepare(args)[0]
            assert isinstance(own, Native)
            known[key] = Counter(own.executable.module, long)
    counter = known[key]
    return None if counter is None else counter(*leaves)
