"""Locks that a forked child can use, although it has none of its parent's other threads.

A fork first waits a while for other threads to leave these locks, since a trace or a compilation that is cut
short leaves JAX's caches half made. The child then replaces any lock that is still held.
"""

import os
import threading
import weakref

from odesens.compiler import machine

_PATIENCE = 10.0
"""The seconds that a fork waits. The wait must end, because the other thread may be waiting for the fork."""

_gate = threading.Condition()
_inside: list[int] = []
_locks: "weakref.WeakSet[Lock]" = weakref.WeakSet()


class Lock:
    """A reentrant lock. A fork waits for it only if it `delays_forks`."""

    def __init__(self, delays_forks: bool = True) -> None:
        self.delays_forks, self.lock = delays_forks, threading.RLock()
        _locks.add(self)

    def __enter__(self) -> None:
        self.lock.acquire()
        if self.delays_forks:
            with _gate:
                _inside.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        self.lock.release()
        if self.delays_forks:
            with _gate:
                _inside.remove(threading.get_ident())
                _gate.notify_all()


def _before() -> None:
    _gate.acquire()
    try:
        _gate.wait_for(lambda: set(_inside) <= {threading.get_ident()}, _PATIENCE)
    finally:
        machine.LOCK.__enter__()


def _after() -> None:
    machine.LOCK.__exit__()
    _gate.release()


def _in_the_child() -> None:
    _inside[:] = [thread for thread in _inside if thread == threading.get_ident()]
    for known in _locks:
        if known.lock.acquire(blocking=False):
            known.lock.release()
        else:
            known.lock = threading.RLock()
    _after()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_in_the_child)
