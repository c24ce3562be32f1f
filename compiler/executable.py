"""Running a module: plain code at once, optimised code when it is ready, and many cases on threads."""

import atexit
import ctypes
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from odesens.compiler import ffi, forks, machine, optimiser
from odesens.compiler.lowering import Module
from odesens.compiler.rules.foreign import Cases
from odesens.compiler.storage import ALIGNMENT

_WORTH_OPTIMISING = 0.02
"""The seconds in plain code after which the optimiser starts. A call counts as a quarter of that at least."""
_WORTH_A_THREAD = 2e-4
_LARGEST_KEPT_ARENA = 2**28
_UNTOUCHED = 0x7FF4_0DE5_E250_0001
"""A NaN that no operation makes."""
_Run = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.py_object)

_arenas: list[tuple[int, int, np.ndarray]] = []
_local = threading.local()
_exiting = threading.Event()
atexit.register(_exiting.set)


class _Restart(Exception):
    """Optimised code has arrived during a long call."""


class _Stopped(Exception):
    """Another thread of the same call has failed, or Python is exiting."""


def _aligned(size: int) -> tuple[int, int, np.ndarray]:
    """The size and the address of new memory, and its owner."""
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return size, -(-memory.ctypes.data // ALIGNMENT) * ALIGNMENT, memory


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Executable:
    """A module in machine code. Any number of threads may call it at once, and none holds Python's lock.

    `code` is object code that was made before. `keep` is called when there is better code.
    """

    def __init__(self, module: Module, code: Iterable[tuple[bytes, bool]] = ()) -> None:
        self.module = module
        self.keep: Callable[[Executable], None] = lambda _: None
        earlier = iter(code)
        self._imports = {
            name: ffi.HANDLERS[name[8:]]() if name.startswith("handler.") else machine.address_of(name)
            for name in module.imports
        }
        _, self._constants, self._owner = _aligned(len(module.constants))
        ctypes.memmove(self._constants, module.constants, len(module.constants))
        self._install(*(next(earlier, None) or (machine.translate(module.text, False), False)))
        self._inner = {
            k: Executable(host.action.program, earlier)
            for k, host in enumerate(module.hosts)
            if isinstance(host.action, Cases)
        }
        for inner in self._inner.values():
            inner.keep = lambda _: self.keep(self)
        self._spent, self._per_case = 0.0, math.inf
        self._frames: list[Any] = []
        self._optimising = forks.Lock(delays_forks=False)

    @property
    def code(self) -> list[tuple[bytes, bool]]:
        """Its object code and that of the programs within it, each with whether it is optimised."""
        return [
            (self._code, self.optimised),
            *(code for inner in self._inner.values() for code in inner.code),
        ]

    def peak_bytes(self, *arguments: Any) -> int:
        """The memory that a call holds: the constants, the arguments, the results, and the part of the arena
        that it writes to, which one call on one thread reveals.
        """
        _local.failures, _local.used = [], {}
        try:
            self(*arguments)
            return self._held(_local.used)
        finally:
            del _local.failures, _local.used

    def _held(self, used: dict["Executable", int]) -> int:
        given = sum(
            math.prod(shape) * dtype.itemsize for shape, dtype in self.module.inputs + self.module.outputs
        )
        inner = max((cores() * inner._held(used) for inner in self._inner.values()), default=0)
        return used.get(self, 0) + len(self.module.constants) + given + inner

    def optimise(self) -> None:
        """Replaces the plain code with optimised code, and waits for that."""
        with self._optimising:
            if not self.optimised:
                self._install(optimiser.optimised(self.module.text), True)
                self.keep(self)

    def _install(self, code: bytes, optimised: bool) -> None:
        linked = machine.link(code, self._imports, "run")
        self._entry = _Run(linked["run"]), optimised, linked  # A call in progress keeps the old code alive.
        self._code, self.optimised = code, optimised

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        """The results, as new arrays. The arguments must have the module's shapes."""
        try:
            frame = self._frames.pop()
        except IndexError:
            frame = self._frame()
        inputs, outputs, job, address = frame
        for target, argument in zip(inputs, arguments, strict=True):
            target[...] = argument
        self._finish(self._work, job, address)
        results = [output.copy() for output in outputs]
        self._frames.append(frame)
        return results

    def _frame(self) -> Any:
        inputs, outputs = (
            [np.empty(*shaped) for shaped in side] for side in (self.module.inputs, self.module.outputs)
        )
        job = _job(1, [a.ctypes.data for a in inputs + outputs], [0] * len(inputs + outputs))
        return inputs, outputs, job, ctypes.addressof(job)

    def map(self, count: int, addresses: Sequence[int], batched: Sequence[bool]) -> None:
        """Runs `count` cases. The arguments and results that are `batched` have a row for each."""
        sizes = (
            math.prod(shape) * dtype.itemsize for shape, dtype in self.module.inputs + self.module.outputs
        )
        job = _job(count, addresses, [size * rows for size, rows in zip(sizes, batched, strict=True)])
        shared = count > 1 and count * self._per_case > _WORTH_A_THREAD and not hasattr(_local, "failures")
        start = time.perf_counter()
        self._finish(self._share if shared else self._work, job, ctypes.addressof(job))
        self._per_case = (time.perf_counter() - start) * (1 + shared) / max(count, 1)

    def _finish(self, work: Callable[[int], None], job: Any, address: int) -> None:
        while True:
            job[0] = 0
            try:
                return work(address)
            except _Restart:
                continue

    def _share(self, job: int) -> None:
        """Works on a job with a thread for each core. The first failure stops them all."""
        failures: list[BaseException] = []

        def work() -> None:
            _local.failures = failures
            try:
                self._work(job)
            except BaseException as error:
                failures.append(error)
            finally:
                del _local.failures

        count = min(cores(), ctypes.c_int64.from_address(job + 8).value)
        threads = [threading.Thread(target=work, daemon=True) for _ in range(count - 1)]
        for thread in threads:
            thread.start()
        work()
        while any(
            thread.is_alive() for thread in threads
        ):  # They write to the caller's memory until they end.
            try:
                for thread in threads:
                    thread.join()
            except BaseException as error:
                failures.append(error)
        if failures:
            raise next(
                (error for error in failures if not isinstance(error, _Stopped | _Restart)), failures[0]
            )

    def _work(self, job: int) -> None:
        run, optimised, _linked = self._entry
        try:
            arena = _arenas.pop()
        except IndexError:
            arena = _aligned(0)
        if arena[0] < self.module.arena:
            arena = _aligned(self.module.arena)
        if (used := getattr(_local, "used", None)) is not None:
            words = _array_at(arena[1], (self.module.arena // 8,), np.dtype(np.int64))
            words[...] = _UNTOUCHED
        try:
            if optimised:
                run(job, arena[1], self._constants, self._visit)
            else:
                self._work_plainly(run, job, arena[1])
            if used is not None:
                used[self] = max(used.get(self, 0), 8 * int(np.count_nonzero(words != _UNTOUCHED)))
        finally:
            if arena[0] <= _LARGEST_KEPT_ARENA:
                _arenas.append(arena)

    def _work_plainly(self, run: Any, job: int, arena: int) -> None:
        start = time.perf_counter()

        def visit(number: int, table: int) -> None:
            if time.perf_counter() - start > 10 * _WORTH_OPTIMISING:
                optimiser.request(self)
            if self.optimised and not self.module.hosts:
                raise _Restart
            self._visit(number, table)

        optimiser.note(self)
        if self._spent >= _WORTH_OPTIMISING:
            optimiser.request(self)
        run(job, arena, self._constants, visit)
        self._spent += max(time.perf_counter() - start, _WORTH_OPTIMISING / 4)

    def _visit(self, number: int, table: int) -> None:
        """Called by the program: for the action of that number, or with -1 so that signals are handled."""
        left_behind = _exiting.is_set() and threading.current_thread() is not threading.main_thread()
        if left_behind or getattr(_local, "failures", None):
            raise _Stopped
        if number < 0:
            return
        action, inputs, outputs = self.module.hosts[number]
        addresses = (ctypes.c_int64 * (1 + 2 * len(inputs + outputs))).from_address(table)[1::2]
        if isinstance(action, Cases):
            batched = [k >= action.shared for k in range(len(addresses))]
            self._inner[number].map(outputs[0][0][0], addresses, batched)
            return
        arrays = [
            _array_at(address, *shaped) for address, shaped in zip(addresses, inputs + outputs, strict=True)
        ]
        results = action(*arrays[: len(inputs)])
        for target, result in zip(
            arrays[len(inputs) :], map(np.asarray, results if outputs else ()), strict=True
        ):
            if (result.shape, result.dtype) != (target.shape, target.dtype):
                raise TypeError(
                    f"a callback promised {target.dtype}{list(target.shape)}, "
                    f"but returned {result.dtype}{list(result.shape)}"
                )
            target[...] = result


def _job(count: int, addresses: Sequence[int], strides: Sequence[int]) -> Any:
    words = [0, count, *(word for pair in zip(addresses, strides, strict=True) for word in pair)]
    return (ctypes.c_int64 * len(words))(*words)


def _array_at(address: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    memory: Any = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address)
    return np.frombuffer(memory, dtype).reshape(shape)
