"""Chooses the modes in which a model's switches go on from a start.

A switch that is clear of its threshold takes the side that it is on. One that is on it goes where the flow
leads, with two exceptions. If it was about to be crossed anyway, it keeps its mode and fires next, because a
change of p moves its time in a way of its own. And one at the very start of the span, whose time p moves, is
set back to before its crossing, so that it fires within the span and gives the derivative from inside.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.accuracy import scales
from odesens.core.arrays import EPS, irregular, take, when
from odesens.core.model.switches import Gauges, Kind, Switches
from odesens.core.timeline import TINY
from odesens.integrators.flow import Flow, band, nudges, rounding
from odesens.integrators.system import Tolerances
from odesens.integrators.tape import Change

LEAVES = 2.0
"""A loose switch is held again when its margin is this many bands."""
_MOST_ROUNDS = 40


def root_levels(switches: Switches, modes: Array, width: Array) -> Array:
    """What to add to the margins. A root goes off at a tenth of its band, and on again at a fifth."""
    return jnp.where(switches.kinds == Kind.ROOT, jnp.where(modes > 0, -0.1, 0.2) * width, 0.0)


def first_modes(switches: Switches, t: Array, x: Array, p: Array) -> Array:
    """Before the first start, all is as written."""
    written = switches.gauges(t, x, p, modes=jnp.full(switches.size, jnp.nan)).written
    return jnp.where(switches.kinds == Kind.STAIR, written, jnp.nan)


class Settled(NamedTuple):
    """`horizon` is twice the time in which the nearest margin would run out at its present rate."""

    modes: Array
    sliding: Array
    doubtful: Array
    horizon: Array


class _Reading(NamedTuple):
    """The margins in some modes, at a consistent state x."""

    x: Array
    gauges: Gauges
    rate: Array
    band: Array
    tie: Array
    """Below this a margin is zero."""


class _Round(NamedTuple):
    modes: Array
    last: Array
    reading: _Reading
    turns: Array


def _differ(a: Array, b: Array) -> Array:
    return (a != b) & ~(jnp.isnan(a) & jnp.isnan(b))


@dataclass(frozen=True)
class Settling:
    """At the point of `flow`, which holds the modes so far. `opening` marks the start of the span."""

    flow: Flow
    switches: Switches
    tolerances: Tolerances
    p: Array
    span: Array
    opening: Array

    def _y(self, x: Array) -> Array:
        return jnp.pad(x, (0, self.flow.model.quadratures))

    def _read(self, modes: Array, guess: Array) -> _Reading:
        switches, p, events = self.switches, self.p, len(self.flow.model.events)
        flow, x, _ = self.flow.holding(modes).near(0.0, guess, p)
        t, width = flow.time(0.0, p), jnp.zeros(switches.size)
        gauges, rate = switches.gauges(t, x, p, modes=modes), flow.motion(0.0, self._y(x), p)[1][events:]
        if switches.reads_state.any():
            width = band(lambda x: switches.margins(t, x, p, modes=modes), x, self.tolerances)
        tie = rounding(width, rate, jnp.abs(t) + TINY / EPS, self.tolerances)
        margin = gauges.margin + root_levels(switches, modes, width + 1e4 * tie)
        if (switches.reads_state & (switches.kinds == Kind.JUMP)).any():
            # From rest, the bend tells where the flow leads. Only its sign is used.
            rests = (rate == 0) & (jnp.abs(margin) <= tie) & switches.reads_state
            rate = when(jnp.any(rests), lambda r: jnp.where(rests, TINY * self._bends(flow, x), r), rate)
        return _Reading(x, gauges._replace(margin=margin), rate, width, tie)

    def _bends(self, flow: Flow, x: Array) -> Array:
        y, p, zero = self._y(x), self.p, jnp.zeros(())

        def rates(d: Array) -> Array:
            return flow.motion(d, flow.settle(d, y + d * flow.slope(0.0, y, p), p), p)[1]

        return jnp.sign(jax.jvp(rates, (zero,), (zero + 1,))[1][len(flow.model.events) :])

    def _probe(self, x: Array) -> tuple[Array, Array]:
        """How an irregular change of x and p moves the conditions and margins, and the start of the span."""
        flow, p, model = self.flow.through(x, self.p), self.p, self.flow.model
        dp = jnp.where(np.arange(len(p)) < model.m, scales(p) * irregular(len(p), 1), 0.0)
        dx = (jnp.abs(x) + self.tolerances.typical()) * irregular(len(x), 2)
        return jax.jvp(lambda x, p: (flow.watched(0.0, x, p), model.span(p)[0]), (x, p), (dx, dp))[1]  # type: ignore[no-any-return]

    def _crossed(self, modes: Array, which: Array, across: Array) -> Array:
        """The modes with these margins crossed; both edges of a staircase take its new mode."""
        partner = self.switches.partner
        if (partner != np.arange(len(partner))).any():
            modes = jnp.where(which[partner], across[partner], modes)
        return jnp.where(which, across, modes)

    def settle(self, x: Array, jumped: Array, change: Change, flat: Array) -> Settled:
        """For a change that takes the state x to `jumped`. Its `modes` are not read."""
        switches, old, events = self.switches, self.flow.part.modes, len(self.flow.model.events)
        assert old is not None
        read, stairs = jax.jit(self._read), switches.kinds == Kind.STAIR
        before, fired = read(old, x), np.arange(switches.size) == change.cause - events
        margin, loose = before.gauges.margin, jnp.isnan(old)
        probes, start = self._probe(before.x)
        probe, shift = probes[events:], take(probes, change.cause) / change.speed

        # Those that reach zero along with the cause, at any p, are one switch written several times.
        lag = jnp.abs(change.advance) + 2 * jnp.abs(change.level / change.speed) * ~jnp.any(
            fired & (switches.kinds == Kind.ROOT)
        )
        near = jnp.abs(margin) <= before.tie + lag * jnp.abs(before.rate)
        arriving = near & (before.rate < 0) & ~loose
        located = (change.cause >= 0) & (change.cause < events + switches.size)
        alike = jnp.abs(probe - shift * before.rate) <= 1e-6 * jnp.abs(probe)
        fixed = len(self.p) == self.flow.model.m and not (
            self.flow.model.doses and self.flow.model.doses.moving
        )
        same = fired | (arriving & alike & (located | fixed))
        near = same | near | (~self.opening & (margin < 0) & (margin >= -2 * before.band))
        slack = jnp.where(near, jnp.abs(margin) + before.tie + lag * jnp.abs(before.rate), 0.0)
        slack += same * (switches.kinds == Kind.ROOT) * (before.band + 1e4 * before.tie)
        slack = jnp.maximum(slack, slack[switches.partner]) + loose * ~self.opening * before.band
        waits = arriving & ~same & (jnp.abs(before.rate) > TINY)

        def improve(state: _Round) -> _Round:
            modes, now = state.modes, read(state.modes, state.reading.x)
            margin, free = now.gauges.margin, jnp.isnan(state.modes)
            moved = probe + self.flow.part.sign * start * before.rate
            inside = self.opening & ~switches.reads_state & (jnp.abs(moved) > 1e-6 * jnp.abs(probe))
            leads = jnp.where(inside, now.rate > 0, now.rate < 0)
            # A crossing that was located late may have passed many stairs, and must not carry a mode past
            # more.
            width = margin + margin[switches.partner]
            leeway = now.tie + jnp.where(stairs & (width > 2 * now.tie), jnp.minimum(slack, width / 4), slack)
            turns = ~free & (jnp.abs(margin) <= leeway) & leads & ~(waits & ~_differ(modes, old))
            beyond = ~free & (margin < -leeway)
            beyond |= stairs & ~jnp.isfinite(modes) & _differ(modes, now.gauges.written)
            across = jnp.where(beyond & stairs, now.gauges.written, now.gauges.across)
            driven = (jnp.abs(now.rate) > 10 * jnp.abs(before.rate)) & (
                jnp.abs(now.rate) * self.span > 1e3 * now.band
            )
            held = jnp.where(free & ((margin > LEAVES * now.band) | driven), now.gauges.mode, modes)
            held = self._crossed(held, turns | beyond, across)
            # One whose argument has just entered its domain has no side to keep, and no meaningful rate.
            held = jnp.where(jnp.isnan(before.gauges.margin) & ~free & ~stairs, now.gauges.written, held)
            if (equalities := switches.kinds == Kind.EQUALITY).any():
                stays_equal = (now.gauges.written > 0) & (now.rate == 0)
                held = jnp.where(equalities, jnp.where(stays_equal, jnp.nan, 0.0), held)
            return _Round(held, modes, now, state.turns + 1)

        def unsettled(state: _Round) -> Array:
            return (state.turns == 0) | (
                jnp.any(_differ(state.modes, state.last)) & (state.turns < _MOST_ROUNDS)
            )

        first = self._crossed(jnp.where(self.opening, before.gauges.mode, old), same, before.gauges.across)
        guess = jnp.where(self.opening, before.x, jumped)
        end = lax.while_loop(
            unsettled, improve, _Round(first, first, before._replace(x=guess), jnp.zeros((), int))
        )
        return self._judge(end, old, same & flat & jnp.any(fired), probe)

    def _judge(self, end: _Round, old: Array, unclear: Array, probe: Array) -> Settled:
        """A switch that will not settle, or was crossed flatly, is let loose if the model is continuous."""
        switches, now = self.switches, end.reading
        stuck = _differ(end.modes, end.last)
        abrupt = np.isin(switches.kinds, (Kind.JUMP, Kind.STAIR))
        jumps = jnp.any((stuck | unclear) & abrupt)
        if (abrupt & switches.reads_state).any():
            other = jnp.where(jnp.any(stuck), end.last, old)
            jumps = when(jumps, lambda _: self._jumps(now.x, end.modes, other), jumps)
        frees = (stuck | unclear) & switches.reads_state & (switches.kinds != Kind.STAIR) & ~jumps
        runs_out = (now.rate < 0) & (now.gauges.margin > now.tie) & ~switches.reads_state
        return Settled(
            jnp.where(frees, jnp.nan, end.modes),
            jumps & jnp.any(stuck & switches.reads_state),
            jumps & jnp.any(unclear & (probe != 0)),
            2 * jnp.min(jnp.where(runs_out, now.gauges.margin / -now.rate, jnp.inf)),
        )

    def _jumps(self, x: Array, modes: Array, other: Array) -> Array:
        """Whether the model differs between these modes by more than the error in x can explain."""
        model, t, p = self.flow.model, self.flow.time(0.0, self.p), self.p

        def step(x: Array) -> tuple[Array, Array]:
            both = lax.map(
                lambda m: jnp.concatenate(model.held(m).rates(t, jnp.ones(()), x, p)),
                jnp.stack([modes, other]),
            )
            return both[0] - both[1], jnp.abs(both[0])

        (steps, sizes), (changes, _) = jax.vmap(lambda dx: jax.jvp(step, (x,), (dx,)))(
            nudges(x, self.tolerances)
        )
        return jnp.any(jnp.abs(steps[0]) > 2 * jnp.sum(jnp.abs(changes), axis=0) + 1e3 * EPS * sizes[0])
