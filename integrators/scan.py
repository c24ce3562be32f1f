"""Finds the earliest zero of the conditions and margins on a step's dense output.

The scan walks along the step in pieces. On each, a function is taken as the cubic with its values and slopes
at the ends, and a point inside tells that cubic's error. The cubic lies within its Bezier polygon, so a piece
is passed if the polygon stays clear of zero, holds a crossing if it falls steadily through zero, and is
halved otherwise. A function is thus resolved on its own scale, however long the integrator's step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, select, take, when
from odesens.core.model.model import Model
from odesens.core.model.switches import Kind
from odesens.core.timeline import TINY, Segment
from odesens.integrators.flow import band, rounding, watched
from odesens.integrators.protocol import evaluate
from odesens.integrators.settling import LEAVES, root_levels
from odesens.integrators.system import Tolerances, on_clock

_INSIDE = 0.4472
"""No simple fraction, so that no period divides both parts of a piece."""
_POINTS = np.array([0.0, _INSIDE, 1.0])
_WEIGHTS = np.array([1, 3, 3, 1]) * _INSIDE ** np.arange(4) * (1 - _INSIDE) ** np.arange(4)[::-1]
_SLOPES = np.array([3, 6, 3]) * _INSIDE ** np.arange(3) * (1 - _INSIDE) ** np.arange(3)[::-1]
_SHORTEST = 2.0**-46
_MOST_PIECES = 1_000_000
_SECANTS, _MOST_ITERATIONS = 12, 70


class Crossing(NamedTuple):
    """The outcome of a step's scan. `cause` is -1 if nothing fired; `cut` is the s of the event or graze."""

    cause: Array
    cut: Array
    signs: Array
    modes: Array | None
    flat: Array
    grazing: Array


class _Piece(NamedTuple):
    """Values and slopes in s at three points, and what was made of them."""

    start: Array
    end: Array
    values: Array
    slopes: Array
    signs: Array
    fires: Array
    touches: Array
    done: Array
    turns: Array


class _Bounds(NamedTuple):
    """For each function."""

    band: Array
    rounding: Array
    offset: Array
    followed: Array


class _Bracket(NamedTuple):
    ends: Array
    heights: Array
    best: Array
    kept: Array
    turns: Array


