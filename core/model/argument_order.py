"""Recognises a model that was written in the order of SciPy's `odeint` or `solve_ivp`."""

import inspect
from collections.abc import Callable
from typing import Any

from odesens.core.errors import InputError

_STATES = {"y", "x", "u", "z", "state", "states", "y0", "x0"}
_TIMES = {"t", "time", "_t"}
ODEINT = "rhs takes (t, x, p), with the time first; SciPy's odeint has (y, t)"
SOLVE_IVP = "the order is Problem(rhs, x0, t_span); SciPy's solve_ivp has t_span before y0"


def doubt_of_order(rhs: Callable[..., Any], reads_state: bool) -> str | None:
    """A warning if the names of the arguments look exchanged. If the model also ignores x, it is refused."""
    try:
        first, second = [name.lower() for name in inspect.signature(rhs).parameters][:2]
    except (TypeError, ValueError):
        return None
    if first not in _STATES or second not in _TIMES:
        return None
    message = f"the arguments of rhs are named ({first}, {second}), but {ODEINT}. Exchange them"
    if not reads_state and first not in (
        "x",
        "z",
    ):  # Those may be a distance, along which t is a temperature.
        raise InputError(message)
    return message + ", or rename them if the order is meant"


def explained(error: InputError, x0: Any, trace_exchanged: Callable[[], Any]) -> InputError:
    """The error of tracing rhs, with the order named if that is its likely cause."""
    try:
        trace_exchanged()
    except InputError:
        pair = isinstance(x0, tuple) and len(x0) == 2 and all(getattr(a, "ndim", 1) == 0 for a in x0)
        return InputError(f"{error}. x0 looks like a span: {SOLVE_IVP}") if pair else error
    return InputError(f"{error}. It works with its first two arguments exchanged: {ODEINT}")
