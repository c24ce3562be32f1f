"""Timing calls: one alone, with its compilation kept apart, or several that will be compared, in rounds."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from odesens.compiler.optimiser import optimising, wait_for_optimiser

T = TypeVar("T")

_TURN_CALLS, _TURN_SECONDS = 3, 5e-3  # the first call of a turn finds the processor's caches cold
_SHORT = 0.05
_FEWEST = 6  # samples whose range holds the median with a probability of 95%
_USUAL_ROUNDS, _MOST_ROUNDS = 40, 160
_SECONDS_PER_CALL = 0.25  # what a quick call may spend on rounds beyond the usual number


@dataclass(frozen=True)
class Timing(Generic[T]):
    """What a call returned, its shortest wall time over a few calls, and what compiling added."""

    result: T
    seconds: float
    compile_seconds: float


class Time(NamedTuple):
    """The median of `repeats` samples, and its 95% confidence interval."""

    seconds: float
    seconds_low: float
    seconds_high: float
    repeats: int

    @classmethod
    def of(cls, samples: Sequence[float] | NDArray[np.float64]) -> "Time":
        """The interval lies between two order statistics, so it assumes no distribution.

        Too few samples for that have their range widened by 1 + 1/n, which for one sample is a factor of 2.
        """
        ordered, n = np.sort(samples), len(samples)
        outside = max(int(np.sum(bdtr(np.arange(n), n, 0.5) <= 0.025)) - 1, 0)
        margin = 1.0 if n >= _FEWEST else 1 + 1 / n
        low, high = ordered[outside] / margin, ordered[n - 1 - outside] * margin
        return cls(float(np.median(ordered)), float(low), float(high), n)

    def apart(self, other: "Time") -> float:
        """By what share the longer of two times exceeds the shorter."""
        return max(self.seconds / other.seconds, other.seconds / self.seconds) - 1


def measure(
    call: Callable[[], T], *, repeats: int = 3, budget: float = 0.02, rough: bool = False
) -> Timing[T]:
    """Time `call()` up to `repeats` times, stopping once the timed calls have taken `budget` seconds.

    Only the final, optimised code is timed, so the first call is a warm-up. If it traces or compiles, its
    excess over the best call is the compile time, which is otherwise 0. Comparing needs `interleave`.
    If a `rough` time will do and the call is quick, the optimiser is left to work while the caller goes on.
    """
    with _compilations() as events, optimising():
        result, first = _timed(call)
    if not rough or (best := _shortest(call, repeats, budget)) > _SHORT:
        wait_for_optimiser()
        best = _shortest(call, repeats, budget)
    return Timing(result, best, max(first - best, 0.0) if events else 0.0)


def warm_up(call: Callable[[], object]) -> None:
    """Compiles a call, and has it optimised while the caller goes on."""
    with optimising():
        call()


def rounds_for(seconds: Sequence[float]) -> int:
    """How many rounds to give calls that take about these times."""
    return int(np.clip(_SECONDS_PER_CALL * len(seconds) / _round_cost(seconds), _USUAL_ROUNDS, _MOST_ROUNDS))


def affordable(seconds: Sequence[float], wish: float, limit: float = np.inf) -> int:
    """The turns that these calls can each have in `wish` seconds; or the few for an interval, in `limit`."""
    cost = _round_cost(seconds)
    return max(int(min(max(wish / cost, _FEWEST), limit / cost)), 1)


def interleave(calls: Sequence[Callable[[], object]], turns: Sequence[int]) -> list[Time]:
    """Time calls that are compiled already, in shuffled rounds, so that a slow spell touches them all.

    A call with fewer `turns` than there are rounds has them spread evenly. A turn of a quick call is the
    shortest of three in a row.
    """
    wait_for_optimiser()
    rounds, random = max(turns), np.random.default_rng(0)
    due = np.zeros((rounds, len(calls)), bool)
    for index, count in enumerate(turns):
        due[((np.arange(count) + random.random()) * rounds / count).astype(int), index] = True
    samples = np.full(due.shape, np.nan)
    for row, wanted in zip(samples, due, strict=True):
        for index in random.permutation(np.flatnonzero(wanted)):
            row[index] = _shortest(calls[index], _TURN_CALLS, _TURN_SECONDS)
    return [Time.of(column[~np.isnan(column)]) for column in _steadied(samples).T]


def side_by_side(
    calls: Sequence[Callable[[], object]], rough: Sequence[float], limit: float = 30.0
) -> list[dict[str, float]]:
    """Each call's `Time`, given its rough one, and the `noise`: how far the quickest was from its twin."""
    twin = int(np.argmin(rough))
    turns = [min(rounds_for(rough), affordable([one], limit / 10, limit)) for one in [*rough, rough[twin]]]
    *times, again = interleave([*calls, calls[twin]], turns)
    return [one._asdict() | {"noise": again.apart(times[twin])} for one in times]


def _steadied(samples: NDArray[np.float64]) -> NDArray[np.float64]:
    """Divide each sample by how slow the machine was in its round, which halves the intervals.

    That is judged from the other calls alone, since a call's own share would hide its scatter.
    """
    slowness = samples / np.nanmedian(samples, axis=0)
    slowness[:, np.sum(~np.isnan(samples), axis=0) < _FEWEST] = np.nan
    steady = samples.copy()
    for index in range(samples.shape[1]):
        others = np.delete(slowness, index, axis=1)
        if (known := np.sum(~np.isnan(others), axis=1) >= 3).any():
            steady[known, index] /= np.nanmedian(others[known], axis=1)
    return steady


def _round_cost(seconds: Sequence[float]) -> float:
    return sum(max(one, min(_TURN_CALLS * one, _TURN_SECONDS + one)) for one in seconds)


def _shortest(call: Callable[[], object], repeats: int, budget: float) -> float:
    """Past its budget, a short call is still repeated if it had to wait for the processor."""
    samples: list[float] = []
    while len(samples) < repeats:
        start = time.process_time()
        samples.append(_timed(call)[1])
        working = time.process_time() - start
        if sum(samples) >= budget and not (working < 0.9 * samples[-1] and working < _SHORT):
            break
    return min(samples)


def _timed(call: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    result = call()
    jax.block_until_ready(result)
    return result, time.perf_counter() - start


@contextmanager
def _compilations() -> Iterator[list[str]]:
    events: list[str] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith(("/jax/core/compile/", "/odesens/compiler/")):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
