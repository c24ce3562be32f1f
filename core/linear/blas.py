"""Keeping BLAS to one thread while a dense solver runs.

Its threads spin as they wait for each other, so with another process on the machine a factorisation or a
solve of a few hundred states takes ten or more times as long as on one thread.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from odesens.compiler import forks
from odesens.core.linear.lapack import Lapack
from odesens.core.linear.protocol import LinearSolver

MAX_SERIAL = 1500
"""Above this many states, the threads have enough work to pay."""

_lock = forks.Lock()
_limits = contextlib.ExitStack()
_users = 0


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (loads the BLAS that JAX calls)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def needs_one_thread(solver: LinearSolver | None, n: int) -> bool:
    """Whether BLAS should be limited for this solver on `n` states."""
    return isinstance(solver, Lapack) and n <= MAX_SERIAL


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limits BLAS. The setting is the process's, so the last to leave restores it."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
