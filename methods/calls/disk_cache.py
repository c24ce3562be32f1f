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
from typing import NamedTuple

import jax

from odesens.compiler.disk import Folder
from odesens.core.errors import InputError
from odesens.methods.calls.program import Program
from odesens.methods.passes import capacity

DEFAULT_LIMIT = 2**30
_FOR_JAX = "odesens-xla"
_SHORTEST = "jax_persistent_cache_min_compile_time_secs"

_folder: Folder | None = None


class Settings(NamedTuple):
    """Our folder, JAX's folder, and the compilation time from which JAX keeps a program."""

    folder: Folder | None
    jax_folder: str | None
    seconds: float


def settings() -> Settings:
    """Returns this process's settings, for a worker to `adopt`."""
    return Settings(_folder, jax.config.values["jax_compilation_cache_dir"], jax.config.values[_SHORTEST])


def adopt(new: Settings) -> None:
    """Puts these settings into force."""
    global _folder
    if new.jax_folder and new.jax_folder != settings().jax_folder:
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(new.jax_folder)
    jax.config.update(_SHORTEST, new.seconds)
    _folder = new.folder


def enable_compilation_cache(
    folder: str | os.PathLike[str] | None = None, limit: float | None = None
) -> Path:
    """Keeps compiled code on disk, so that a later process need not compile it. Returns the folder.

    The default folder is the local one that JAX has, or else `ODESENS_CACHE`, or else `odesens` in the user's
    cache folder. If JAX has no cache, this turns one on for the whole process, in a subfolder. Beyond `limit`
    bytes, which defaults to `ODESENS_CACHE_LIMIT` or else 1 GiB, the entries that were used longest ago are
    removed. A cache that JAX already has is never moved, and its entries are never removed.
    """
    given = (os.environ.get("ODESENS_CACHE_LIMIT") or DEFAULT_LIMIT) if limit is None else limit
    try:
        size = int(float(given))
    except (TypeError, ValueError, OverflowError):
        size = -1
    if size < 0:
        raise InputError(f"limit, or ODESENS_CACHE_LIMIT, must be a number of bytes; got {given!r}")
    if "://" in str(chosen := folder or ""):
        raise InputError(f"the folder of compiled code must be on this machine; got {chosen!r}")
    before, theirs, seconds = settings()
    if before and theirs == str(before.of_jax):
        theirs, chosen = None, chosen or before.path
    elif theirs and "://" not in str(theirs):
        chosen = chosen or theirs
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "odesens"
    path = Path(chosen or os.environ.get("ODESENS_CACHE") or home)
    ours = Folder(path.absolute(), size, None if theirs else path.absolute() / _FOR_JAX)
    adopt(Settings(ours, theirs or str(ours.of_jax), seconds if theirs else 0.05))
    ours.evict()
    return path


@functools.cache
def _environment() -> bytes:
    """The library's source, and all else that a program is made for."""
    here = Path(__file__).parents[2]
    folders = "compiler", "core", "integrators", "methods"
    sources = sorted(file for name in folders for file in (here / name).rglob("*.py"))
    versions = [platform.python_version(), *map(version, ("jax", "jaxlib", "numpy", "scipy", "llvmlite"))]
    return repr(versions).encode() + b"".join(file.read_bytes() for file in sources)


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
    memory = capacity.physical(), capacity.imposed(less_used=False)  # It sizes the tape, and refuses.
    try:
        pickler.dump([memory, *(instead.get(id(part), part) for part in program.key)])
    except Exception:  # The user's classes may refuse to be pickled in any way.
        return None
    return _folder, hashlib.sha256(_environment() + facts.getvalue()).hexdigest()
