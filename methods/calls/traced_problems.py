"""The caches that spare a compilation: traced problems in memory, and executables on disk."""

import os
import threading
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax

from odesens.core.errors import InputError
from odesens.core.model.blueprint import Blueprint
from odesens.core.parameters import Layout
from odesens.core.problem import Problem
from odesens.methods.calls import disk_cache

_KEPT = 48
_blueprints: OrderedDict[Any, Blueprint] = OrderedDict()
_lock = threading.RLock()


def blueprint(problem: Problem, layout: Layout, closures: bool = False) -> Blueprint:
    """The traced problem, which holds its compiled calls. The least recently used ones are dropped.

    A new problem is always traced, since its functions may read values that have changed. If it then computes
    the same as an earlier one, it takes over that one's compiled calls.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"the first argument must be a Problem; got {type(problem).__name__}")
    key = problem, layout
    with _lock:
        try:
            known = _blueprints.get(key)
        except TypeError as error:
            raise InputError(f"the leaves of p must be numbers, or at least hashable: {error}") from error
        if known is not None:
            _blueprints.move_to_end(key)
            return known
        made = Blueprint(problem, layout, closures)
        if made.reusable:
            alike = (b for b in _blueprints.values() if b.size == made.size and b.layout == layout)
            made = next((b for b in alike if made.signature and b.signature == made.signature), made)
            _blueprints[key] = made
            if len(_blueprints) > _KEPT:
                _blueprints.popitem(last=False)
        return made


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
    disk_cache.folder = path
    return path
