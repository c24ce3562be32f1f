"""The code being built: lines of LLVM text in nested scopes.

An instruction without effects is shared with an equal one that precedes it, and is lifted out of the loops
over array elements that it does not depend on. It never leaves its *region*, the nearest loop or branch of
the program itself. Every such instruction must therefore be safe to run for any operands.
"""

import contextlib
import functools
import struct
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

BOOL, INT, FLOAT = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)


class Unsupported(Exception):
    """The program has something that this compiler lacks; the message names it."""


@functools.cache
def type_of(dtype: np.dtype[Any], width: int = 1) -> str:
    """LLVM's name for a real or integer type, or for a vector of it."""
    floats = {4: "float", 8: "double"}
    name = floats[dtype.itemsize] if dtype.kind == "f" else f"i{1 if dtype == BOOL else 8 * dtype.itemsize}"
    return name if width == 1 else f"<{width} x {name}>"


class Scope:
    """Instructions and scopes in order. A loop over elements has `trips`; every other is a region."""

    def __init__(self, parent: "Scope | None", trips: int | None = None) -> None:
        self.chain: tuple[Scope, ...] = (*parent.chain, self) if parent else (self,)
        self.depth, self.trips, self.live = len(self.chain) - 1, trips, False
        self.region: Scope = parent.region if parent and trips else self
        self.scope = parent or self
        self.operands: list[Any] = []
        self.items: list[Any] = []


EVERYWHERE = Scope(None)


class Branch(Scope):
    """Its two items are the scopes for a true and a false `operands[0]`."""


class Value:
    """An instruction, in whose text `$` stands for its own name, or a constant, which is `known`."""

    __slots__ = ("dtype", "known", "live", "name", "operands", "scope", "text", "type", "weight", "width")

    def __init__(self, name: str, dtype: np.dtype[Any], width: int = 1, known: Any = None) -> None:
        self.name, self.dtype, self.width, self.known = name, dtype, width, known
        self.type, self.scope, self.live = type_of(dtype, width), EVERYWHERE, False
        self.operands: Sequence[Any] = ()
        self.text, self.weight = "", 1

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


class Buffer:
    """Memory, in the arena unless it has a `definition`. Its `operands` are the statements that fill it."""

    def __init__(self, name: str, size: int, scope: Scope, definition: str | None = None) -> None:
        self.name, self.size, self.scope, self.definition = name, size, scope, definition
        self.operands: list[Statement] = []
        self.live = False


class Statement:
    """Text that changes memory or the flow of control. `kind` is "store", "copy" or "exit"."""

    def __init__(self, kind: str, text: str, operands: Sequence[Any], writes: Sequence[Buffer]) -> None:
        self.kind, self.text, self.operands, self.writes = kind, text, operands, writes
        self.name, self.scope, self.live, self.weight = code.fresh(), code.scope, False, 1


def constant(number: Any, dtype: np.dtype[Any] = INT) -> Value:
    """A real or integer constant."""
    known = dtype.type(number)
    return _constant(known.tobytes(), dtype)


@functools.lru_cache(maxsize=4096)
def _constant(raw: bytes, dtype: np.dtype[Any]) -> Value:
    known = np.frombuffer(raw, dtype)[0]
    name = "0x" + struct.pack(">d", known).hex() if dtype.kind == "f" else str(int(known))
    return Value(name, dtype, 1, known)


class Builder(threading.local):
    """The function that this thread is building."""

    def __init__(self) -> None:
        self.top = self.scope = Scope(None)
        self.count = 0
        self.shared: dict[tuple[str, np.dtype[Any]], Value] = {}
        self.buffers: list[Buffer] = []
        self.effects: list[Statement] = []
        self.declarations: dict[str, str] = {}
        self.constants: dict[bytes, Buffer] = {}
        self.hosts: list[Any] = []

    @contextlib.contextmanager
    def function(self) -> Iterator[None]:
        """Starts a new function, and returns to the present one afterwards."""
        outer = dict(vars(self))
        Builder.__init__(self)
        try:
            yield
        finally:
            vars(self).update(outer)

    def fresh(self) -> str:
        """A new name."""
        self.count += 1
        return f"%v{self.count}"

    def compute(self, text: str, dtype: np.dtype[Any], width: int, *operands: Any, weight: int = 1) -> Value:
        """An instruction whose result depends on its operands alone."""
        scope, found = self.scope, self.shared.get((text, dtype))
        if found and found.scope.depth <= scope.depth and scope.chain[found.scope.depth] is found.scope:
            return found
        place = scope.region
        if place is not scope:
            for operand in operands:
                if operand.scope.depth > place.depth:
                    place = operand.scope
        value = self.shared[text, dtype] = self.place(text, dtype, width, operands, place)
        value.weight = weight
        return value

    def place(self, text: str, dtype: np.dtype[Any], width: int, operands: Any, scope: Scope) -> Value:
        """An instruction at the end of a scope, neither shared nor moved."""
        value = Value(self.fresh(), dtype, width)
        value.text, value.operands, value.scope = text, operands, scope
        scope.items.append(value)
        return value

    def do(
        self, text: str, operands: Sequence[Any], writes: Sequence[Buffer], kind: str = "store"
    ) -> Statement:
        """A statement, which is kept if something reads a buffer that it writes."""
        statement = Statement(kind, text, operands, writes)
        for buffer in writes:
            buffer.operands.append(statement)
        self.scope.items.append(statement)
        return statement

    def buffer(self, size: int, definition: str | None = None) -> Buffer:
        """Memory of `size` bytes, whose contents are undefined each time that control passes here."""
        buffer = Buffer(self.fresh(), size, self.scope, definition)
        self.buffers.append(buffer)
        self.scope.items.append(buffer)
        return buffer

    def data(self, raw: bytes) -> Buffer:
        """Constant memory."""
        if raw not in self.constants:
            self.constants[raw] = Buffer(self.fresh(), len(raw), self.top, "constant")
        return self.constants[raw]

    def copy(self, target: Buffer, source: Buffer) -> None:
        """Copies a whole buffer, unless `storage` finds that the two can be one."""
        text = (
            f"call void @llvm.memcpy.p0.p0.i64(ptr {target.name}, ptr {source.name}, i64 {source.size}, i1 0)"
        )
        self.do(text, [source], [target], "copy").weight = source.size // 16

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        """Adds to the end of a scope, which precedes any of its own scopes that is still open."""
        outer, self.scope = self.scope, scope
        try:
            yield
        finally:
            self.scope = outer

    @contextlib.contextmanager
    def loop(self, trips: int | None = None) -> Iterator[None]:
        """Repeats what is built inside, which must call `exit_unless` once."""
        scope = Scope(self.scope, trips)
        with self.inside(scope):
            yield
        self.scope.items.append(scope)

    def exit_unless(self, condition: Value) -> None:
        """Leaves the present loop."""
        self.scope.operands.append(self.do("", [condition], [], "exit"))

    @contextlib.contextmanager
    def branch(self, condition: Value) -> Iterator[list[Scope]]:
        """Gives the scopes for true and false, to be filled with `inside`."""
        branch = Branch(self.scope)
        branch.operands, branch.items = [condition], [Scope(branch), Scope(branch)]
        yield branch.items
        self.scope.items.append(branch)


code = Builder()
