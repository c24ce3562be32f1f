"""Programs as compiled code, shared by all problems of one structure."""

import contextlib
import functools
import threading
from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from odesens.core.arrays import under_a_transformation
from odesens.core.fusion import fused
from odesens.core.linear.blas import suitable_threads
from odesens.core.model.blueprint import Blueprint
from odesens.methods.calls import disk_cache
from odesens.methods.calls.options import Plan
from odesens.methods.calls.program import Program

_KEPT = 256
_shared: OrderedDict[Any, "Compiled"] = OrderedDict()
_lock = threading.Lock()


def compiled(traced: Blueprint, plan: Plan, flat: bool = False) -> "Compiled":
    """The code for a call. The least recently asked for is dropped, once no problem uses it."""
    known: Compiled | None = traced.compiled.get((plan, flat))
    if known is not None:
        return known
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
        self.program, traced = program, program.traced
        self.compiled = jax.jit(fused(program))
        limited = functools.partial(suitable_threads, program.solver, len(traced.form.mass))
        self._threads = (
            contextlib.nullcontext if program.solver is None or program.solver.fusable else limited
        )
        self._loaded: dict[Any, Any] = {}

    def __call__(self, *args: Any) -> Any:
        return self.compiled(*args) if under_a_transformation(args) else self.run(*args)

    def run(self, *args: Any) -> Any:
        """Runs now, on known values, and waits for the result."""
        try:
            return self._now(args)
        except jax.errors.JaxRuntimeError as error:
            if not any(sign in str(error) for sign in ("UNIMPLEMENTED", "materialize symbols")):
                raise
            # The list of operations that a kernel can hold was wrong for this JAX.
            self.compiled = jax.jit(self.program)
            return self._now(args)

    def _now(self, args: tuple[Any, ...]) -> Any:
        compiled, (_, _, given, settings) = self.compiled, args
        if disk_cache.folder is not None and settings.mesh is None:
            shapes = None if given is None else given.shape, *map(np.shape, jax.tree.leaves(settings.method))
            if shapes not in self._loaded:
                self._loaded[shapes] = disk_cache.executable(
                    compiled,
                    self.program.traced,
                    self.program.plan,
                    self.program.solver,
                    self.program.flat,
                    args,
                )
            compiled = self._loaded[shapes]
        with self._threads():
            result = compiled(*args)
            result.status.record.block_until_ready()
        return result
