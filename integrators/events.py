"""Finds the earliest zero of the event conditions on a step's dense output."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, when
from odesens.core.model.model import Model
from odesens.core.status import Code, failing
from odesens.core.timeline import Segment
from odesens.integrators.protocol import evaluate
from odesens.integrators.system import Tolerances, on_clock

_INTERVALS = 4
_BISECTIONS = 56


class Watch(NamedTuple):
    """What is known of the events between steps."""

    signs: Array
    """The side of zero on which each condition is; 0 until it has left zero."""
    fired: Array
    """When each last fired."""
    gap: Array
    """The time between the last two firings of the last event."""
    crowding: Array
    """Whether that time has become short, and is still shrinking."""

    @classmethod
    def blank(cls, count: int) -> "Watch":
        """Before the first step."""
        return cls(jnp.zeros(count), jnp.full(count, -jnp.inf), jnp.full((), jnp.inf), jnp.zeros((), bool))

    def after(self, event: Array, tau: Array, elapsed: Array) -> tuple["Watch", Array]:
        """Notes a firing. Also returns the failure, if events have piled up."""
        gap = tau - self.fired[event]
        fired = jnp.where(np.arange(len(self.fired)) == event, tau, self.fired)
        watch = Watch(self.signs, fired, gap, (gap < self.gap) & (gap < 0.05 * elapsed))
        return watch, failing(gap <= 1e-10 * elapsed, Code.EVENTS_PILE_UP)

    def grazing(self, condition: Array) -> Array:
        """The failure for a crossing too flat to resolve, which is also how a Zeno sequence ends."""
        return failing(condition, failing(self.crowding, Code.EVENTS_PILE_UP, Code.GRAZING_EVENT))


class Crossing(NamedTuple):
    """The outcome of a step's scan. `event` is -1 if none fired; `cut` is the s of the event or the graze."""

    event: Array
    cut: Array
    signs: Array
    grazing: Array


def coincidence(tau: Array, first: Array, tolerances: Tolerances) -> Array:
    """How near an event must be to a sample time or a knot to count as on it."""
    return 64 * EPS * jnp.abs(tau) + 10 * jnp.minimum(tolerances.rtol, 1e-7) * (tau - first)


def uncertainty(model: Model, t: Array, x: Array, p: Array, tolerances: Tolerances) -> tuple[Array, Array]:
    """How far rounding moves each condition, and how far the error of integration may."""
    in_t, in_x = jax.jacrev(lambda t, x: model.conditions(t, x, p), (0, 1))(t, x)
    rounding = 32 * EPS * (jnp.abs(in_t * t) + jnp.abs(in_x) @ jnp.abs(x))
    allowed = jnp.minimum(tolerances.atol, 1e-8) + jnp.minimum(tolerances.rtol, 1e-6) * jnp.abs(x)
    return rounding, rounding + 30 * jnp.abs(in_x) @ allowed


@dataclass(frozen=True)
class Scan:
    """The conditions along the step that ends at `tau`, as functions of s in [-1, 0]."""

    model: Model
    part: Segment
    p: Array
    tau: Array
    h: Array
    dense: Array

    def _point(self, s: Array) -> tuple[Array, Array]:
        return on_clock(self.model, self.part, self.tau + s * self.h, self.p)[0], evaluate(self.dense, s)

    def _all(self, s: Array) -> Array:
        return self.model.conditions(*self._point(s), self.p)

    def _each(self, s: Array) -> Array:
        """Each condition at its own s, which runs along the last axis."""
        if s.ndim > 1:
            return jnp.asarray(jax.vmap(self._each)(s))
        return jnp.diagonal(jax.vmap(self._all)(s))  # type: ignore[no-any-return]

    def crossing(self, signs: Array, overshoot: Array, tolerances: Tolerances) -> Crossing:
        """Scans a few points and the turning points between them, so that a brief dip is found too."""
        grid = -1 + (1 + overshoot) * np.linspace(0, 1, _INTERVALS + 1)
        values, slopes = jax.vmap(lambda s: jax.jvp(self._all, (s,), (jnp.ones(()),)))(grid)
        left, right = grid[:-1, None], grid[1:, None]
        turns = slopes[:-1] * slopes[1:] < 0
        middle = left + (right - left) * jnp.where(turns, slopes[:-1] / (slopes[:-1] - slopes[1:]), 0.5)
        between = (values[:-1] + values[1:]) / 2

        def sharpen(state: tuple[Array, Array]) -> tuple[Array, Array]:
            curvature = jnp.where(turns, (slopes[1:] - slopes[:-1]) / (right - left), jnp.inf)

            def newton(_: Array, s: Array) -> Array:
                return jnp.clip(
                    s - jax.jvp(self._each, (s,), (jnp.ones_like(s),))[1] / curvature, left, right
                )

            s = lax.fori_loop(0, 6, newton, state[0])
            return s, jnp.where(turns, self._each(s), state[1])

        # With no turn, the point between takes the side of its left neighbour and so changes nothing.
        sides = jnp.concatenate([signs[None], _sides(values[1:], signs)])
        middle, between = when(jnp.any(turns), sharpen, (middle, between))
        inner = jnp.where(turns, _sides(between, signs), sides[:-1])
        points = _interleave(jnp.broadcast_to(grid[:, None], values.shape), jnp.where(turns, middle, left))
        sides = _interleave(sides, inner)
        crosses = sides[:-1] * sides[1:] < 0
        directions = np.array([event.direction for event in self.model.events])[None]
        wanted = crosses & (directions * sides[1:] >= 0)
        first = jnp.argmax(wanted, axis=0)[None]
        found = jnp.any(wanted, axis=0)

        def pick(a: Array, shift: int = 0) -> Array:
            return jnp.take_along_axis(a, first + shift, axis=0)[0]

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            s = (bracket[0] + bracket[1]) / 2
            before = self._each(s) * pick(sides) > 0
            return jnp.where(before, s, bracket[0]), jnp.where(before, bracket[1], s)

        bracket = pick(points), pick(points, 1)
        roots = when(jnp.any(found), lambda b: lax.fori_loop(0, _BISECTIONS, bisect, b), bracket)[0]
        roots = jnp.where(found, roots, jnp.inf)
        cut = jnp.minimum(jnp.min(roots), 0.0)

        near = jnp.abs(between) <= uncertainty(self.model, *self._point(cut), self.p, tolerances)[1][None]
        touches = turns & near & (middle <= cut) & ((signs != 0) & ~found)[None]
        passed = jnp.sum(points <= jnp.where(jnp.any(found), cut, jnp.inf), axis=0, keepdims=True) - 1
        return Crossing(
            event=jnp.where(jnp.any(found), jnp.argmin(roots), -1),
            cut=jnp.min(jnp.where(touches, middle, cut)),
            signs=jnp.take_along_axis(sides, passed, axis=0)[0],
            grazing=jnp.any(touches),
        )


def _sides(values: Array, signs: Array) -> Array:
    """To reach zero is to cross it. A condition that is undefined stays where it was."""
    return jnp.where(values == 0, -signs[None], jnp.where(jnp.isnan(values), signs[None], jnp.sign(values)))


def _interleave(outer: Array, inner: Array) -> Array:
    pairs = jnp.stack([outer[:-1], inner], axis=1).reshape(-1, outer.shape[1])
    return jnp.concatenate([pairs, outer[-1:]])
