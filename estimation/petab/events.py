"""SBML's events, and the changes that a PEtab experiment makes on the way, as the library's events."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from odesens.core.errors import InputError
from odesens.core.events import Event, TimedEvent
from odesens.estimation.petab.family import Family, staged
from odesens.estimation.petab.formulas import COMPARISONS, TIME, Formula
from odesens.estimation.petab.sbml import Trigger

NEVER = float(np.finfo(float).max)
_TINY = 1e-300


def model_events(family: Family, stage: str, numbers: Any, start: float) -> list[Any]:
    """While the model comes to rest its time stands still, so no event at a given time fires."""
    events: list[Any] = []
    for event in family.network.events:
        jump = functools.partial(family.assign, event.assignments, stage, numbers)
        if (time := _time_of(event.condition, family)) is None:
            margin = functools.partial(
                _value, family, staged(_margin(event.condition, event, family), stage), numbers
            )
            events.append(Event(margin, jump, direction=1))
        elif stage == "run":
            events.append(TimedEvent(_times(family, [time], numbers, start), jump))
    return events


def breakpoints(family: Family, numbers: Any, start: float) -> Any:
    """The times that the other events' conditions name, so that no window between two is stepped over."""
    conditions = [e.condition for e in family.network.events if _time_of(e.condition, family) is None]
    times = [time for condition in conditions for time in _thresholds(condition, family)]
    return _times(family, times, numbers, start) if times else None


def _value(family: Family, formula: Formula, numbers: Any, t: Any, x: Any, q: Any) -> Any:
    return family.at(numbers, t, x, q)(formula)


def _times(family: Family, formulas: list[Formula], numbers: Any, start: float) -> Any:
    """An array if they are known, and otherwise a function of q. Those up to the start are never reached."""
    later = [staged(("where", ("greater", time, start), time, NEVER), "run") for time in formulas]
    if not any(family.inputs(time, "run") for time in formulas):
        return np.array([_value(family, time, np.asarray(numbers), None, None, None) for time in later])
    return lambda q: jnp.stack([_value(family, time, numbers, None, None, q) for time in later])


def _time_of(condition: Formula, family: Family) -> "Formula | None":
    """The time at which a condition such as time >= 5 turns true."""
    if not isinstance(condition, tuple) or condition[0] not in (*COMPARISONS, "equal"):
        return None
    rises = condition[0] == "equal" or (condition[1] == TIME) == (COMPARISONS[condition[0]] > 0)
    return next(_thresholds(condition, family), None) if rises else None


def _thresholds(condition: Formula, family: Family) -> Iterator[Formula]:
    if isinstance(condition, tuple) and condition[0].startswith("logical"):
        for operand in condition[1:]:
            yield from _thresholds(operand, family)
    elif isinstance(condition, tuple) and condition[0] in (*COMPARISONS, "equal") and TIME in condition[1:]:
        other = condition[2 if condition[1] == TIME else 1]
        if family.inputs(other, "run") <= {"parameters"}:
            yield other


def _margin(condition: Formula, event: Trigger, family: Family) -> Formula:
    """A number that is positive where the condition holds, and passes through zero where that changes."""
    operation, *operands = condition if isinstance(condition, tuple) else (None,)
    if not family.inputs(condition, "run") - {"parameters"}:
        return ("where", condition, 1e300, -1e300)
    if operation in COMPARISONS:
        difference = ("subtract", *(operands if COMPARISONS[operation] > 0 else operands[::-1]))
        return ("add", difference, _TINY if operation.endswith("equal") else -_TINY)
    if operation not in ("logical_and", "logical_or", "logical_not"):
        raise InputError(
            f"this SBML is not supported: the trigger of {event.name} is not made of inequalities"
        )
    margins = [_margin(operand, event, family) for operand in operands]
    return (
        {"logical_and": "minimum", "logical_or": "maximum", "logical_not": "negative"}[operation],
        *margins,
    )
