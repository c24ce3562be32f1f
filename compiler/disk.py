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


class Folder(NamedTuple):
    """A folder of entries, which together take at most `limit` bytes.

    Files with the endings `others` count as entries too. No other file is ever touched.
    """

    path: Path
    limit: int
    others: tuple[str, ...] = ()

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
        entries = []
        with contextlib.suppress(OSError), os.scandir(self.path) as files:
            for file in files:
                with contextlib.suppress(OSError):
                    if file.name.endswith((_SUFFIX, *self.others)) and file.is_file():
                        entries.append((file.stat().st_mtime_ns, file.stat().st_size, file.path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size if size <= self.limit else 0
            if max(total, size) > self.limit:
                with contextlib.suppress(OSError):
                    os.remove(path)


def _head(key: str, contents: bytes) -> bytes:
    return _MAGIC + hashlib.sha256(key.encode() + contents).digest()
