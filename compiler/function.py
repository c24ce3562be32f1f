"""`jax.jit`, but on our own code where that can run the function."""

import contextlib
import functools
import gc
import hashlib
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from odesens.compiler import bridge, forks, machine
from odesens.compiler.disk import Folder
from odesens.compiler.executable import Executable
from odesens.compiler.graph import THREADED, UNWRITTEN
from odesens.compiler.ir import Unsupported
from odesens.compiler.lowering import Module, lower
from odesens.compiler.rules.foreign import Cases

COMPILED, LOADED = "/odesens/compiler/backend_compile_duration", "/odesens/compiler/load_duration"
"""The events that `jax.monitoring` is told of."""
FOR_OWN_CODE = ContextVar("for_own_code", default=False)
"""Whether the function being traced will run as our own code, where `unwritten` arrays cost nothing."""


def unwritten(shapes: Any, *leading: int) -> Any:
    """Arrays like those of a PyTree, after the `leading` axes, for a loop that writes before it reads."""

    def one(like: Any) -> Any:
        def blank() -> Any:
            return jnp.zeros((*leading, *like.shape), like.dtype)

        blank.__name__ = UNWRITTEN
        return jax.jit(blank)()

    return jax.tree.map(one, shapes)


def map_in_threads(function: Callable[[Any], Any], rows: Any) -> Any:
    """`lax.map`. In our own code the rows are shared among threads, with the same bits as without."""

    def mapped(rows: Any) -> Any:
        return lax.map(function, rows)

    mapped.__name__ = THREADED
    return jax.jit(mapped)(rows)


class Native(NamedTuple):
    """A function in our own code, for arguments of one shape. `tree` is the structure of its result."""

    executable: Executable
    tree: Any
    backend: str = "native"

    def run(self, leaves: Sequence[Any]) -> list[Any]:
        """The leaves of the result, as NumPy arrays."""
        return self.executable(*leaves)

    def stage(self, leaves: Sequence[Any]) -> list[Any]:
        """The same as an operation of JAX."""
        return bridge.call(self.executable, leaves)

    def peak_bytes(self, leaves: Sequence[Any]) -> int:
        """The memory that a call holds, with its arguments and results."""
        return self.executable.peak_bytes(*leaves)


class Xla(NamedTuple):
    """As `Native`, but compiled by XLA. Its results are JAX arrays."""

    jitted: Any
    shapes: list[Any]
    tree: Any
    backend: str = "xla"

    def run(self, leaves: Sequence[Any]) -> list[Any]:
        return jax.block_until_ready(self.jitted(*leaves))  # type: ignore[no-any-return]

    def stage(self, leaves: Sequence[Any]) -> list[Any]:
        """`vmap` becomes a loop: cases in lockstep would all pay for every branch, and for the slowest."""
        call = custom_vmap(self.jitted)

        @call.def_vmap
        def _(size: int, batched: Sequence[bool], *leaves: Any) -> tuple[Any, Any]:
            def one(rows: dict[int, Any]) -> Any:
                return call(*(rows.get(k, leaf) for k, leaf in enumerate(leaves)))

            results = lax.map(one, {k: leaf for k, leaf in enumerate(leaves) if batched[k]})
            return results, [True] * len(results)

        return call(*map(jnp.asarray, leaves))  # type: ignore[no-any-return]

    def peak_bytes(self, leaves: Sequence[Any]) -> int:
        found = self.jitted.lower(*self.shapes).compile().memory_analysis()
        return int(found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes)


