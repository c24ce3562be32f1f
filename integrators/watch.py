"""What a forward pass knows of its events and switches between steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import EPS
from odesens.core.status import Code, failing
from odesens.integrators.system import Tolerances


class Watch(NamedTuple):
    """The modes of the switches are not here but in the segment, which takes them to the model."""

    signs: Array
    """The side of zero on which each condition is; 0 until it has left zero."""
    fired: Array
    """When each last fired, and then when a switch last did."""
    gap: Array
    """The time between the last two firings of the last event."""
    crowding: Array
    """Whether that time has become short, and is still shrinking."""
    flat: Array
    """Whether the crossing that ended the last step was too flat for its time to be known."""
    stalls: Array
    """Switches in a row that were flat or came in no time."""
    horizon: Array
    """The longest first step, so that a short pulse is not read off a long step's dense output."""
    doubt: Array

    @classmethod
    def blank(cls, events: int) -> "Watch":
        """Before the first step."""
        no, none, never = jnp.zeros((), bool), jnp.zeros((), int), jnp.full((), jnp.inf)
        return cls(jnp.zeros(events), jnp.full(events + 1, -jnp.inf), never, no, no, none, never, none)

    def noting(self, index: Array, tau: Array) -> tuple["Watch", Array]:
        """With a firing at this place of `fired`, and the time since the one before."""
        fired = jnp.where(np.arange(len(self.fired)) == index, tau, self.fired)
        return self._replace(fired=fired), tau - self.fired[index]

    def after(self, event: Array, tau: Array, elapsed: Array) -> tuple["Watch", Array]:
        """Notes an event. Also returns the failure, if events have piled up."""
        watch, gap = self.noting(event, tau)
        watch = watch._replace(gap=gap, crowding=(gap < self.gap) & (gap < 0.05 * elapsed))
        return watch, failing(gap <= 1e-10 * elapsed, Code.EVENTS_PILE_UP)

    def grazing(self, condition: Array) -> Array:
        """The failure for a crossing too flat to resolve, which is also how a Zeno sequence ends."""
        return failing(condition, failing(self.crowding, Code.EVENTS_PILE_UP, Code.GRAZING_EVENT))


def coincidence(tau: Array, first: Array, tolerances: Tolerances) -> Array:
    """How near an event must be to a sample time or a knot to count as on it."""
    return 64 * EPS * jnp.abs(tau) + 10 * jnp.minimum(tolerances.rtol, 1e-7) * (tau - first)
