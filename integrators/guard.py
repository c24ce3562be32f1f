"""Rejects a step that has passed over something which its error estimate cannot see.

That is a pole of the model; a layer or a kink that is far narrower than the step; or a change from one root
of a DAE's algebraic equations to another. The gauges of `core.model.hazards` are read at the end of each
step. Only if they show a hazard on the chord between its ends is that chord examined.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.accuracy import scales
from odesens.core.arrays import irregular, select, take, when
from odesens.core.model.model import Model
from odesens.core.status import Code, failing
from odesens.integrators.flow import band
from odesens.integrators.system import Tolerances

_LAYER = 8.0
"""A layer is passed over if its gauge changes by more than this in one step."""
_NEAR = np.array([-4.0, -1.0, 1.0, 4.0]) / 10
"""Where the model is probed on either side of a hazard, in units of the chord."""
_BISECTIONS = 110
_MOST_EXAMINED = 8
_NARROWEST = 1e-9
"""A layer that is narrower than this share of the time is lost in the rounding of its own position."""


class Reading(NamedTuple):
    """A point of the solution, as t followed by x, and the gauges of poles and of layers there."""

    point: Array
    gauges: Array


class Objection(NamedTuple):
    """The failure that a step is rejected with, or 0; and whether it passed an unresolved layer."""

    code: Array
    abrupt: Array


@dataclass(frozen=True)
class Guard:
    """The guard of a pass that is to give derivatives of this `order`, on a span of length `span`."""

    model: Model
    p: Array
    tolerances: Tolerances
    span: Array
    order: int

    def read(self, t: Array, x: Array) -> Reading:
        """Return the reading at one point."""
        point = jnp.append(t, x[: self.model.n])
        return Reading(point, jnp.concatenate([self._gauges(kind, point) for kind in ("poles", "layers")]))

    def examine(self, start: Reading, end: Reading, modes: Array | None, tried: Array) -> Objection:
        """Return the objection to a step, if it was `tried` with success, between these readings."""
        none = Objection(jnp.zeros((), int), jnp.zeros((), bool))
        if self.model.hazards is None:
            return none
        is_pole = np.arange(len(start.gauges)) < self._count("poles", start.point)
        crossed = jnp.sign(start.gauges) * jnp.sign(end.gauges) < 0
        crossed &= is_pole | (jnp.abs(end.gauges - start.gauges) > _LAYER)
        suspects = jnp.concatenate([crossed, self._dips(start.point, end.point)])
        chord = _Chord(self, modes, start.point, end.point)
        return when(tried & jnp.any(suspects), lambda none: chord.objection(suspects, none), none)

    def changes_branch(
        self, start: Reading, end: Reading, modes: Array | None, solve: Callable[[Array], Array]
    ) -> Array:
        """Return whether the algebraic variables may have left their root. `solve` inverts a Newton matrix.

        Between two neighbouring roots the Jacobian of the algebraic equations is singular, so its product
        with the change of the variables points one way at the first and the opposite way at the second. A
        change of that product by half is refused too: Newton's method with an old matrix would not show that
        its root is drifting toward the singular point.
        """
        rhs, algebraic = self.model.held(modes).rhs, self.model.mass == 0
        change = algebraic * (end.point - start.point)[1:]

        def product(point: Array) -> Array:
            return algebraic * jax.jvp(lambda x: rhs(point[0], x, self.p), (point[1:],), (change,))[1]  # type: ignore[no-any-return]

        def reverses(_: Array) -> Array:
            before, after = algebraic * solve(products) / (jnp.abs(end.point[1:]) + self.tolerances.typical())
            leads = jnp.abs(before) >= 0.03 * jnp.max(jnp.abs(before))
            return jnp.any(leads & differ(before, after))

        def differ(before: Array, after: Array) -> Array:
            return 2 * jnp.abs(after - before) > jnp.maximum(jnp.abs(before), jnp.abs(after))

        products = jax.vmap(product)(jnp.stack([start.point, end.point]))
        return when(jnp.any(differ(*products)), reverses, jnp.zeros((), bool))

    def _gauges(self, kind: str, point: Array, p: Array | None = None) -> Array:
        gauge = getattr(self.model.hazards, kind, None)
        return jnp.zeros(0) if gauge is None else gauge(point[0], point[1:], self.p if p is None else p)

    def _count(self, kind: str, point: Array) -> int:
        return int(jax.eval_shape(lambda point: self._gauges(kind, point), point).size)

    def _dips(self, start: Array, end: Array) -> Array:
        """Return for each dip whether the tangents at the two ends meet far below the higher end."""
        if not self._count("dips", start):
            return jnp.zeros(0, bool)

        def along(point: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda point: self._gauges("dips", point), (point,), (end - start,))

        values, slopes = jax.vmap(along)(jnp.stack([start, end]))
        (first, last), (fall, rise) = jnp.sign(values[0]) * values, jnp.sign(values[0]) * slopes
        meeting = first * rise - fall * (last - rise)
        return jnp.asarray(
            (last > 0) & (fall < 0) & (rise > 0) & (4 * meeting < jnp.maximum(first, last) * (rise - fall))
        )


@dataclass(frozen=True)
class _Chord:
    """The straight line between the ends of a step, with the modes in which the switches are held."""

    guard: Guard
    modes: Array | None
    start: Array
    end: Array

    @property
    def model(self) -> Model:
        return self.guard.model.held(self.modes)

    def objection(self, suspects: Array, none: Objection) -> Objection:
        """Examine the suspected gauges in turn, until one of them rejects the step."""
        is_pole = np.arange(len(suspects)) < self.guard._count("poles", self.start)
        suspects, moved = self._above_noise(suspects, is_pole)
        late = jnp.maximum(jnp.abs(self.end[0]), 1e-5 * self.guard.span)
        is_shortest = jnp.abs(self.end[0] - self.start[0]) < _NARROWEST * late

        def examine(state: tuple[Array, Array, Objection]) -> tuple[Array, Array, Objection]:
            left, turns, found = state
            number = jnp.argmax(left)
            blows_up, abrupt = self._probe(number, take(is_pole, number))
            code = failing(blows_up, Code.POLE, failing(abrupt & ~is_shortest, Code.STEP_UNDERFLOW))
            abrupt = found.abrupt | (abrupt & take(moved, number) & (self.guard.order > 0))
            return left & (np.arange(len(left)) != number), turns + 1, Objection(code, abrupt)

        def undecided(state: tuple[Array, Array, Objection]) -> Array:
            return jnp.any(state[0]) & (state[1] < _MOST_EXAMINED) & (state[2].code == 0)

        return lax.while_loop(undecided, examine, (suspects, none.code, none))[2]

    def _all_gauges(self, point: Array, p: Array | None = None) -> Array:
        return jnp.concatenate([self.guard._gauges(kind, point, p) for kind in ("poles", "layers", "dips")])

    def _direction(self, point: Array) -> tuple[Array, Array]:
        """Return an irregular change of the point's state, and of p."""
        p, sizes = self.guard.p, jnp.abs(point[1:]) + self.guard.tolerances.typical()
        return jnp.append(0.0, sizes * irregular(len(sizes), 4)), scales(p) * irregular(len(p), 5)

    def _above_noise(self, suspects: Array, is_pole: np.ndarray) -> tuple[Array, Array]:
        """Return the suspects that are not mere noise of states at rest, and the gauges that x or p moves."""
        guard, end, chord = self.guard, self.end, self.end - self.start
        width = band(lambda x: self._all_gauges(jnp.append(end[0], x)), end[1:], guard.tolerances)
        flow = jnp.sign(chord[0]) * jnp.append(
            1.0, self.model.mass * self.model.rhs(end[0], end[1:], guard.p)
        )
        dx, dp = self._direction(end)
        values, (slope, rate, shift) = jax.vmap(
            lambda dx, dp: jax.jvp(self._all_gauges, (end, guard.p), (dx, dp)), out_axes=(None, 0)
        )(jnp.stack([chord, flow, dx]), jnp.stack([0 * dp, 0 * dp, dp]))
        change = jnp.maximum(jnp.abs(slope), jnp.abs(values - self._all_gauges(self.start)))
        speed = jnp.maximum(change / jnp.abs(chord[0]), jnp.where(is_pole, jnp.sign(values) * rate, 0.0))
        return suspects & ((speed * guard.span >= 1e3 * width) | (is_pole & (change > width))), shift != 0

    def _locate(self, number: Array) -> tuple[Array, Array]:
        """Return the last point before a gauge's zero, or a dip's bottom, and the gauge's value there."""
        guard, chord = self.guard, self.end - self.start
        is_dip = number >= guard._count("poles", chord) + guard._count("layers", chord)

        def bisect(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            before, beyond, height = state
            middle = jnp.where(turn == 0, before, (before + beyond) / 2)
            value, slope = take(jax.jvp(self._all_gauges, (middle,), (chord,)), number)
            value = jnp.where(is_dip, slope, value)
            same = (turn == 0) | (jnp.sign(value) == jnp.sign(height))
            return select(same, (middle, beyond, value), (before, middle, height))

        before, _, height = lax.fori_loop(0, _BISECTIONS, bisect, (self.start, self.end, jnp.zeros(())))
        return before, height

    def _probe(self, number: Array, is_pole: Any) -> tuple[Array, Array]:
        """Return whether the model blows up at a gauge's zero, and whether it changes abruptly there.

        A divisor's zero may be removable, as in sin(x) / x, or lie in a branch that is not taken. The
        rounding of such a quotient is large at the zero itself, so the model is read 1e4 roundings before it,
        and compared with its values 1e8 roundings before it and at the ends of a longer chord.
        """
        chord, (centre, height) = self.end - self.start, self._locate(number)
        first, last = take(jax.vmap(self._all_gauges, out_axes=1)(jnp.stack([self.start, self.end])), number)
        rounding = jnp.where(is_pole, jnp.abs(height / (last - first)), 0.0)
        place = jnp.nan_to_num((centre[0] - self.start[0]) / chord[0], nan=0.5)
        offsets = jnp.append(np.array([-1e4, -1e8]) * rounding, jnp.clip(_NEAR, -place, 1 - place))
        points = jnp.vstack([self.start, self.end, centre + offsets[:, None] * chord])
        span = jnp.asarray(self.model.span(self.guard.p))
        found = lax.map(self._rates, points.at[:, 0].set(jnp.clip(points[:, 0], span.min(), span.max())))
        ends, (closest, farther), near = found[:2], found[2:4], found[4:]
        elsewhere = jnp.fmax(
            jnp.abs(farther), jnp.where(rounding < 1e-8, jnp.max(jnp.abs(ends), axis=0), 0.0)
        )
        rows = self.model.n + self.model.quadratures
        blows_up = is_pole & jnp.any((jnp.abs(closest) > 1e3 * elsewhere)[:rows])
        middle = jnp.where(is_pole | ~jnp.isfinite(closest), near[1], closest)
        narrow, wide = (jnp.ptp(jnp.vstack([middle, points]), axis=0) for points in (near[1:3], near))
        return blows_up, jnp.any((narrow > 0.6 * wide) & (narrow > 1e-9 * jnp.abs(middle)))

    def _rates(self, point: Array) -> Array:
        """Return what must be continuous: the rates, for order 2 their slopes, and the margins."""
        p, switches = self.guard.p, self.model.switches

        def rates(point: Array, p: Array) -> Array:
            return jnp.concatenate(self.model.rates(point[0], jnp.ones(()), point[1:], p))

        if self.guard.order < 2:
            found = [rates(point, p)]
        else:
            found = [*jax.jvp(rates, (point, p), self._direction(self.end))]
        if switches is not None:
            found.append(switches.margins(point[0], point[1:], p, modes=self.modes))
        return jnp.concatenate(found)