class Function:
    """A function of PyTrees of arrays, compiled once for each shape of them, by whichever thread is first.

    `backend` is "auto", "xla", or "native", which raises `Unsupported` rather than use XLA. `place` gives a
    folder and a key that stands for the function there, or None.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        backend: str = "auto",
        place: Callable[[], tuple[Folder, str] | None] = lambda: None,
    ) -> None:
        self.function, self.backend, self.place = function, backend, place
        self._codes: dict[Any, Native | Xla] = {}
        self._lock = forks.Lock()

    def __call__(self, *args: Any) -> Any:
        """The result, on known values or under `jit` and `vmap`. It cannot be differentiated."""
        code, leaves = self.prepare(args, staged=True)
        return code.tree.unflatten(code.stage(leaves))

    def prepare(self, args: tuple[Any, ...], staged: bool = False) -> tuple[Native | Xla, list[Any]]:
        """The code for these arguments, and their leaves. It is `staged` if XLA will have to call it."""
        tree: Any
        leaves, tree = jax.tree_util.tree_flatten(args)
        try:
            key = tree, *[(leaf.shape, leaf.dtype) for leaf in leaves]
        except AttributeError:  # A Python number, or JAX's literal for one, which has a dtype but no shape.
            leaves = [a if hasattr(a, "shape") else np.asarray(a, getattr(a, "dtype", None)) for a in leaves]
            key = tree, *[(leaf.shape, leaf.dtype) for leaf in leaves]
        backend = self.backend
        if staged and backend != "xla":
            try:
                _require_own_code()
                bridge.connect()
            except Unsupported:
                if backend == "native":
                    raise
                backend, key = "xla", (*key, None)
        if key not in self._codes:
            with self._lock:
                if key not in self._codes:
                    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
                    with _without_collection():
                        self._codes[key] = self._compile(tree, shapes, backend)
        return self._codes[key], leaves

    def _compile(self, tree: Any, shapes: list[Any], backend: str) -> Native | Xla:
        start, place = time.perf_counter(), None
        if backend != "xla":
            try:
                _require_own_code()
            except Unsupported:
                if backend == "native":
                    raise
                backend = "xla"
        if backend != "xla" and (place := self.place()):
            place = (
                place[0],
                hashlib.sha256(repr((place[1], tree, shapes, machine.processor())).encode()).hexdigest(),
            )
            if entry := place[0].read(place[1]):
                module, code, results = entry
                loaded = _kept(Native(Executable(module, code), results), place, now=False)
                jax.monitoring.record_event_duration_secs(LOADED, time.perf_counter() - start)
                return loaded
        if backend != "xla":
            jaxpr, results = self._trace(tree, shapes, True)
            start = time.perf_counter()
            try:
                made = Native(Executable(lower(jaxpr)), results)
            except (Unsupported, RecursionError) as lacking:
                if backend == "native":
                    raise Unsupported(lacking) from lacking
            else:
                jax.monitoring.record_event_duration_secs(COMPILED, time.perf_counter() - start)
                if place and _is_portable(made.executable.module) and _survives_pickling(results):
                    return _kept(made, place, now=True)
                return made
        jaxpr, results = self._trace(tree, shapes, False)
        return Xla(jax.jit(jaxpr_as_fun(jaxpr)), shapes, results)

    def _trace(self, tree: Any, shapes: list[Any], own: bool) -> tuple[Any, Any]:
        token = FOR_OWN_CODE.set(own)
        try:
            with jax.disable_jit(False):
                trace = jax.make_jaxpr(lambda *a: self.function(*tree.unflatten(a)), return_shape=True)
                jaxpr, results = trace(*shapes)
        finally:
            FOR_OWN_CODE.reset(token)
        return jaxpr, jax.tree.structure(results)


def _require_own_code() -> None:
    if jax.default_backend() != "cpu":
        raise Unsupported(f"the device {jax.default_backend()!r}")
    if not machine.can_link():
        raise Unsupported("on a system without LLVM's JITLink, such as Windows")


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage; the collector would take a seventh of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _is_portable(module: Module) -> bool:
    """Whether it calls nothing that only this process knows."""
    return all(isinstance(host.action, Cases) and _is_portable(host.action.program) for host in module.hosts)


def _survives_pickling(tree: Any) -> bool:
    """The structure of an Equinox module does not, since it holds a marker that is known by its identity."""
    try:
        return bool(pickle.loads(pickle.dumps(tree)) == tree)
    except Exception:  # The user's classes may refuse to be pickled in any way.
        return False


def _kept(code: Native, place: tuple[Folder, str], now: bool) -> Native:
    """The code, which will be written to its place when it has been optimised, and perhaps `now`."""
    code.executable.keep = functools.partial(_write, code.tree, *place)
    if now:
        code.executable.keep(code.executable)
    return code


def _write(tree: Any, folder: Folder, key: str, executable: Executable) -> None:
    folder.write(key, (executable.module, executable.code, tree))
