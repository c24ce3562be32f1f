"""Solves again, where that is asked for or called for: to estimate the error, to meet an accuracy, and to see
whether a derivative exists at a root of zero. The solves are turns of one loop, which is compiled once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from odesens.core.arrays import is_traced, select, zeros
from odesens.core.status import Code, Doubt, Signs, Status, failing
from odesens.integrators.system import Tolerances

_TIGHTER = 0.1
_TIGHTEST = 1e-14
_MOST_LEVELS = 12


def tolerated(rtol: Any) -> Any:
    """The estimated error above which a result comes with a warning."""
    return jnp.clip(1e4 * rtol, 1e-4, 0.3) if is_traced(rtol) else min(max(1e4 * float(rtol), 1e-4), 0.3)


def next_bar(suspicion: float, error: float, rtol: float) -> float:
    """The suspicion at which to estimate the error again, after a call that had this one and this error."""
    spare = tolerated(rtol) / (10 * error)
    return 0.0 if spare < 1 else max(suspicion * min(spare, 30.0), min(spare / 10, 1.0))


class Found(NamedTuple):
    """One solve. `measured` is what was asked for, with each parameter scaled by its size."""

    numbers: Any
    measured: Array
    value: Array
    status: Status
    work: Array


class _Stage(IntEnum):
    FIRST = 0
    STAND_IN = 1
    TIGHTER = 2
    DONE = 3


class _State(NamedTuple):
    stage: Array
    kept: Found
    scales: Array
    """On rtol and on atol, in the solve that is kept."""
    level: Array
    bold: Array
    """Whether to tighten atol far, to below the smallest state."""
    difference: Array
    error: Array
    size: Array
    """What the error is relative to."""


@dataclass(frozen=True)
class Check:
    """What is asked of a call.

    Attributes:
        request: The accuracy to meet, if positive. Otherwise, minus the suspicion from which on the error is
            estimated; infinity means never.
        order: Of the derivative.
        blind: Whether the solve cannot see its own error, as with fixed steps or differences.
    """

    tolerances: Tolerances
    request: Array
    estimate: bool
    order: int
    fixed_steps: bool
    blind: bool

    def run(self, solve: Callable[[Tolerances, Array], Found]) -> tuple[Found, Array]:
        """The result, with any doubt in its status, and its error. `solve` also takes the roots' stand-in."""
        traced, zero = jax.jit(solve), jnp.zeros(())

        def turn(state: _State) -> _State:
            factors, tolerances = self._tolerances(state)
            found = traced(tolerances, (state.stage == _Stage.STAND_IN.value).astype(float))
            first = state._replace(kept=found, stage=self._after(found, stand_in=True))
            later = select(
                state.stage == _Stage.STAND_IN.value,
                self._existence(state, found),
                self._tighter(state, found, factors),
            )
            return select(state.stage == _Stage.FIRST.value, first, later)

        none, blank = jnp.zeros((), int), zeros(traced.eval_shape(self._tolerances_like(), zero))
        start = _State(none, blank, jnp.ones(2), none, none == 0, zero, zero, zero)
        end = lax.while_loop(lambda state: state.stage != _Stage.DONE.value, turn, start)
        return end.kept._replace(status=self._verdict(end)), end.error

    def _tolerances_like(self) -> Tolerances:
        return Tolerances(*(jnp.asarray(a, float) for a in self.tolerances))

    def suspicion(self, found: Found) -> Array:
        """A rough guess of the error from the solve's signs, on a scale where 1 calls for a second solve.

        Local errors grow as the sensitivities do, and count for more in a result that is a small difference
        of large terms. `atol` spoils states and results that come near it.
        """
        signs, rtol = found.status.signs, self.tolerances.rtol
        size = jnp.max(jnp.abs(found.measured))
        growth = signs.amplification ** max(self.order, 1) * (1 if self.order == 2 else 10)
        against = (rtol * jnp.abs(found.value) + signs.result_atol) / jnp.where(size > 0, size, jnp.inf)
        guess = jnp.maximum(jnp.maximum(rtol * growth, against), jnp.minimum(signs.smallness, 1.0))
        return jnp.maximum(10 * guess / tolerated(rtol), 2.0 * self.blind)

    def _after(self, kept: Found, stand_in: bool) -> Array:
        """The stage that follows the first solve, or the one with a stand-in."""
        suspect = (self.suspicion(kept) >= -self.request) | kept.status.has(Doubt.REGROWTH)
        suspect &= self.tolerances.rtol >= 10 * _TIGHTEST
        stage = failing(self.estimate | (self.request > 0) | suspect, _Stage.TIGHTER, _Stage.DONE)
        if stand_in and self.order:
            stage = failing(kept.status.signs.at_a_root > 0, _Stage.STAND_IN, stage)
        return failing(kept.status.ok, stage, _Stage.DONE)

    def _tolerances(self, state: _State) -> tuple[Array, Tolerances]:
        """For the next solve, with their factors on the kept one's. Fixed steps are halved instead."""
        given = self._tolerances_like()
        signs = state.kept.status.signs
        tighter = state.stage == _Stage.TIGHTER.value
        on_rtol = jnp.where(given.rtol >= 10 * _TIGHTEST, _TIGHTER, 1 / _TIGHTER)
        far = jnp.minimum(
            1e-6 / signs.smallness, jnp.where((self.request > 0) & (signs.faded > 1e-4), 1e-3, 1.0)
        )
        far = jnp.where(state.kept.status.has(Doubt.REGROWTH), jnp.minimum(far, 1e-8), far)
        on_atol = jnp.where(state.bold & (on_rtol < 1), jnp.minimum(far, on_rtol), on_rtol)
        factors = jnp.where(tighter & (not self.fixed_steps), jnp.stack([on_rtol, on_atol]), 1.0)
        scales = state.scales * factors
        # Rounding noise in a state that should be zero cannot be resolved, so a bold attempt is cut short.
        steps = jnp.max(state.kept.work[:, 0] + state.kept.work[:, 1])
        most = jnp.where(factors[1] < factors[0], 8.0 * steps + 2000, given.max_steps * (3 + 3 * state.level))
        return factors, given._replace(
            rtol=scales[0] * given.rtol,
            atol=scales[1] * given.atol,
            max_steps=jnp.where(tighter, most, given.max_steps),
            refinement=jnp.where(tighter, 2 * (2.0 if self.fixed_steps else 1.5) ** state.level, 1.0),
        )

    def _existence(self, state: _State, found: Found) -> _State:
        kept, rtol = state.kept, self.tolerances.rtol
        size = jnp.max(jnp.abs(kept.measured)) + jnp.abs(kept.value)
        differs = (
            jnp.max(jnp.abs(found.measured - kept.measured))
            > jnp.maximum(1e3 * rtol, 1e-7) * size + 1e3 * kept.status.signs.result_atol
        )
        status = kept.status.require(~(found.status.ok & differs), Code.NO_DERIVATIVE)
        kept = kept._replace(status=status.noting(doubts=failing(~found.status.ok, Doubt.UNCHECKED)))
        return state._replace(kept=kept, stage=self._after(kept, stand_in=False))

    def _tighter(self, state: _State, found: Found, factors: Array) -> _State:
        kept, ok, meets = state.kept, found.status.ok, self.request > 0
        difference, size = self._difference(kept, found)
        difference /= jnp.maximum(factors[0] - 1, 0.87)
        counted = kept.work + jnp.where(self.estimate | meets, found.work, 0)

        # An accuracy is met by the tighter of two solves that agree. Two may agree by chance, but hardly
        # when the two before them were far apart.
        error = jnp.where(meets, jnp.maximum(2 * difference, state.difference / 50), difference)
        resolved = ok & ~found.status.has(Doubt.REGROWTH)
        error = jnp.where(meets & ~resolved, jnp.maximum(error, 1.0), error)
        error = jnp.where(ok & jnp.isfinite(error), error, jnp.inf)
        scales = state.scales * factors
        room = (
            (scales[0] * self.tolerances.rtol >= 9 * _TIGHTEST)
            & (factors[0] <= 1)
            & (state.level < _MOST_LEVELS)
        )
        again = ~ok & (factors[1] < factors[0])
        goes_on = again | (meets & ok & ~(error < self.request) & room)
        better = meets & ok & (factors[0] <= 1)
        status = select(~ok & ~again & self.estimate & ~meets, found.status, kept.status)
        status = select(resolved, status.without(Doubt.REGROWTH), status)
        return _State(
            failing(goes_on, _Stage.TIGHTER, _Stage.DONE),
            select(better, found, kept._replace(status=status))._replace(work=counted),
            jnp.where(better, scales, state.scales),
            state.level + better,
            state.bold & ok,
            jnp.where(ok, difference, state.difference),
            jnp.where(state.level > 0, jnp.minimum(error, state.error), jnp.maximum(error, 1e-300)),
            jnp.where(ok, size, state.size),
        )

    def _difference(self, kept: Found, found: Found) -> tuple[Array, Array]:
        """Return the relative difference of two solves, and the size to which it is relative.

        That is the second result's own size. But a result that is all noise in both solves, and tiny beside
        what a change of the states by their own sizes would make of it, is a zero. Its error is relative to
        that.
        """
        apart, size = jnp.max(jnp.abs(found.measured - kept.measured)), jnp.max(jnp.abs(found.measured))
        scale = found.status.signs.result_scale
        scale = jnp.where(scale > 0, scale, jnp.abs(found.value))
        is_noise = (size <= 2 * apart) & (apart < tolerated(self.tolerances.rtol) / 100 * scale)
        size = jnp.where((size == 0) | is_noise, scale, size)
        return jnp.where(apart > 0, apart / size, apart), size

    def _verdict(self, end: _State) -> Status:
        """Return the status, with the suspicion, and with the error if that was estimated."""
        status, meets, checks = end.kept.status, self.request > 0, jnp.isfinite(self.request)
        status = status.require(~meets | (end.error < self.request), Code.ACCURACY_NOT_REACHED)
        doubt = failing(end.error > tolerated(self.tolerances.rtol), Doubt.INACCURATE)
        doubt = failing(checks & ~meets, failing(jnp.isinf(end.error), Doubt.UNCHECKED, doubt))
        return status.noting(
            Signs(suspicion=self.suspicion(end.kept), error_scale=end.size), doubt, end.error
        )
