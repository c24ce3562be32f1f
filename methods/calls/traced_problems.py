"""Problems as traced, each once, and their identity."""

import threading
from typing import Any

from odesens.core.errors import InputError
from odesens.core.model.blueprint import Blueprint
from odesens.core.model.identity import digest
from odesens.core.parameters import Layout, describe
from odesens.core.problem import Problem

_lock = threading.RLock()


def blueprint(problem: Problem, layout: Layout, closures: bool = False) -> Blueprint:
    """The traced problem, which the problem keeps.

    A new problem is always traced, since its functions may read values that have changed.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"the first argument must be a Problem; got {type(problem).__name__}")
    try:
        known: Blueprint | None = problem._traces.get(layout)
    except TypeError as error:
        raise InputError(f"the leaves of p must be numbers, or at least hashable: {error}") from error
    if known is not None:
        return known
    with _lock:
        made: Blueprint = problem._traces.get(layout) or Blueprint(problem, layout, closures)
        if made.reusable:
            problem._traces[layout] = made
    return made


def identity(problem: Problem, p: Any) -> str | None:
    """A digest of all that the problem computes from the floating entries of p; None if it is not known."""
    layout, _, held = describe(p)
    model = blueprint(problem, layout).identity
    return model and digest(model, held)
