"""Compiled programs on disk. A file that is missing, damaged or cannot be written costs only time."""

import contextlib
import hashlib
import os
import pickle
import tempfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

_MAGIC = b"odesens code 2\n"
"""Begins an entry; a digest of its key and contents follows, and then the contents."""
_SUFFIX = ".odesens"
_JAX_SUFFIXES = ("-cache", "-atime")


class Folder(NamedTuple):
    """A folder of entries, which together take at most `limit` bytes.

    `of_jax` is a folder that we gave to JAX's cache, whose entries count too. No other file is ever touched.
    """

    path: Path
    limit: int
    of_jax: Path | None = None

    def read(self, key: str) -> Any:
        """What was written under the key, or None. Reading an entry makes it the newest."""
        path = self.path / f"{key}{_SUFFIX}"
        with contextlib.suppress(Exception):
            data = path.read_bytes()
            contents = data[len(_MAGIC) + 32 :]
            if data.startswith(_head(key, contents)):
                with contextlib.suppress(OSError):
                    os.utime(path)
                return pickle.loads(zlib.decompress(contents))
        return None

    def write(self, key: str, value: Any) -> None:
        """An entry appears whole or not at all, so any number of processes may write at once."""
        with contextlib.suppress(Exception):
            contents = zlib.compress(pickle.dumps(value), 1)
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(suffix=f".part{_SUFFIX}", dir=self.path, delete=False) as file:
                file.write(_head(key, contents) + contents)
            os.replace(file.name, self.path / f"{key}{_SUFFIX}")
        self.evict()

    def evict(self) -> None:
        """Removes the oldest entries until the rest fit."""
        entries = _entries(self.path, (_SUFFIX,))
        if self.of_jax is not None and not os.path.islink(self.of_jax):
            entries += _entries(self.of_jax, _JAX_SUFFIXES)
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size if size <= self.limit else 0
            if max(total, size) > self.limit:
                with contextlib.suppress(OSError):
                    if path.endswith(_JAX_SUFFIXES) or _is_ours(path):
                        os.remove(path)


def _entries(folder: Path, suffixes: tuple[str, ...]) -> list[tuple[int, int, str]]:
    """The time, the size and the path of each file with one of these endings."""
    entries = []
    with contextlib.suppress(OSError), os.scandir(folder) as files:
        for file in files:
            with contextlib.suppress(OSError):
                if file.name.endswith(suffixes) and file.is_file(follow_symlinks=False):
                    entries.append((file.stat().st_mtime_ns, file.stat().st_size, file.path))
    return entries


def _is_ours(path: str) -> bool:
    """Whether the file begins as an entry of any version does."""
    with open(path, "rb") as file:
        return file.read(len(_MAGIC)).startswith(b"odesens code ")


def _head(key: str, contents: bytes) -> bytes:
    return _MAGIC + hashlib.sha256(key.encode() + contents).digest()
