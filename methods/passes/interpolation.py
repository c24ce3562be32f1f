"""The forward solution between its steps, for a continuous adjoint."""

from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import EPS, take
from odesens.integrators.protocol import Integrator, evaluate
from odesens.integrators.tape import Entry, Snapshot


class Interpolant(Protocol):
    """What to record of each entry, whose row 0 is the state at a start or a jump, and how to read it."""

    @property
    def reach(self) -> int:
        """How many entries before a step it reads."""

    def record(self, snapshot: Snapshot) -> Array: ...

    def read(self, tape: Entry, index: Array, tau: Array) -> Array:
        """The kept rows at `tau`, which lies in the step at `index`."""


def _denoised(value: Array, end: Array) -> Array:
    """A state that starts a step at zero must not be read as just below it, where a root of it is NaN."""
    return jnp.where(jnp.abs(value) <= 64 * EPS * jnp.abs(end), 0.0, value)


class DenseOutput:
    """The integrator's own polynomial."""

    reach = 0

    def record(self, snapshot: Snapshot) -> Array:
        return snapshot.dense

    def read(self, tape: Entry, index: Array, tau: Array) -> Array:
        t, h, dense = take((tape.t, tape.h, tape.payload), index)
        return _denoised(evaluate(dense, (tau - t) / h - 1), dense[0])


@dataclass(frozen=True)
class PastStates:
    """The polynomial through as many states as a multistep formula used; it stores one vector a step."""

    integrator: Integrator

    @property
    def reach(self) -> int:
        return self.integrator.order

    def record(self, snapshot: Snapshot) -> Array:
        return snapshot.dense[:1]

    def read(self, tape: Entry, index: Array, tau: Array) -> Array:
        back = [jnp.maximum(index - j, 0) for j in range(self.reach + 1)]
        nodes = [jnp.zeros(())]
        for i in back[:-1]:
            nodes.append(nodes[-1] - take(tape.h, i))
        x, at = jnp.stack(nodes), tau - take(tape.t, index) + nodes[1]
        used = np.arange(len(x)) <= self.integrator.degree(take(tape.mode, index))
        others = used[None] & ~np.eye(len(x), dtype=bool)
        above, below = (
            jnp.prod(jnp.where(others, (a - x[None]) / x[1], 1.0), axis=1) for a in (at, x[:, None])
        )
        weights = jnp.where(used, above / below, 0.0)
        # Differences from the last state, so that a constant is reproduced without rounding.
        last = take(tape.payload, index)[0]
        return _denoised(
            last + sum(weights[j] * (take(tape.payload, back[j])[0] - last) for j in range(1, len(x))), last
        )


class Hermite:
    """The cubic with the states and slopes at the step's ends."""

    reach = 1

    def record(self, snapshot: Snapshot) -> Array:
        return jnp.stack([snapshot.dense[0], snapshot.dense[1] / snapshot.h])

    def read(self, tape: Entry, index: Array, tau: Array) -> Array:
        t, h, (y1, f1) = take((tape.t, tape.h, tape.payload), index)
        y0, f0 = take(tape.payload, index - 1)
        theta, rise = (tau - t) / h, y1 - y0
        bend = (1 - theta) * (h * f0 - rise) + theta * (rise - h * f1)
        return y0 + theta * (rise + (1 - theta) * bend)  # type: ignore[no-any-return]


def interpolant(name: str, integrator: Integrator) -> Interpolant:
    """The "hermite" cubic, or the "polynomial" of the integrator's own order."""
    return (
        Hermite() if name == "hermite" else PastStates(integrator) if integrator.multistep else DenseOutput()
    )
