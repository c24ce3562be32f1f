"""LLVM: from text to object code, and from that to an address. As a script, it optimises its input.

It imports nothing of ours and nothing slow, so that the optimiser's process starts at once.
"""

import ctypes
import functools
import importlib
import itertools
import os
import sys
from collections.abc import Mapping
from typing import Any

import llvmlite.binding as llvm

LONGEST = 60_000
"""The lines beyond which a module gets only a few passes, since LLVM's usual ones would take minutes."""

LOCK = llvm.ffi.lib._lock
"""llvmlite holds this reentrant lock during each call to LLVM."""

_libraries = itertools.count()
_SCIPY = {"lapack": "linalg.cython_lapack", "blas": "linalg.cython_blas", "special": "special.cython_special"}


@functools.cache
def processor() -> tuple[str, str, str]:
    """The host's triple, name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target(level: int) -> Any:
    triple, name, features = processor()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, level, "pic", "small")


def _few_passes() -> Any:
    passes = llvm.create_new_module_pass_manager()
    for name in ("always_inliner", "sroa", "simplify_cfg", "instruction_combine"):
        getattr(passes, f"add_{name}_pass")()
    return passes


def translate(text: str, optimise: bool) -> bytes:
    """The object code of a module. Loops are in vectors already, and unrolling them only costs time."""
    target, context = _target(2 * optimise), llvm.create_context()
    with target, context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        if optimise:
            module.verify()
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.slp_vectorization = True
            options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
            with llvm.create_pass_builder(target, options) as builder:
                passes = builder.getModulePassManager() if text.count("\n") <= LONGEST else _few_passes()
                passes.run(module, builder)
        code: bytes = target.emit_object(module)
    return code


@functools.cache
def address_of(symbol: str) -> int:
    """The address of a function, named as "library.function"."""
    library, _, name = symbol.partition(".")
    if library not in _SCIPY:
        return ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0
    capsules = importlib.import_module(f"scipy.{_SCIPY[library]}").__pyx_capi__
    kind = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    variants = (capsules.get(prefix + name) for prefix in ("", "__pyx_fuse_0", "__pyx_fuse_1"))
    capsule = next(
        c for c in variants if c is not None and kind(c).startswith((b"void (", b"double (double"))
    )
    address: int = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, kind(capsule))
    return address


@functools.cache
def _linker() -> Any:
    """JITLink keeps an object in one piece. The older linker aborts if its sections land 2 GiB apart."""
    return llvm.create_lljit_compiler(_target(0), use_jit_link=True, suppress_errors=True)


def can_link() -> bool:
    """Whether `link` works here. Windows has no JITLink, nor the C library that our programs call."""
    try:
        with LOCK:
            return os.name == "posix" and _linker() is not None
    except RuntimeError:
        return False


def link_small(text: str, imports: Mapping[str, int], *exports: str) -> Any:
    """As `link`, for the text of a small module. Without JITLink it uses MCJIT, as Numba does."""
    if can_link():
        return link(translate(text, False), imports, *exports)
    module, target = llvm.parse_assembly(text), llvm.Target.from_triple(processor()[0])
    engine = llvm.create_mcjit_compiler(module, target.create_target_machine(jit=True))
    for name, address in imports.items():
        engine.add_global_mapping(module.get_function(name), address)
    engine.finalize_object()
    return {name: engine.get_global_value_address(name) for name in exports} | {"owner": engine}


def link(code: bytes, imports: Mapping[str, int], *exports: str) -> Any:
    """A mapping from the exported names to their addresses. The code is freed with it."""
    library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
    for name, address in imports.items():
        library.import_symbol(name, address)
    for name in exports:
        library.export_symbol(name)
    with LOCK:  # A second linker would replace the first in the cache, and so free its code.
        return library.link(_linker(), f"odesens{next(_libraries)}")


if __name__ == "__main__":
    sys.stdout.buffer.write(translate(sys.stdin.buffer.read(int(sys.argv[1])).decode(), optimise=True))
