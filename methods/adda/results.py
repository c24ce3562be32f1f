"""What a gradient call returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from odesens.methods.adda.mesh import Floats


class Slab(NamedTuple):
    """A field over one time window: `values[i, j]` at increasing `times[i]` and interior nodes `x[j]`."""

    times: Floats
    x: Floats
    values: Floats


@dataclass(frozen=True)
class Result:
    """The functional, its gradient in the shape of p, and the two fields, window by window."""

    value: float
    gradient: Any
    method: str
    state: tuple[Slab, ...] = field(repr=False)
    adjoint: tuple[Slab, ...] = field(repr=False)

    @property
    def unknowns(self) -> int:
        """The size of the largest ODE system that was integrated, forward or backward."""
        return max(len(slab.x) for slab in self.state + self.adjoint)


def profile(slabs: Sequence[Slab], t: float, *, before: bool) -> tuple[Floats, Floats]:
    """The nodes and values at the joint of two windows nearest to `t`, on the side before it or after it."""
    row = -1 if before else 0
    slab = min(slabs, key=lambda slab: abs(slab.times[row] - t))
    return slab.x, slab.values[row]
