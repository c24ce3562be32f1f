"""Checkpoints on disk, reached from compiled code.

Each pass has a nameless temporary file, in the folder that `TMPDIR` names. Its token passes through every
call, which orders them and keeps concurrent passes apart. A token of 0 means that nothing was written.
"""

import itertools
import tempfile
from typing import IO, Any

import jax
import numpy as np
from jax import Array

_files: dict[int, IO[bytes]] = {}
_tokens = itertools.count(1)
_TOKEN = jax.ShapeDtypeStruct((), np.int32)


def _write(token: Any, index: Any, values: Any) -> np.int32:
    token, data = int(token) or next(_tokens), np.asarray(values).tobytes()
    if token not in _files:
        _files[token] = tempfile.TemporaryFile(prefix="odesens-")  # noqa: SIM115
    try:
        _files[token].seek(int(index) * len(data))
        _files[token].write(data)
    except OSError:
        _close(token)
        raise
    return np.int32(token)


def _close(token: Any) -> np.int32:
    _files.pop(int(token)).close()
    return np.int32(0)


def write(token: Array, index: Array, values: Array) -> Array:
    """Stores a vector as record number `index`, and returns the file's token."""
    written: Array = jax.pure_callback(_write, _TOKEN, token, index, values)
    return written


def read(token: Array, index: Array, size: int) -> Array:
    """Record number `index`, of `size` numbers."""

    def load(token: Any, index: Any) -> np.ndarray:
        file = _files[int(token)]
        file.seek(int(index) * 8 * size)
        return np.frombuffer(file.read(8 * size), np.float64)

    values: Array = jax.pure_callback(load, jax.ShapeDtypeStruct((size,), float), token, index)
    return values


def close(token: Array) -> Array:
    """Removes the file. Returns 0, on which a result must depend, or the call is compiled away."""
    closed: Array = jax.pure_callback(_close, _TOKEN, token)
    return closed
