"""Programs as compiled code, shared by all problems of one structure."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from odesens.compiler import forks
from odesens.compiler.bridge import to_jax
from odesens.compiler.function import Function, Native, Xla
from odesens.compiler.ir import Unsupported
from odesens.core.arrays import structure, under_a_transformation
from odesens.core.errors import InputError
from odesens.core.linear.blas import needs_one_thread, one_thread
from odesens.core.model.blueprint import Blueprint
from odesens.core.results import Deferred, Readers
from odesens.core.status import Status
from odesens.methods.calls import disk_cache
from odesens.methods.calls.options import Plan
from odesens.methods.calls.program import Program

_KEPT = 256
_shared: OrderedDict[Any, "Compiled"] = OrderedDict()
_lock = forks.Lock()
WATCHED: ContextVar[list[tuple["Compiled", tuple[Any, ...]]] | None] = ContextVar("watched", default=None)
"""While it holds a list, the code and the arguments of each run are added to that."""


def compiled(traced: Blueprint, plan: Plan, flat: bool = False) -> "Compiled":
    """The code for a call. The least recently asked for is dropped, once no problem uses it."""
    known: Compiled | None = traced.compiled.get((plan, flat))
    if known is not None:
        return known
    with forks.Lock():  # Choosing a linear solver traces the model, which a fork must not cut short.
        program = Program(traced, plan, flat)
    made = Compiled(program)
    if program.key is not None:
        with _lock:
            made = _shared.setdefault(program.key, made)
            _shared.move_to_end(program.key)
            if len(_shared) > _KEPT:
                _shared.popitem(last=False)
    return traced.compiled.setdefault((plan, flat), made)  # type: ignore[no-any-return]


class Compiled:
    """Called as its program is, on known values or on tracers."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.function = Function(program, program.plan.backend, functools.partial(disk_cache.place, program))
        self._limits_blas = needs_one_thread(program.solver, len(program.traced.form.mass))
        self._readers: dict[int, tuple[type[Deferred], Readers]] = {}

    def __call__(self, *args: Any) -> Any:
        if not under_a_transformation(args):
            return self.run(*args)
        code, leaves = self.prepare(args, staged=True)
        return dataclasses.replace(code.tree.unflatten(code.stage(leaves)), backend=code.backend)

    def run(self, *args: Any) -> Any:
        """Runs now, on known values, and waits for the result."""
        return self.execute(args, *self.prepare(args))[0]

    def execute(self, args: tuple[Any, ...], code: Native | Xla, leaves: list[Any]) -> tuple[Any, Status]:
        """The result of prepared arguments, and its status in NumPy arrays."""
        if (seen := WATCHED.get()) is not None:
            seen.append((self, args))
        try:
            if self._limits_blas:
                with one_thread():
                    results = code.run(leaves)
            else:
                results = code.run(leaves)
        except MemoryError as error:
            raise InputError(f"this call cannot fit in the memory that is left: {error}") from error
        kind, readers = self._readers.get(id(code)) or self._readers.setdefault(id(code), _readers(code))
        return kind.deferred(readers, results), readers["status on the host"](results)

    def peak_bytes(self, *args: Any) -> int:
        """The memory that a call on these arguments holds while it runs."""
        code, leaves = self.prepare(args)
        return code.peak_bytes(leaves)

    def prepare(self, args: tuple[Any, ...], staged: bool = False) -> tuple[Native | Xla, list[Any]]:
        """The code for these arguments, compiled if need be, and their leaves."""
        try:
            return self.function.prepare(args, staged)
        except Unsupported as lacking:
            if self.program.plan.backend != "native":
                raise InputError(f"odesens cannot use {lacking}") from None
            raise InputError(f"backend='native' cannot run {lacking}; use backend='auto' or 'xla'") from None


def _readers(code: Native | Xla) -> tuple[type[Deferred], Readers]:
    """The class of the result, and how to make each of its fields from the leaves."""
    numbered = dataclasses.replace(code.tree.unflatten(range(code.tree.num_leaves)), backend=code.backend)

    def reader(value: Any, convert: Callable[[Any], Any]) -> Callable[[list[Any]], Any]:
        numbers, tree = jax.tree.leaves(value), structure(value)
        if value is None or isinstance(value, str):
            return lambda _: value
        return lambda leaves: tree.unflatten([convert(leaves[k]) for k in numbers])

    convert = to_jax if isinstance(code, Native) else lambda a: a
    readers = {name: reader(value, convert) for name, value in vars(numbered).items()}
    return type(numbered), readers | {"status on the host": reader(numbered.status, np.asarray)}
