"""Problems as traced, each once, and their identity."""

import functools
from collections.abc import Callable
from typing import Any

from odesens.compiler import forks
from odesens.core.errors import InputError
from odesens.core.model.blueprint import Blueprint
from odesens.core.model.closures import Watch
from odesens.core.model.identity import digest
from odesens.core.parameters import Layout, describe
from odesens.core.problem import Problem

_lock = forks.Lock()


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
        watch(problem, layout)()
        return known
    with _lock:
        made: Blueprint = problem._traces.get(layout) or Blueprint(problem, layout, closures)
        if made.reusable:
            problem._traces[Watch, layout] = Watch(problem, functools.partial(_differs, made))
            problem._traces[layout] = made
    return made


def watch(problem: Problem, layout: Layout) -> Callable[[], None]:
    """The function that warns if the problem has changed since it was traced for this layout."""
    return problem._traces.get((Watch, layout)) or (lambda: None)


def _differs(known: Blueprint) -> bool:
    try:
        with _lock:
            now = Blueprint(known.problem, known.layout)
    except Exception:  # The user's functions can no longer be traced, though they once could.
        return True
    return digest(now.structure, now.constants) != digest(known.structure, known.constants)


def identity(problem: Problem, p: Any) -> str | None:
    """A digest of all that the problem computes from the floating entries of p; None if it is not known."""
    layout, _, held = describe(p)
    model = blueprint(problem, layout).identity
    return model and digest(model, held)
