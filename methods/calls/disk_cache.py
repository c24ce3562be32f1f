"""Where a program is kept on disk, so that a later process need not even trace the library.

The key is the program's own, with the library's source. It is used only where that says everything: for
built-in methods, integrators and linear solvers.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from odesens.compiler.disk import Folder
from odesens.core.errors import InputError
from odesens.methods.calls.program import Program

DEFAULT_LIMIT = 2**30
_JAX_ENTRIES = ("-cache", "-atime")

_folder: Folder | None = None


def enable_compilation_cache(
    folder: str | os.PathLike[str] | None = None, limit: float | None = None
) -> Path:
    """Keeps compiled code on disk, so that a later process need not compile it. Returns the folder.

    This also turns on JAX's own cache, for the whole process. The default folder is the one that JAX has,
    or else `ODESENS_CACHE`, or else `odesens` in the user's cache folder. Beyond `limit` bytes, which
    defaults to `ODESENS_CACHE_LIMIT` or else 1 GiB, the entries that were used longest ago are removed.
    """
    global _folder
    given = (os.environ.get("ODESENS_CACHE_LIMIT") or DEFAULT_LIMIT) if limit is None else limit
    try:
        size = int(float(given))
    except (TypeError, ValueError, OverflowError):
        size = -1
    if size < 0:
        raise InputError(f"limit, or ODESENS_CACHE_LIMIT, must be a number of bytes; got {given!r}")
    current = jax.config.values["jax_compilation_cache_dir"]
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "odesens"
    path = Path(folder or current or os.environ.get("ODESENS_CACHE") or home)
    others = _folder.others if _folder and _folder.path == path else ()  # A cache that JAX had is the user's.
    if str(path) != current:
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(str(path))
        others = _JAX_ENTRIES
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    _folder = Folder(path, size, others)
    _folder.evict()
    return path


@functools.cache
def _environment() -> bytes:
    """The library's source, and all else that a program is made for."""
    here = Path(__file__).parents[2]
    folders = "compiler", "core", "integrators", "methods"
    sources = sorted(file for name in folders for file in (here / name).rglob("*.py"))
    versions = [platform.python_version(), *map(version, ("jax", "jaxlib", "numpy", "scipy", "llvmlite"))]
    memory = os.sysconf("SC_PHYS_PAGES")  # It sizes the checkpoints.
    return repr((versions, memory)).encode() + b"".join(file.read_bytes() for file in sources)


def place(program: Program) -> tuple[Folder, str] | None:
    """The folder and the key, if the cache is on and the program can be kept."""
    plan = program.plan
    method = None if plan.method == "auto" else plan.method.static
    own = method is None or type(method).__module__.startswith("odesens.methods.")
    named = isinstance(plan.integrator, str) and isinstance(plan.linear_solver, str)
    if _folder is None or program.key is None or not (own and named):
        return None
    facts = io.BytesIO()
    pickler = pickle.Pickler(facts)
    pickler.fast = True  # Equal objects are then spelled alike, whether or not they are one.
    layout = program.traced.layout
    # What the other leaves of p do to the model, such as a network's activation, is in its structure.
    instead = {
        id(plan): plan._replace(method=method),
        id(layout): (layout.tree, layout.shapes, [*map(type, layout.slots)]),
    }
    try:
        pickler.dump([instead.get(id(part), part) for part in program.key])
    except Exception:
        return None
    return _folder, hashlib.sha256(_environment() + facts.getvalue()).hexdigest()
