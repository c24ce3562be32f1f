"""Finished runs on disk, one small file each, so that a killed sweep resumes where it stopped.

store = Store(folder)
key = store.key(model_key(problem, p), "hessian", method, rtol)
row = store.cached(key, lambda: {"seconds": ...})
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from odesens.experiments.harness.environment import conditions
from odesens.experiments.harness.keys import UNKNOWN, Key, digest, source_key
from odesens.experiments.report.files import FORMAT_VERSION, PathLike, write_atomically


class Store:
    """JSON records by key. With no folder it keeps nothing. With `fresh` it writes but does not read.

    `elsewhere` is `Pool.conditions()`, if the records hold times that a pool's workers take.
    """

    def __init__(self, folder: PathLike | None, *, fresh: bool = False, elsewhere: object = None) -> None:
        self._folder = None if folder is None else Path(folder)
        self._fresh = fresh
        self._common = UNKNOWN if folder is None else digest(source_key(), conditions(), elsewhere)

    def key(self, *parts: object) -> Key:
        """A key that changes with `parts`, the library's source, and the conditions of this process."""
        return digest(self._common, parts)

    def get(self, key: Key) -> Any:
        """The record, or None if there is none that can be used. Arrays come back as lists."""
        if self._folder is None or self._fresh or key is UNKNOWN:
            return None
        try:
            saved = json.loads((self._folder / f"{key}.json").read_bytes())
            return saved["record"] if saved["format_version"] == FORMAT_VERSION else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def put(self, key: Key, record: object) -> None:
        """Save a record of numbers, text, arrays, lists and dicts, whole or not at all."""
        if self._folder is not None and key is not UNKNOWN:
            saved = {"format_version": FORMAT_VERSION, "record": record}
            write_atomically(self._folder / f"{key}.json", _encode(saved))

    def clear(self) -> None:
        """Delete the records, and no other file."""
        if self._folder is not None:
            for file in self._folder.glob("[0-9a-f]" * 32 + ".json"):
                file.unlink(missing_ok=True)

    def cached(self, key: Key, compute: Callable[[], object]) -> Any:
        """The saved record, or else `compute()`, saved. Either way it has the form that `get` gives."""
        record = self.get(key)
        if record is None:
            record = json.loads(_encode(compute()))
            self.put(key, record)
        return record


def _encode(record: object) -> str:
    def plain(value: Any) -> Any:
        if not hasattr(value, "dtype"):
            raise TypeError(f"cannot store a {type(value).__name__}")
        return np.asarray(value).tolist()

    return json.dumps(record, default=plain)
