"""The sparse solver's handlers as machine code, which compiled programs call without Python in between.

Numba compiles each once, and its code is kept on disk. Later processes link that without importing Numba,
which would take two seconds.
"""

import ctypes
import functools
import hashlib
import importlib
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from odesens.compiler import ffi, forks, machine
from odesens.compiler.disk import Folder

LANES = 4
"""The systems that `solve_several` takes at once."""
PIVOTING = "odesens_solve_with_pivoting"

_HOMES = {"factor_real": "frontal", "factor_complex": "frontal"} | {
    f"solve_{kind}": "substitution" for kind in ("real", "complex", "several")
}
_HERE = Path(__file__).parent
_SOURCES = ("native", "kernels", "lanes", "frontal", "substitution")
_LIMIT = 2**23
_compiling = forks.Lock()


@ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 10)  # type: ignore[untyped-decorator]
def _with_pivoting(*arguments: int) -> None:
    importlib.import_module("odesens.core.linear.pivoting").solve(*arguments)


def _folders() -> list[Folder]:
    """Where Numba would keep its own code."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "odesens" / "sparse"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return [Folder(path, _LIMIT) for path in ([Path(chosen)] if chosen else [_HERE / "__pycache__", cache])]


def _compiled(handler: str, pivoting: int) -> Any:
    import llvmlite.binding
    import numba

    llvmlite.binding.add_symbol(PIVOTING, pivoting)
    function = getattr(importlib.import_module(f"odesens.core.linear.{_HOMES[handler]}"), handler)
    return numba.cfunc(numba.int64(numba.int64), error_model="numpy")(function)


@functools.cache
def _linked(handler: str) -> tuple[int, Any]:
    """The handler's address, and the owner of its code."""
    imports = {PIVOTING: ctypes.cast(_with_pivoting, ctypes.c_void_p).value or 0}
    if not machine.can_link():
        made = _compiled(handler, imports[PIVOTING])
        return made.address, made
    facts = repr((handler, version("numba"), version("llvmlite"), machine.processor())).encode()
    key = hashlib.sha256(
        facts + b"".join((_HERE / f"{name}.py").read_bytes() for name in _SOURCES)
    ).hexdigest()
    if entry := next(filter(None, (folder.read(key) for folder in _folders())), None):
        linked = machine.link(entry[0], imports, entry[1])
        return linked[entry[1]], linked
    made = _compiled(handler, imports[PIVOTING])
    code, name = machine.translate(made.inspect_llvm(), optimise=True), made.native_name
    try:
        linked = machine.link(code, imports, name)
    except RuntimeError:  # This Numba's code needs its runtime, and so cannot be kept.
        return made.address, made
    for folder in _folders():
        folder.write(key, (code, name))
        if folder.read(key):
            break
    return linked[name], linked


def _address(handler: str) -> int:
    with _compiling:
        return _linked(handler)[0]


ffi.HANDLERS.update({f"odesens_{handler}": functools.partial(_address, handler) for handler in _HOMES})


def call(handler: str, results: list[jax.ShapeDtypeStruct], *arguments: Any) -> Any:
    """The results of a handler on the arguments, as one operation."""
    ffi.register(name := f"odesens_{handler}")
    return jax.ffi.ffi_call(name, results, vmap_method="sequential")(*arguments)
