"""A fresh process for each measurement, so that first calls, peak memory and time limits mean something."""

import ctypes
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import odesens
from benchmarks.tolerances import Tolerance

# Imported once, before the workers fork. None of them may start JAX's backend.
_PRELOADED = [
    "benchmarks.contestants.with_odesens",
    "diffrax",
    "pandas",
    "scipy.integrate",
    "scipy.sparse.linalg",
]

Call = Callable[[], Any]
Solver = Callable[[Tolerance], Call]


@dataclass(frozen=True)
class Job:
    """`build(load())` gives a solver. Imports and `load` are not timed; `build` is part of the first call.

    A `lazy` solver compiles during its first call, which then has the limit for building.
    """

    load: Callable[[], Any]
    build: Callable[[Any], Solver]
    lazy: bool = False
    cores: int = 1


@dataclass(frozen=True)
class Limits:
    """The seconds allowed for building and for each call, on the "wall" or the "cpu" clock."""

    build: float = 120.0
    call: float = 20.0
    clock: str = "wall"


class Answer(NamedTuple):
    answer: np.ndarray
    seconds: float


class Memory(NamedTuple):
    """In MiB: the process's peak, and how far that is above where it stood after imports and loading."""

    peak: float
    added: float


class Failed(Exception):
    """The contestant raised an exception, and the process lives on."""


class Died(Exception):
    """The process ended."""


class Capped(Died):
    """A limit ended the process. A call takes at least `bound` seconds, which is 0 if none had begun."""

    def __init__(self, message: str, bound: float) -> None:
        super().__init__(message)
        self.bound = bound


def available_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else list(range(os.cpu_count() or 1))


class Worker:
    """The parent's end. Times are taken inside the process, so they hold no messaging."""

    def __init__(self, job: Job, limits: Limits) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self._limits, self._compiling, self._cores = limits, job.lazy, job.cores
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, job.cores, limits.clock))
        self._process.start()
        theirs.close()
        self._pipe.send(job)

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def switch(self, job: Job, limits: Limits) -> None:
        """Take another job, which saves starting a process where first calls do not matter."""
        self._limits, self._compiling = limits, job.lazy
        self._ask("switch", limits.build, 0.0, job)

    def pin(self, pinned: bool) -> None:
        """Keep the process to its job's cores, as for timing, or let it use any."""
        if sys.platform == "linux" and self._limits.clock == "wall":
            self._ask("pin", self._limits.build, 0.0, available_cores()[-self._cores if pinned else 0 :])

    def prepare(self, tolerance: Tolerance) -> float:
        """Build whatever this tolerance needs, and return the seconds that it took."""
        return self._ask("prepare", self._limits.build, 0.0, tolerance)

    def run(self, calls: int = 1) -> Answer:
        """The last answer and the mean time of a call."""
        compiling, self._compiling = self._compiling, False
        if compiling:
            return self._ask("run", self._limits.build + self._limits.call, 0.0, calls)
        return self._ask("run", self._limits.call * calls, self._limits.call, calls)

    def memory(self) -> Memory:
        return self._ask("memory", self._limits.call, 0.0)

    def finish_compiling(self) -> None:
        self._ask("finish_compiling", self._limits.build, 0.0)

    def call_memory(self) -> float | None:
        """The MiB that one more call needs, apart from the compiler's; None where the system cannot say."""
        return self._ask("call_memory", self._limits.build, 0.0)

    def _ask(self, request: str, limit: float, bound: float, *arguments: Any) -> Any:
        try:
            deadline = self._used() + limit
            self._pipe.send((request, arguments))
            while not self._pipe.poll(0.1):
                if self._used() > deadline:
                    self._process.kill()
                    raise Capped(f"{'a call' if bound else 'building'} took over {limit:.3g} s", bound)
            reply = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            raise Died(f"the process ended with code {self._process.exitcode}") from None
        if isinstance(reply, Failed):
            raise reply
        return reply

    def _used(self) -> float:
        """The clock of the limits. A timer in the worker would coarsen its own CPU clock to ticks."""
        if self._limits.clock == "wall" or sys.platform != "linux":
            return time.perf_counter()
        stat = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK")


class _Session:
    def __init__(self, job: Job, clock: str) -> None:
        self._clock = clock
        self.switch(job)

    def switch(self, job: Job) -> None:
        self._job, self._loaded = job, job.load()
        self._solver: Solver | None = None
        self._baseline = peak_mib()

    def prepare(self, tolerance: Tolerance) -> float:
        start = _now()
        self._solver = self._solver or self._job.build(self._loaded)
        self._call = self._solver(tolerance)
        return self._since(start)

    def run(self, calls: int) -> Answer:
        start = _now()
        for _ in range(calls):
            answer = self._call()
        seconds = self._since(start) / calls
        return Answer(np.asarray(answer, dtype=float), seconds)

    def pin(self, cores: list[int]) -> None:
        _keep_to(cores)

    def memory(self) -> Memory:
        return Memory(peak_mib(), peak_mib() - self._baseline)

    def finish_compiling(self) -> None:
        finish_compiling()

    def call_memory(self) -> float | None:
        """Hands freed memory back to the system and resets the recorded peak first."""
        try:
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
        except (AttributeError, OSError):
            return None
        before = peak_mib()
        self._call()
        return peak_mib() - before

    def _since(self, start: np.ndarray) -> float:
        wall, cpu = _now() - start
        return float(cpu if self._clock == "cpu" and self._job.cores == 1 else wall)


def _serve(pipe: Connection, cores: int, clock: str) -> None:
    os.environ.update(OMP_NUM_THREADS=str(cores), RAYON_NUM_THREADS=str(cores))
    threadpool_limits(cores)
    jax.config.update("jax_compilation_cache_dir", None)
    if sys.platform == "linux":
        start_backend(cores, release=clock == "cpu")
    session = _Session(pipe.recv(), clock)
    with suppress(EOFError):
        while True:
            request, arguments = pipe.recv()
            try:
                reply = getattr(session, request)(*arguments)
            except BaseException as error:  # A panic in Rust is not an Exception.
                lines = str(error).strip().splitlines() or [""]
                reply = Failed(f"{type(error).__name__}: {lines[-1][:300]}")
            pipe.send(reply)


def finish_compiling() -> None:
    """Waits for our optimised code, since only that is timed. Earlier revisions have no optimiser."""
    getattr(odesens, "wait_for_optimiser", lambda: None)()


def start_backend(cores: int, release: bool) -> None:
    """XLA sizes its thread pool by the cores that it may use. On a busy machine it then lets go of them."""
    every = available_cores()
    os.sched_setaffinity(0, every[-cores:])
    jax.devices()
    if release:
        _keep_to(every)


def _keep_to(cores: list[int]) -> None:
    for thread in os.listdir("/proc/self/task"):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


def _now() -> np.ndarray:
    """The wall clock, and the CPU time with that of finished children such as a C compiler."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.perf_counter(), time.process_time() + children.ru_utime + children.ru_stime])


def peak_mib() -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # Here getrusage would report the parent's peak if that is higher.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10
