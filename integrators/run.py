"""The state of a forward pass, and its storage."""

from typing import NamedTuple

from jax import Array

from odesens.core.timeline import Segment
from odesens.integrators.cursor import Cursor
from odesens.integrators.growth import Growth
from odesens.integrators.newton_matrix import Built
from odesens.integrators.tape import Entry, Kind
from odesens.integrators.watch import Watch


class Progress(NamedTuple):
    """All that a pass needs in order to go on exactly as it did: a checkpoint."""

    cursor: Cursor
    part: Segment
    next: Array
    entries: Array
    samples: Array
    origin: Array
    origin_t: Array
    origin_samples: Array
    event: Array
    watch: Watch | None
    stopped: Array
    at_a_root: Array
    """Whether the model has met a root of zero for longer than an instant."""
    growth: Growth | None
    clipped: Array | None
    """For each row, the most that was lost where a power set in, in the time that the rounding of t hides."""

    @property
    def running(self) -> Array:
        """Whether the pass has neither finished nor failed."""
        return (self.next != Kind.DONE.value) & (self.cursor.code == 0)


class Run(NamedTuple):
    """A pass with its storage. The tape holds the entries from number `offset` on."""

    progress: Progress
    built: Built | None
    samples: Array
    tape: Entry | None
    offset: Array
