"""The switches of a model, as the integrators see them.

Every entry of a comparison on t or x gets a mode, which stands in for its outcome, and a margin, which is
positive while the two agree. With its modes held the model is smooth, and the integrator watches the margins.
A staircase, such as `floor` or the interval of a table, has a margin and a copy of its mode for either edge.
A mode of NaN is loose: that entry is evaluated as written.

A root has a singular derivative at zero, which no step can reach from a time that moves with p. So in a model
that has switches, a root is one too. It is off while its argument is within the tolerance of zero.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Kind(IntEnum):
    """What the model does at a switch."""

    JUMP = 0
    KINK = 1
    ROOT = 2
    STAIR = 3
    LANDMARK = 4
    """Nothing. It marks a peak of a narrow function of t, which the scan then closes in on."""
    EQUALITY = 5
    """Nothing, but it tests two values for equality. Unless they stay equal along the flow, it is held false,
    since a step ends exactly where the two sides of a switch are equal. Its margin is infinite, and has the
    rate of their difference."""


class Gauges(NamedTuple):
    """For each margin: its value, the mode in use, the one across its zero, and the one as written."""

    margin: Array
    mode: Array
    across: Array
    written: Array


class Switches(NamedTuple):
    """A model's margins. `gauges(t, x, p, modes)` reads them, and `margins` only their values."""

    kinds: np.ndarray
    reads_state: np.ndarray
    reads_p: np.ndarray
    on_a_knot: np.ndarray
    """Whether a power sets in there, so that a knot of the mesh moves with it."""
    partner: np.ndarray
    """The other edge of a staircase; for any other margin, itself."""
    gauges: Callable[..., Gauges]
    margins: Callable[..., Array]

    @property
    def size(self) -> int:
        """The number of margins."""
        return len(self.kinds)

    def for_an_instant(self, modes: Array) -> Array:
        """The same modes, but a root that is off has no stand-in: in no time its slope counts for nothing."""
        return jnp.where((modes == 0) & (self.kinds == Kind.ROOT), -1.0, modes)
