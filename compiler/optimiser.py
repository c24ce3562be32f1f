"""Optimises programs in the background, one at a time, each in a process of its own.

In this process LLVM would hold llvmlite's one lock against the next first call, could not be stopped at exit,
and would leave its memory behind.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any

from odesens.compiler import forks, machine

_plain: "weakref.WeakKeyDictionary[Any, bool]" = weakref.WeakKeyDictionary()
"""The executables that have run plain code, and whether the optimiser has been asked for each."""
_lock, _turn = forks.Lock(), forks.Lock(delays_forks=False)
_children: set[subprocess.Popen[bytes]] = set()
_closed = threading.Event()


def note(executable: Any) -> None:
    """Remembers for `wait_for_optimiser` that plain code has run."""
    with _lock:
        _plain.setdefault(executable, False)


def request(executable: Any) -> None:
    """Has `executable.optimise()` called in the background, once."""
    with _lock:
        if _plain.get(executable):
            return
        _plain[executable] = True
    with contextlib.suppress(RuntimeError):  # Python is exiting.
        threading.Thread(target=_optimise, args=(weakref.ref(executable),), daemon=True).start()


def _optimise(reference: Any) -> None:
    with _turn:
        if (executable := reference()) is not None:
            executable.optimise()


def wait_for_optimiser() -> None:
    """Returns when every program that has been called so far has its final code. Call it before timing."""
    with _lock:
        waiting = _plain.keyrefs()
    for reference in reversed(waiting):  # The background works from the other end.
        if (executable := reference()) is not None:
            executable.optimise()


@contextlib.contextmanager
def optimising() -> Iterator[None]:
    """Requests the programs that run inside. Earlier ones that have not asked are no longer waited for."""
    with _lock:
        for executable in [executable for executable, asked in _plain.items() if not asked]:
            del _plain[executable]
    yield
    with _lock:
        fresh = list(_plain)
    for executable in fresh:
        request(executable)


def optimised(text: str) -> bytes:
    """The optimised object code of a module."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    # The process is told the length, since a fork of this one would hold the pipe open beyond its end.
    data, pipe = text.encode(), subprocess.PIPE
    command = [sys.executable, "-P", "-S", machine.__file__, str(len(data))]
    with contextlib.suppress(OSError):
        with _lock:
            if _closed.is_set():
                raise SystemExit
            child = subprocess.Popen(
                command,
                stdin=pipe,
                stdout=pipe,
                stderr=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,
            )
            _children.add(child)
        try:
            code = child.communicate(data)[0]
        finally:
            child.kill()
            _children.discard(child)
        if child.returncode == 0 and code:
            return code
    if _closed.is_set():
        raise SystemExit
    return machine.translate(text, optimise=True)


def _forget_the_parents_work() -> None:
    """A forked child must ask again for what was under way, and leave its parent's processes alone."""
    _plain.update(dict.fromkeys(_plain, False))
    _children.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_work)


@atexit.register
def _close() -> None:
    with _lock:
        _closed.set()
        for child in list(_children):
            child.kill()
