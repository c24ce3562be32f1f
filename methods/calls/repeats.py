"""A call that repeats the last one at other numbers, as an optimiser's do, skips reading its arguments."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from odesens.core.arrays import under_a_transformation
from odesens.core.linear.protocol import LinearSolver
from odesens.core.status import Status
from odesens.integrators.protocol import Integrator
from odesens.methods.calls.running import Compiled
from odesens.methods.protocol import Method
from odesens.methods.registry import METHODS

_PLAIN = frozenset({str, float, int, bool, type(None)})
_FROZEN = (Integrator, Method, LinearSolver)
_FLOAT = np.dtype(float)


class Repeat:
    """What a call came to, if p and the directions were arrays of floats and the keywords cannot change.

    `announce` is given each status. If it returns anything true, the next call is read afresh.
    `watch` is called before each repetition.
    """

    def __init__(
        self,
        code: Compiled,
        args: tuple[Any, ...],
        call: tuple[Any, Any, Any],
        announce: Callable[[Status], Any],
        watch: Callable[[], None],
    ) -> None:
        self._code, self._args, self._announce, self._watch = code, args, announce, watch
        self._kind = _kind(*call)
        self._named = call[2], dict(METHODS)  # Keeps alive what the kind knows by its id.
        self._prepared, self._leaves = code.prepare(args)
        self._place = 1 + len(args[1])

    def __call__(self, p: Any, directions: Any, options: Any) -> Any:
        """The result, or None if this is another kind of call or its numbers are not finite."""
        if self._kind is None or _kind(p, directions, options) != self._kind or under_a_transformation():
            return None
        leaves, (_, constants, given, settings) = self._leaves.copy(), self._args
        p = leaves[0] = np.asarray(p).ravel()
        if directions is not None:
            given = leaves[self._place] = np.asarray(directions).reshape(given.shape)
        if not (_is_finite(p) and (directions is None or _is_finite(given.ravel()))):
            return None
        self._watch()
        return self.finish((p, constants, given, settings), leaves)

    def finish(self, args: tuple[Any, ...], leaves: list[Any] | None = None) -> Any:
        """Runs the call, and announces its status."""
        result, status = self._code.execute(args, self._prepared, leaves or self._leaves)
        if self._announce(status):
            self._kind = None
        return result


def _is_finite(x: np.ndarray) -> bool:
    """A sum that overflows only costs the shortcut."""
    return math.isfinite(sum(x.tolist())) if len(x) < 64 else bool(np.isfinite(x).all())


def _is_array(x: Any) -> bool:
    known = type(x) is np.ndarray or (isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer))
    return known and x.dtype == _FLOAT


def _kind(p: Any, directions: Any, options: Any) -> Any:
    """All but the numbers of a call; None if it cannot be repeated."""
    if not (_is_array(p) and (directions is None or _is_array(directions))):
        return None
    types, items = (*map(type, options.values()),), (*options.items(),)
    if not _PLAIN.issuperset(types):
        if not all(type(value) in _PLAIN or isinstance(value, _FROZEN) for _, value in items):
            return None
        items = (*[(name, value if type(value) in _PLAIN else id(value)) for name, value in items],)
    named = METHODS.get(options["method"]) if type(options.get("method")) is str else None
    shape = None if directions is None else directions.shape
    return p.shape, shape, items, types, id(named), os.environ.get("ODESENS_BACKEND")
