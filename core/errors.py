"""The two exceptions that the library raises, and its warning."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


class InputError(ValueError):
    """A problem, parameter, option or file that cannot be used. The message names the cause."""


class SolveError(RuntimeError):
    """A solve that failed. The message gives the cause, the time reached and what to try."""


class AccuracyWarning(UserWarning):
    """A result that may be wrong although the solve succeeded. The message gives the cause and the cure."""


def caution(message: str) -> None:
    """Gives an `AccuracyWarning` at the user's own line."""
    if (gathered := _gathered.get()) is not None:
        gathered.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("odesens", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextmanager
def warning_once() -> Iterator[None]:
    """Hold back the warnings of the calls inside, and then give each message once."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield
    finally:
        _gathered.reset(token)
    for message in dict.fromkeys(messages):
        caution(message)


def is_part_of_a_sum() -> bool:
    """Return whether this call runs inside `warning_once`, whose owner judges the accuracy of the whole."""
    return _gathered.get() is not None
