"""The state of an integration between two steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from odesens.core.arrays import EPS
from odesens.integrators.guard import Reading
from odesens.integrators.stages import Corrector


class Cursor(NamedTuple):
    """Where an integration stands."""

    t: Array
    t_low: Array
    """What rounding left out of t, so that steps after a start may be shorter than its last digit."""
    elapsed: Array
    """Since the last start."""
    h: Array
    first_h: Array
    """The last first step, from which a multistep method starts again."""
    resting: Array
    """Whether the state has yet to move since the last start."""
    y: Array
    peak: Array
    """The largest magnitude of each entry of y before this one."""
    history: Array
    mode: Any
    failures: Array
    corrector: Corrector | None
    work: Array
    code: Array
    reading: Reading | None
    """The guard's, at this point."""
    is_abrupt: Array
    """Whether a step has passed a layer that is too narrow to resolve."""

    def remaining(self, end: Array) -> Array:
        """The time left until `end`."""
        return (end - self.t) - self.t_low

    def at(self, end: Array) -> Array:
        """Whether only rounding is left until `end`."""
        return self.remaining(end) <= 4 * EPS * jnp.abs(end)
