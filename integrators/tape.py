"""The record of a forward pass: one entry for each accepted step, start and jump."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from odesens.core.model.model import Model
from odesens.core.timeline import Timeline


class Kind(IntEnum):
    """What an entry is, and also what a pass does next."""

    JUMP = 0
    START = 1
    STEP = 2
    DONE = 3


class Change(NamedTuple):
    """What a JUMP does, as the forward pass decided it. Times are the user's, counted along the pass."""

    cause: Array
    """-1 for none; else the number of a condition, or after those of a margin, or after those of a dose."""
    level: Array
    """The value at which a margin counts as crossed."""
    speed: Array
    """Of the condition or margin. It is infinite if p is not to move the crossing."""
    shortfall: Array
    """The time from the located point to the zero; it is of the order of rounding."""
    advance: Array
    """The time from the located point to one that is clearly past the zero."""
    chain: Array
    """The events that its jump sets off, in turn; -1 is none."""
    modes: Array | None
    """Of the switches afterwards."""

    @classmethod
    def none(cls, model: Model, modes: Array | None) -> "Change":
        """That of a start with no cause."""
        events, zero = len(model.events), jnp.zeros(())
        chained = events + min(events, 4) if events + (model.doses is not None) > 1 else 0
        return cls(jnp.full((), -1, int), zero, zero + jnp.inf, zero, zero, jnp.full(chained, -1, int), modes)


class Entry(NamedTuple):
    """The controller's decisions, and whatever a backward pass needs of the solution."""

    kind: Array
    segment: Array
    t: Array
    h: Array
    mode: Any
    lands: Array
    cut: Array
    """The s of the dense output at which an event ended the step; 0 for a whole step."""
    event: Array
    """The `Change.cause` that ended the step."""
    modes: Array | None
    """Of the switches, during a step or before a jump."""
    change: Change | None
    samples: Array
    """How many samples came before this entry."""
    origin: Array
    """The number of the last start."""
    origin_t: Array
    origin_samples: Array
    payload: Any


class Snapshot(NamedTuple):
    """What may be recorded. Arrays end in the rows and columns of y; `stages` has no quadratures.

    At a start or a jump, row 0 of each is the state there, and h is 1.
    """

    h: Array
    dense: Array
    stages: Array
    history: Array
    """Before the step."""


Recorder = Callable[[Snapshot], Any]


class Mesh(NamedTuple):
    """The steps of a finished pass, for another pass to follow. Rows from `size` on are padding."""

    entries: Entry
    size: Array
    timeline: Timeline
