"""The two exceptions that the library raises, and its warning."""

import sys
import warnings


class InputError(ValueError):
    """A problem, parameter, option or file that cannot be used. The message names the cause."""


class SolveError(RuntimeError):
    """A solve that failed. The message gives the cause, the time reached and what to try."""


class AccuracyWarning(UserWarning):
    """A result that may be wrong although the solve succeeded. The message gives the cause and the cure."""


def caution(message: str) -> None:
    """Gives an `AccuracyWarning` at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("odesens", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
