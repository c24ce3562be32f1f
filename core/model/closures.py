"""Warns when a value that a problem's functions close over has changed since they were traced.

A problem keeps the values of its first use. Whatever its functions can reach is probed at each later call,
and a change is confirmed by tracing them again, since they may not read the value that has changed.
"""

import functools
import operator
import sys
import time
import types
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from odesens.core.errors import caution
from odesens.core.events import Event, TimedEvent
from odesens.core.objectives import Objective
from odesens.core.problem import Equilibrium, Problem

_LIBRARIES = {*sys.stdlib_module_names, "odesens", "jax", "jaxlib", "numpy", "scipy", "pandas", "equinox"}
_PARTS = (Problem, Equilibrium, Objective, Event, TimedEvent)
_REACH = 2000  # objects
_QUICK = 16  # This many cheap probes run at every call.
_SMALL, _HUGE = 4096, 2**28  # bytes
_FREE, _SHARE = 4, 0.01  # After so many turns, costly work may take this share of the time.
Probe = tuple[str, Callable[[], bool]]
"""A name, and whether what it names is as it was."""


class Watch:
    """A call of this probes the problem. `differs` traces it again, and says if it has become another."""

    def __init__(self, problem: Problem, differs: Callable[[], bool]) -> None:
        self._problem, self._differs = problem, differs
        self._sweeps, self._traces = _Ration(), _Ration()
        self._confirmed: set[str] = set()
        self._remember()

    def __call__(self) -> None:
        for _, same in self._quick:
            if not same():
                return self._examine(self._quick)
        if self._slow and self._sweeps.allows():
            self._sweeps.spend(functools.partial(self._examine, self._slow))
        return None

    def _remember(self) -> None:
        found = sorted(_probes(self._problem), key=operator.itemgetter(0))
        count = min(_QUICK, sum(rank < 2 for rank, _ in found))
        self._quick, self._slow = [p for _, p in found[:count]], [p for _, p in found[count:]]

    def _examine(self, probes: list[Probe]) -> None:
        changed = list(dict.fromkeys(name for name, same in probes if not same()))
        known = bool(self._confirmed) and self._confirmed.issubset(changed)
        if changed and not known and self._traces.allows():
            known = self._traces.spend(self._differs)
            self._confirmed = set(changed if known else ())
            if not known:
                self._remember()
        if known:
            caution(
                f"{', '.join(changed[:3])} changed after this Problem was first used, and the result is for "
                "the old values. To use the new ones, make a new Problem, as dataclasses.replace(problem) "
                "does; if only numbers have changed, that compiles nothing"
            )


