"""Jumps of the state: where a condition is met, or at given times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from odesens.core.arrays import is_traced, real_array
from odesens.core.errors import InputError
from odesens.core.objectives import require_function


@dataclass(frozen=True, eq=False)
class Event:
    """At a zero of condition(t, x, p), x becomes jump(t, x, p).

    `direction` is +1 for rising zeros only, -1 for falling ones, and 0 for both. A `terminal` event ends the
    solve, and `Terminal` objectives are taken there, after the jump.
    """

    condition: Callable[..., Any]
    jump: Callable[..., Any] | None = None
    direction: int = 0
    terminal: bool = False

    def __post_init__(self) -> None:
        require_function(self.condition, "an event's condition")
        if self.jump is not None:
            require_function(self.jump, "an event's jump")
        if self.direction not in (-1, 0, 1):
            raise InputError(f"an event's direction must be -1, 0 or +1; got {self.direction!r}")


@dataclass(frozen=True, eq=False)
class TimedEvent:
    """At each of `times`, which may be a function of p, x becomes jump(t, x, p).

    It fires at both ends of the span, and not outside it. Events at one time fire in the order of their list.
    """

    times: Any
    jump: Callable[..., Any]

    def __post_init__(self) -> None:
        require_function(self.jump, "an event's jump")
        if not callable(self.times):
            times = real_array(self.times, "a TimedEvent's times")
            if times.ndim > 1 or (not is_traced(times) and np.isnan(times).any()):
                raise InputError("a TimedEvent's times must be a one-dimensional array, with no NaN")
            object.__setattr__(self, "times", times.reshape(-1))
