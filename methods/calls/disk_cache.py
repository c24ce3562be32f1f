"""Whole executables on disk, so that a later process need not even trace the library.

JAX's own cache is keyed by the traced program, and tracing is a third of a first call. The key here is the
problem's structure, with the plan and the library's source. It is used only where that says
everything: for built-in methods and integrators, and models of plain operations with no rules of their own.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.blueprint import Blueprint
from odesens.methods.calls.options import Plan

folder: Path | None = None
"""Set by `enable_compilation_cache`."""


@functools.cache
def _environment() -> bytes:
    """The library's source, and all else that an executable is made for."""
    here = Path(__file__).parents[1]
    sources = sorted(
        file for name in ("core", "integrators", "methods") for file in (here.parent / name).rglob("*.py")
    )
    features = ""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, version("jaxlib"), np.__version__, platform.python_version()
    machine = platform.machine(), platform.node(), features, jax.devices()
    switches = [os.environ.get(name) for name in ("XLA_FLAGS", "ODESENS_FUSE")]
    return repr((versions, machine, switches)).encode() + b"".join(file.read_bytes() for file in sources)


def _key(traced: Blueprint, plan: Plan, solver: LinearSolver | None, flat: bool, args: Any) -> str | None:
    method = None if plan.method == "auto" else plan.method.static
    own = method is None or type(method).__module__.startswith("odesens.methods.")
    named = isinstance(plan.integrator, str) and isinstance(plan.linear_solver, str)
    if not (own and named and plan.memory is None and (solver is None or solver.fusable)):
        return None
    if traced.structure is None:
        return None
    facts = (
        traced.structure,
        plan._replace(method=None),
        None if method is None else (type(method), jax.tree.structure(method)),
        flat,
        traced.layout,
        jax.tree.structure(args),
        [jax.typeof(leaf) for leaf in jax.tree.leaves(args)],
    )
    text = repr(facts)
    return None if " at 0x" in text else hashlib.sha256(_environment() + text.encode()).hexdigest()


def executable(
    jitted: Any, traced: Blueprint, plan: Plan, solver: LinearSolver | None, flat: bool, args: Any
) -> Any:
    """`jitted` compiled for these arguments, from disk if it is there; itself if it cannot be kept."""
    key = folder and _key(traced, plan, solver, flat, args)
    if not (folder and key):
        return jitted
    path = folder / f"{key}.odesens"
    # A file that is missing, damaged or cannot be written costs only time.
    with contextlib.suppress(Exception):
        digest, contents = (data := path.read_bytes())[:32], data[32:]
        if hashlib.sha256(contents).digest() == digest:
            code, inputs, outputs = pickle.loads(contents)
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.devices()[:1]
            )

    def fresh(*args: Any) -> Any:
        return jitted(*args)

    # An executable that came from JAX's cache loses its code when saved again, so this name must miss there.
    fresh.__name__ = f"odesens_{uuid.uuid4().hex}"
    compiled = jax.jit(fresh).lower(*args).compile()
    with contextlib.suppress(Exception):
        contents = pickle.dumps(serialize_executable.serialize(compiled))
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(hashlib.sha256(contents).digest() + contents)
        os.replace(file.name, path)
    return compiled


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keeps compiled code on disk, so that a later process need not compile it. Returns the folder.

    This also turns on JAX's own cache, for the whole process. The default folder is the one that JAX has,
    or else `ODESENS_CACHE`, or else `odesens` in the user's cache folder.
    """
    current = jax.config.values["jax_compilation_cache_dir"]
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "odesens"
    path = Path(folder or current or os.environ.get("ODESENS_CACHE") or home)
    if str(path) != current:
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    globals()["folder"] = path
    return path
