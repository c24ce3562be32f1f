"""The keys of stored runs. They change whenever a run could, and are otherwise equal in every process.

A model is known by the library's one identity. This file adds the rest: settings, and the code of the user's
own methods, integrators and linear solvers. A key with a part that cannot be inspected is `UNKNOWN`.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odesens.core.model.experiments import parts
from odesens.core.parameters import flatten, labels
from odesens.core.problem import Problem
from odesens.methods.calls.traced_problems import identity

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, enum.Enum, np.dtype, os.PathLike)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PACKAGES = ("compiler", "core", "integrators", "methods", "estimation", "experiments")


class _Unknown(enum.Enum):
    KEY = enum.auto()


UNKNOWN = _Unknown.KEY
"""Nothing is stored under it, or found there."""

Key = str | _Unknown


class _Opaque(Exception):
    """A part of a key cannot be inspected."""


def digest(*things: object) -> Key:
    """The key of other keys, numbers, text, arrays, tables, containers, dataclasses and functions."""
    total = hashlib.sha256()
    try:
        for piece in _pieces(things, ()):
            data = piece.encode() if isinstance(piece, str) else piece
            total.update(len(data).to_bytes(8) + data)
    except _Opaque:
        return UNKNOWN
    return total.hexdigest()[:32]


def model_key(problem: Problem, p: Any) -> Key:
    """The key of a problem at the point p."""
    models = [identity(*part) or UNKNOWN for part in parts(problem, p)]
    return digest(models, getattr(problem, "wiring", None), np.asarray(flatten(p)[0]), labels(p))


@functools.cache
def source_key() -> Key:
    """The key of this library's source."""
    folders = [Path(import_module(f"odesens.{name}").__path__[0]) for name in _PACKAGES]
    return digest([file.read_bytes() for folder in folders for file in sorted(folder.rglob("*.py"))])


def is_importable(thing: object) -> bool:
    """Whether its class is the user's own, and another process would import it rather than be sent it."""
    kind = type(thing)
    named = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    return named and kind.__module__ != "__main__" and not _is_installed(kind.__module__)


def _pieces(thing: Any, parents: tuple[int, ...]) -> Iterator[str | bytes]:
    """Spell `thing` out. `parents` holds what it lies inside, to stop at a cycle."""
    if thing is UNKNOWN:
        raise _Opaque
    if id(thing) in parents:
        yield f"cycle {parents.index(id(thing))}"
    elif isinstance(thing, _PLAIN):
        yield repr(thing)
    elif isinstance(thing, jax.Array) and jnp.issubdtype(thing.dtype, jax.dtypes.prng_key):
        yield from _pieces((str(thing.dtype), jax.random.key_data(thing)), parents)
    elif isinstance(thing, np.ndarray | np.generic | jax.Array) and thing.dtype != object:
        yield f"{thing.dtype}{thing.shape}"
        yield np.asarray(thing).tobytes()
    else:
        contents = _contents(thing)
        yield f"{type(thing).__name__} of {len(contents)}"
        for item in contents:
            yield from _pieces(item, (*parents, id(thing)))


def _contents(thing: Any) -> list[Any]:
    if isinstance(thing, tuple | list):
        return list(thing)
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, set | frozenset):
        return sorted(map(digest, thing), key=str)
    if isinstance(thing, types.ModuleType | type | types.FunctionType):
        return _definition(thing)
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if hasattr(thing, "__wrapped__"):  # jax.jit and functools.cache
        return [thing.__wrapped__]
    if dataclasses.is_dataclass(thing):
        return [type(thing), *(getattr(thing, field.name) for field in dataclasses.fields(thing))]
    if type(thing).__module__.startswith("pandas") and hasattr(thing, "to_csv"):
        return [thing.to_csv()]
    with suppress(Exception):  # what pickle would save
        recipe = thing.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [recipe]
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]
    raise _Opaque


def _definition(thing: Any) -> list[Any]:
    """An installed module, class or function by name and version; the user's own by content."""
    is_module = isinstance(thing, types.ModuleType)
    module = thing.__name__ if is_module else thing.__module__ or ""
    closure = [
        cell.cell_contents for cell in getattr(thing, "__closure__", None) or () if cell != types.CellType()
    ]
    if _is_installed(module):
        version = getattr(sys.modules[module.partition(".")[0]], "__version__", None)
        return [module, getattr(thing, "__qualname__", None), str(version), closure]
    if isinstance(thing, types.FunctionType):
        used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, closure, used]
    members = {
        name: member
        for name, member in vars(thing).items()
        if name in ("__init__", "__call__") or not name.startswith(("__", "_abc_"))
    }
    return [members, getattr(thing, "__bases__", None)]


def _is_installed(module: str) -> bool:
    if module not in sys.modules or module == "__main__":
        return False
    if module.partition(".")[0] in {"odesens", *sys.stdlib_module_names}:
        return True
    return (getattr(sys.modules[module], "__file__", None) or "").startswith(_INSTALLED)


def _names(code: types.CodeType) -> list[str]:
    inner = [name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const)]
    return [*code.co_names, *inner]