@dataclass(frozen=True)
class Scan:
    """The conditions and margins along the step that ends at `tau`, as functions of s in [-1, 0]."""

    model: Model
    part: Segment
    p: Array
    tolerances: Tolerances
    tau: Array
    h: Array
    dense: Array

    @cached_property
    def _is_event(self) -> np.ndarray:
        events = len(self.model.events)
        return np.arange(events + (self.model.switches.size if self.model.switches else 0)) < events

    def _marks(self, events: object, margins: str | Kind) -> np.ndarray:
        """A mask from its value for the conditions, and from a field or a kind of the switches."""
        switches = self.model.switches
        first = np.broadcast_to(np.asarray(events, bool), len(self.model.events))
        if switches is None:
            return first
        return np.append(
            first, getattr(switches, margins) if isinstance(margins, str) else switches.kinds == margins
        )

    @cached_property
    def _reads_state(self) -> np.ndarray:
        return self._marks(self.model.reads_state, "reads_state")

    def _time(self, s: Array | float) -> Array:
        return on_clock(self.model, self.part, self.tau + s * self.h, self.p)[0]

    def _at(self, s: Array) -> Array:
        return watched(self.model, self.part.modes, self._time(s), evaluate(self.dense, s), self.p)

    def _read(self, start: Array, end: Array) -> tuple[Array, Array]:
        points = start * (1 - _POINTS) + end * _POINTS
        values, slopes = jax.vmap(lambda s: jax.jvp(self._at, (s,), (jnp.ones(()),)))(points)
        return values, jnp.where(jnp.isfinite(slopes), slopes, 0.0)

    def crossing(self, signs: Array, accepted: Array, reach: Array) -> Crossing:
        """`reach` is how far beyond the step's end, in s, an event counts as on it; it is 0 but at a knot."""
        events, modes = len(self.model.events), self.part.modes
        start, end, no = jnp.full((), -1.0), jnp.zeros(()), jnp.zeros(len(self._is_event), bool)
        values, slopes = self._read(start, end)
        bounds = self._bounds(values, slopes)
        scanned = self._awaiting(bounds)
        signs = jnp.concatenate([signs, jnp.ones(len(no) - events)])
        piece = _Piece(start, end, values, slopes, signs, no, no, ~accepted, jnp.zeros((), int))
        piece = lax.while_loop(
            lambda piece: ~piece.done, lambda piece: self._walk(piece, self._on(piece, scanned)), piece
        )
        bounds = self._on(piece, bounds)

        found, none = jnp.any(piece.fires), (jnp.full((), -1, int), end)
        cause, cut = when(found, lambda _: self._locate(piece, bounds), none)
        due = self._due(piece, bounds, reach) & accepted & (reach > 0)
        cause = jnp.where(found | ~jnp.any(due), cause, jnp.argmax(due))
        flat = self._is_flat(piece, bounds, cause, cut)
        grazing = jnp.any(piece.touches) & ~found
        cut = jnp.where(grazing, (piece.start + piece.end) / 2, cut)
        if modes is not None and self._reads_state[events:].any():
            modes = select(accepted & (cause < 0), self._loosened(values[2], bounds), modes)
        return Crossing(cause, cut, piece.signs[:events], modes, flat, grazing)

    def _bounds(self, values: Array, slopes: Array) -> _Bounds:
        """A kink that rests within its band is not followed, and neither is a loose switch."""
        model, modes, width = self.model, self.part.modes, jnp.zeros(len(self._is_event))
        if self._reads_state.any():
            width = band(
                lambda x: watched(model, modes, self._time(0.0), x, self.p), self.dense[0], self.tolerances
            )
        noise = self._rounding(width, slopes, -1.0, 0.0)
        if model.switches is None or modes is None:
            return _Bounds(width, noise, 0 * width, jnp.ones(len(width), bool))
        events = len(model.events)
        slow = slopes[2] ** 2 <= 2 * jnp.abs(slopes[2] - slopes[0]) * width
        rests = (
            self._marks(False, Kind.KINK) & self._reads_state & jnp.all(jnp.abs(values) <= width, 0) & slow
        )
        offset = root_levels(model.switches, modes, (width + 1e4 * noise)[events:])
        loose = jnp.pad(jnp.isnan(modes), (events, 0))
        return _Bounds(width, noise, jnp.pad(offset, (events, 0)), ~rests & ~loose)

    def _awaiting(self, bounds: _Bounds) -> _Bounds:
        """An onset fires after its knot, and so in none of the empty segments that may come before that."""
        waits = self._marks(False, "on_a_knot")
        if not waits.any():
            return bounds
        return bounds._replace(followed=bounds.followed & ~(waits & (self.part.earliest >= self.part.latest)))

    def _rounding(self, width: Array, slopes: Array, start: Array | float, end: Array | float) -> Array:
        late = jnp.maximum(jnp.abs(self.tau + start * self.h), jnp.abs(self.tau + end * self.h))
        late = jnp.maximum(late, self.h * jnp.abs(start) / 8)  # s has its own rounding.
        return rounding(width, jnp.max(jnp.abs(slopes), axis=0) / self.h, late, self.tolerances)

    def _on(self, piece: _Piece, bounds: _Bounds) -> _Bounds:
        """With the rounding of one piece, where the functions may be far flatter than elsewhere."""
        return bounds._replace(rounding=self._rounding(bounds.band, piece.slopes, piece.start, piece.end))

    def _loosened(self, values: Array, bounds: _Bounds) -> Array:
        """The next step's modes. In its band a kink is the same held or loose, so this needs no new start."""
        switches, modes, events = self.model.switches, self.part.modes, len(self.model.events)
        assert switches is not None and modes is not None
        leaves = jnp.isnan(modes) & (values > LEAVES * bounds.band)[events:]
        leaves &= switches.kinds != Kind.EQUALITY

        def hold(kept: Array) -> Array:
            written = switches.gauges(self._time(0.0), self.dense[0], self.p, modes=modes).mode
            return jnp.where(leaves, written, kept)

        return when(jnp.any(leaves), hold, jnp.where(bounds.followed[events:], modes, jnp.nan))

    def _polygon(self, piece: _Piece, bounds: _Bounds) -> tuple[Array, Array]:
        """The functions, turned to be positive before they fire, at the three points; and their polygons."""
        values = piece.signs * piece.values + bounds.offset
        rises = piece.signs * piece.slopes * (piece.end - piece.start) / 3
        return values, jnp.stack([values[0], values[0] + rises[0], values[2] - rises[2], values[2]])

    def _wanted(self, signs: Array) -> Array:
        directions = np.zeros(len(signs))
        directions[: len(self.model.events)] = [event.direction for event in self.model.events]
        return signs * directions <= 0

    def _walk(self, piece: _Piece, bounds: _Bounds) -> _Piece:
        signs = jnp.where(
            (piece.signs == 0) & jnp.isfinite(piece.values[1]), jnp.sign(piece.values[1]), piece.signs
        )
        length, turned = piece.end - piece.start, piece._replace(signs=signs)
        values, polygon = self._polygon(turned, bounds)
        sides = jnp.diff(polygon, axis=0)
        error = jnp.abs(values[1] - _WEIGHTS @ polygon)
        error += jnp.abs(signs * piece.slopes[1] * length - _SLOPES @ sides) / 4
        known = bounds.followed & (signs != 0) & jnp.all(jnp.isfinite(values), axis=0)

        # One that starts below zero has just been crossed the other way, and fires only if it falls further.
        floor = jnp.minimum(values[0], 0.0) - bounds.rounding - self._marks(False, Kind.STAIR) * bounds.band
        lowest = jnp.minimum(polygon[1], polygon[2]) - 2 * error
        least = jnp.min(values, axis=0)
        clear = jnp.minimum(lowest, least) >= floor
        crosses = known & (values[2] < floor)
        steady = jnp.all(sides <= bounds.rounding, axis=0) & (
            error <= 0.05 * (values[0] - values[2]) + bounds.rounding
        )
        doubts = known & ~clear & ~(crosses & steady)
        touches = piece.touches
        if self.model.events:
            dips = known & self._is_event & (piece.signs != 0) & (sides[0] < 0) & (sides[2] > 0) & ~crosses
            near = bounds.band + bounds.rounding
            touches = dips & clear & (least <= near)
            doubts |= dips & ~touches & (lowest <= near)
        if self.model.switches:  # A margin that was undefined for a while may come back on the wrong side.
            lost = jnp.max(values, axis=0) < -2 * (bounds.band + bounds.rounding)
            lost &= known & ~self._is_event & ~self._marks(False, Kind.ROOT)
            crosses, doubts = crosses | lost, doubts & ~lost

        halve = jnp.any(doubts) & (length > _SHORTEST) & (piece.turns < _MOST_PIECES)
        fires, touches = crosses & self._wanted(signs) & ~halve, touches & ~halve
        stops = jnp.any(fires | touches)
        done = ~halve & (stops | (piece.end >= 0))
        signs = jnp.where(halve, piece.signs, jnp.where(crosses & ~stops, -signs, signs))
        start = jnp.where(halve | done, piece.start, piece.end)
        end = jnp.where(
            halve, start + length / 2, jnp.where(done, piece.end, jnp.minimum(start + 2 * length, 0.0))
        )
        read = when(~done, lambda _: self._read(start, end), (piece.values, piece.slopes))
        return _Piece(start, end, *read, signs, fires, touches, done, piece.turns + 1)

    def _locate(self, piece: _Piece, bounds: _Bounds) -> tuple[Array, Array]:
        """The first of the functions that fire, and its zero, by the Illinois method on the least of them."""
        values = self._polygon(piece, bounds)[0]
        level, scale = jnp.minimum(values[0], 0.0), jnp.abs(values[0] - values[2]) + TINY

        def heights(values: Array) -> Array:
            return jnp.where(piece.fires & ~jnp.isnan(values), (values - level) / scale, jnp.inf)

        def narrow(bracket: _Bracket) -> _Bracket:
            (a, b), (above, below) = bracket.ends, bracket.heights
            s = a + (b - a) * jnp.where(bracket.turns < _SECANTS, above / (above - below), 0.5)
            best = heights(piece.signs * self._at(s) + bounds.offset)
            side = (jnp.min(best) < 0).astype(int)
            moves = np.arange(2) == side
            other = jnp.where(side == bracket.kept, 0.5, 1.0) * bracket.heights
            ends = jnp.where(moves, s, bracket.ends)
            return _Bracket(ends, jnp.where(moves, jnp.min(best), other), best, side, bracket.turns + 1)

        def unfinished(bracket: _Bracket) -> Array:
            exact = (
                jnp.abs(jnp.min(bracket.best)) <= take(bounds.rounding / scale, jnp.argmin(bracket.best)) / 64
            )
            return ~exact & (bracket.ends[1] - bracket.ends[0] > EPS) & (bracket.turns < _MOST_ITERATIONS)

        first, none = heights(values[0]), jnp.zeros((), int)
        ends = jnp.stack([jnp.min(first), jnp.min(heights(values[2]))])
        found = lax.while_loop(
            unfinished, narrow, _Bracket(jnp.stack([piece.start, piece.end]), ends, first, none - 1, none)
        )
        # Of those that are at zero together an event comes first, since its jump may bear on the switches.
        together = found.best <= jnp.min(found.best) + self._is_event * bounds.rounding / scale
        return jnp.argmax(together).astype(int), take(found.ends, jnp.maximum(found.kept, 0))

    def _due(self, piece: _Piece, bounds: _Bounds, reach: Array) -> Array:
        """What reaches zero on a knot, which the clock stops just short of.

        A switch that p does not move against the mesh is left to the start of the next segment, if there is
        one.
        """
        value, slope = self._polygon(piece, bounds)[0][2], piece.signs * piece.slopes[2]
        moves = self._marks(True, "reads_p") & (self._is_event | ~self._reads_state)
        moves &= ~self._marks(False, "on_a_knot")
        arrives = value + slope * self._is_event * reach <= bounds.rounding
        return jnp.asarray(arrives & (slope < 0) & moves & bounds.followed & self._wanted(piece.signs))

    def _is_flat(self, piece: _Piece, bounds: _Bounds, cause: Array, cut: Array) -> Array:
        """By the dense output, since on a stiff problem the model magnifies the error in the state."""
        a, b, c = take(jnp.diff(self._polygon(piece, bounds)[1], axis=0).T, cause)
        at = (cut - piece.start) / (piece.end - piece.start)
        speed = 3 * ((1 - at) ** 2 * a + 2 * at * (1 - at) * b + at**2 * c)
        bend = 6 * jnp.abs((1 - at) * (b - a) + at * (c - b))
        return jnp.logical_not(
            (speed < 0) & (speed**2 > 2 * bend * take(bounds.band + bounds.rounding, cause))
        )
