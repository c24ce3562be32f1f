"""Decides what a JUMP does: the events that fire, and the modes and signs with which the pass goes on."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, put, select, take
from odesens.core.model.switches import Kind
from odesens.core.status import Code, Doubt, failing, first_failure
from odesens.core.timeline import TINY
from odesens.integrators.flow import Flow, band, rounding, watched
from odesens.integrators.jumps import Cause, Jump, is_terminal, jumped
from odesens.integrators.settling import Settling
from odesens.integrators.system import Tolerances, on_clock
from odesens.integrators.tape import Change
from odesens.integrators.watch import Watch

_MOST_STALLS = 100


class _Link(NamedTuple):
    """A chain of events, before the jump of `number`."""

    number: Array
    x: Array
    values: Array
    signs: Array
    pending: Array
    chain: Array
    length: Array


@dataclass(frozen=True)
class Decision:
    """At the point of `flow`, a time `elapsed` into a span of this length. `opening` marks its start."""

    flow: Flow
    tolerances: Tolerances
    p: Array
    elapsed: Array
    span: Array
    opening: Array

    def decide(self, cause: Array, x: Array, watch: Watch) -> tuple[Change, Watch, Array]:
        """The change, the watch but for its signs, and the failure if there is one."""
        model, code = self.flow.model, jnp.zeros((), int)
        change = Change.none(model, self.flow.part.modes)._replace(cause=cause)
        parts = Cause.of(model, cause)
        after = x
        if model.events or model.switches:
            change = self._approach(change, parts, x, watch.flat)
        if model.events:
            noted = watch.after(parts.event, self.flow.tau, self.elapsed)
            watch, code = select(parts.event >= 0, noted, (watch, code))
            # Bounces below the tolerance show as a crossing that the model itself leads away from.
            unresolved = watch.crowding & (change.speed * take(watch.signs, parts.event) > 0)
            unclear = watch.flat | jnp.isinf(change.speed) | unresolved
            code = first_failure(code, watch.grazing((parts.event >= 0) & unclear))
        if len(change.chain):
            end = self._chain(change, parts, x, watch.signs)
            change, after = change._replace(chain=end.chain), end.x
            code = first_failure(code, failing(end.number >= 0, Code.EVENTS_PILE_UP))
        elif model.switches:
            after = jumped(model, parts.jump, parts.time(self.flow, change.advance, self.p), x, self.p)
        if model.switches:
            change, watch, sliding = self._settle(change, parts, x, after, watch)
            code = first_failure(
                code, failing(sliding, failing(parts.event >= 0, Code.EVENTS_PILE_UP, Code.SLIDING_MODE))
            )
        return change, watch, code

    def signs(self, jump: Jump, y: Array, watch: Watch) -> Watch:
        """With the side of zero on which each condition goes on from the new state y.

        One that is at zero goes by its rate if it has just fired or has had no side yet. Otherwise, or if the
        jump has stopped it, it keeps its side: so an event at the same instant still fires, and so does a
        ball that is too slow to leave the floor.
        """
        model, change, old = self.flow.model, jump.change, watch.signs
        assert change is not None
        values, rates = (a[: len(old)] for a in jump.after.motion(change.advance, y, self.p))
        own = np.arange(len(old)) == change.cause
        speeds = jnp.abs(rates) + jnp.where(own, jnp.abs(change.speed), 0.0)
        instant = jnp.abs(change.advance) + 8 * EPS * jnp.abs(self.flow.time(0.0, self.p)) + TINY
        at_zero = jnp.abs(values) <= 1e3 * speeds * instant
        fired = own | jnp.any(np.arange(len(old))[None] == change.chain[:, None], axis=0)
        leaves = (fired | (old == 0)) & (rates != 0)
        signs = jnp.where(at_zero, jnp.where(leaves, jnp.sign(rates), old), jnp.sign(values))
        directions = np.array([event.direction for event in model.events])
        missed = self.opening & jnp.any(at_zero & ~model.reads_state & (directions * rates >= 0))
        doubt = watch.doubt | failing(missed, Doubt.EVENT_AT_START)
        return watch._replace(signs=jnp.where(jnp.isnan(values), old, signs), doubt=doubt)

    def _rounding(self, x: Array, rates: Array) -> Array:
        model, t = self.flow.model, self.flow.time(0.0, self.p)
        width = band(lambda x: watched(model, self.flow.part.modes, t, x, self.p), x, self.tolerances)
        return rounding(width, rates, t, self.tolerances)

    def _approach(self, change: Change, parts: Cause, x: Array, flat: Array) -> Change:
        """With the cause's level and speed. An event is advanced past its zero, for what is not held."""
        model, p = self.flow.model, self.p
        values, rates = self.flow.through(x, p).motion(0.0, jnp.pad(x, (0, model.quadratures)), p)
        value, speed = take((values, rates), change.cause)
        if model.switches:
            flat &= ~take(model.switches.kinds == Kind.ROOT, parts.margin)
        moves = (parts.event >= 0) | ((parts.margin >= 0) & ~flat)
        moves &= jnp.isfinite(value) & (jnp.abs(speed) > 0)
        change = change._replace(level=jnp.where(moves, value, 0.0), speed=jnp.where(moves, speed, jnp.inf))
        if not model.events:
            return change
        shortfall = -value / speed
        noise = take(self._rounding(x, rates), change.cause) / jnp.abs(speed)
        advance = shortfall + noise + 16 * EPS * jnp.abs(shortfall)
        times = select(moves & (parts.event >= 0), (shortfall, advance), (change.shortfall, change.advance))
        return change._replace(shortfall=times[0], advance=times[1])

    def _chain(self, change: Change, parts: Cause, x: Array, signs: Array) -> _Link:
        """Fires each event whose condition a jump carries across zero, first things first, as SBML does."""
        flow, p, model, events = self.flow, self.p, self.flow.model, np.arange(len(signs))
        t, directions = parts.time(flow, change.advance, p), np.array([e.direction for e in model.events])
        values = model.conditions(t, x, p)
        noise = band(lambda x: model.conditions(t, x, p), x, self.tolerances)
        noise = rounding(noise, 0 * noise, t, self.tolerances)
        signs = jnp.where(~self.opening & (jnp.abs(values) > 1e3 * noise), jnp.sign(values), signs)

        def follow(link: _Link) -> _Link:
            x = flow.near(change.advance, model.jump(link.number, t, link.x, p), p)[1]
            values, own = model.conditions(t, x, p), events == link.number
            moved = jnp.abs(values - link.values) > noise
            crosses = moved & ~own & (link.signs != 0) & (link.signs * values <= 0)
            pending = (link.pending & ~own) | (crosses & (directions * link.signs <= 0))
            signs = jnp.where(crosses, -link.signs, jnp.where(moved, jnp.sign(values), link.signs))
            number = jnp.where(jnp.any(pending) & ~is_terminal(model, link.number), jnp.argmax(pending), -1)
            chain = select(link.length < len(link.chain), put(link.chain, link.length, number), link.chain)
            return _Link(number.astype(int), x, values, signs, pending, chain, link.length + 1)

        signs = jnp.where(events == parts.event, jnp.sign(change.speed), signs)
        first = _Link(
            parts.jump, x, values, signs, jnp.zeros(len(signs), bool), change.chain, jnp.zeros((), int)
        )
        return lax.while_loop(
            lambda link: (link.number >= 0) & (link.length <= len(link.chain)), follow, first
        )

    def _settle(
        self, change: Change, parts: Cause, x: Array, after: Array, watch: Watch
    ) -> tuple[Change, Watch, Array]:
        flow, switches = self.flow, self.flow.model.switches
        assert switches is not None
        settling = Settling(flow, switches, self.tolerances, self.p, self.span, self.opening)
        settled = settling.settle(x, after, change, jnp.isinf(change.speed))
        watch, gap = watch.noting(jnp.full((), len(watch.signs)), flow.tau)
        doubtful = settled.doubtful & (self.elapsed > 0)
        stalls = (
            (parts.margin >= 0)
            & (doubtful | (gap <= 1e-10 * self.elapsed))
            & take(switches.reads_state, parts.margin)
        )
        rate = jnp.abs(on_clock(flow.model, flow.part, flow.tau, self.p)[1])
        watch = watch._replace(
            stalls=jnp.where(stalls, watch.stalls + 1, 0),
            horizon=jnp.maximum(settled.horizon / rate, 64 * EPS * jnp.abs(flow.tau)),
            doubt=watch.doubt | failing(doubtful, Doubt.FLAT_SWITCH),
        )
        sliding = settled.sliding | (watch.stalls > _MOST_STALLS + switches.size)
        return change._replace(modes=settled.modes), watch, sliding