class _Ration:
    """Keeps work that may recur at every call from slowing the calls."""

    def __init__(self) -> None:
        self._turns, self._next = 0, 0.0

    def allows(self) -> bool:
        return self._turns < _FREE or time.perf_counter() > self._next

    def spend(self, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = work()
        self._turns, self._next = self._turns + 1, start + (time.perf_counter() - start) / _SHARE
        return result


def _probes(problem: Problem) -> Iterator[tuple[int, Probe]]:
    """Yield each probe with its rank: 0 for a small array, 1 for a name, and 2 if it can wait its turn."""
    waiting, seen = deque[tuple[str, Any]]([("a value", problem)]), dict[int, Any]()
    while waiting and len(seen) < _REACH:
        name, thing = waiting.popleft()
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        if isinstance(thing, np.ndarray):
            yield from ((rank, (name, same)) for rank, same in _array_probes(thing))
        elif isinstance(thing, list):
            yield 1 + (len(thing) > 16), (name, functools.partial(_same_items, thing, thing.copy()))
        for label, part, same in _parts(name, thing):
            if not isinstance(part, types.ModuleType) or _is_own(part.__name__):
                waiting += [] if np.isscalar(part) else [(label, part)]
                if same is not None:
                    yield 1 + callable(part), (label, same)


def _array_probes(array: np.ndarray) -> Iterator[tuple[int, Callable[[], bool]]]:
    """A large array has a sample of its entries for a quick probe, and a checksum for a slow one."""
    array = np.asarray(array)
    sample = array
    if array.nbytes > _SMALL:
        sample = array[tuple(slice(None, None, 1 + n // int(32 ** (1 / array.ndim))) for n in array.shape)]
    saved = sample.tobytes()
    yield 0, lambda: sample.tobytes() == saved
    if _SMALL < array.nbytes < _HUGE and array.dtype.kind in "fiubc":
        total = zlib.crc32(array.ravel("K").data)
        yield 2, lambda: zlib.crc32(array.ravel("K").data) == total


def _same_items(items: list[Any], saved: list[Any]) -> bool:
    return len(items) == len(saved) and all(map(operator.is_, items, saved))


def _is_own(module: str | None) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _parts(name: str, thing: Any) -> Iterator[tuple[str, Any, Callable[[], bool] | None]]:
    """Yield what an object holds, by name, and with a probe if the user can put another in its place."""

    def entries(table: Any, label: Callable[[Any], str], keys: Any = None) -> Iterator[Any]:
        for key in list(table if keys is None else keys)[:_REACH]:
            if key in table:
                yield label(key), table[key], lambda k=key, old=table[key]: table.get(k, old) is old

    if isinstance(thing, types.FunctionType):
        own, code = _is_own(thing.__globals__.get("__name__")), thing.__code__
        for label, cell in zip(code.co_freevars, thing.__closure__ or (), strict=True):
            if (part := _content(cell, None)) is not None and (own or callable(part)):
                yield label, part, (lambda c=cell, old=part: _content(c, old) is old) if own else None  # type: ignore[misc]
        if own:
            yield from entries(thing.__globals__, str, _names(code))
            defaults = zip(
                code.co_varnames[: code.co_argcount][::-1], (thing.__defaults__ or ())[::-1], strict=False
            )
            yield from ((key, part, None) for key, part in (*defaults, *(thing.__kwdefaults__ or {}).items()))
    elif isinstance(thing, functools.partial):
        held = (thing.func, *thing.args, *thing.keywords.values())
        ours = str(getattr(thing.func, "__module__", "")).startswith("odesens.")
        yield from (("an argument of a partial function", a, None) for a in held if callable(a) or not ours)
    elif isinstance(thing, types.MethodType):
        yield from (("self", thing.__self__, None), (name, thing.__func__, None))
    elif isinstance(thing, list | tuple):
        yield from ((f"{name}[{i}]", part, None) for i, part in enumerate(thing[:_REACH]))
    elif isinstance(thing, dict):
        yield from entries(thing, lambda key: f"{name}[{key!r}]")
    elif isinstance(thing, _PARTS):  # Their arrays are private copies.
        fields = (v for key, v in vars(thing).items() if key != "_traces" and not isinstance(v, np.ndarray))
        yield from ((name, part, None) for part in fields)
    elif isinstance(thing, types.ModuleType | type):
        if _is_own(thing.__module__ if isinstance(thing, type) else thing.__name__):
            keys = [key for key in vars(thing) if key == "__call__" or not key.startswith("__")]
            yield from entries(vars(thing), lambda key: f"{thing.__name__}.{key}", keys)
    elif _is_own(type(thing).__module__) or type(thing).__name__ in ("SimpleNamespace", "Namespace"):
        yield from entries(getattr(thing, "__dict__", {}), lambda key: f"{name}.{key}")
        yield from ((name, kind, None) for kind in type(thing).__mro__)
    elif callable(thing):  # such as a jitted function
        yield name, getattr(thing, "__wrapped__", None), None


def _content(cell: types.CellType, default: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The name has been deleted, or has no value yet.
        return default


def _names(code: types.CodeType) -> list[str]:
    inner = (name for part in code.co_consts if isinstance(part, types.CodeType) for name in _names(part))
    return list(dict.fromkeys([*code.co_names, *inner]))
