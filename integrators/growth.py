"""Watches how the errors of a forward pass grow, for the accuracy check.

A pass with no sensitivities carries a perturbation, which follows the variational equation by a Taylor
polynomial and is topped up as local errors would. Since one digit of it is enough, it is advanced only every
few steps.

Every pass watches the states that have sunk to near `atol`, where they are not resolved. That is harmless
unless the model makes them grow again. If it does, they grow from noise, or an implicit integrator takes
steps so long that it damps their growth. Either way a second solve may go wrong alike, so this is a doubt of
its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from odesens.core.arrays import irregular, when
from odesens.core.timeline import Segment
from odesens.integrators.cursor import Cursor
from odesens.integrators.newton_matrix import Built
from odesens.integrators.stepper import Stepper
from odesens.integrators.system import Tolerances, dynamics, on_clock

_NEAR, _FAR = 1e3, 1e5
"""In units of atol."""
_LONGEST_PAUSE, _WHILE_SUNKEN = 24, 8
"""In steps, between two looks."""
_LOCAL_ERROR = 0.1
"""What each advance adds to the perturbation, in units of the tolerance."""
_CHECKS = 4
"""How often in a span the sunken states are tested for a growth that the integrator damps."""
_DAMPED = 20.0
"""Such a growth counts if its rate is above this, over the length of the span."""


class Growth(NamedTuple):
    """What has been seen so far."""

    perturbation: Array
    """In units of rtol. It is empty in a pass that has sensitivities."""
    state: Array
    elapsed: Array
    """The state and the time at which the perturbation holds."""
    amplification: Array
    """The largest relative error of a state so far, in units of rtol."""
    seeds: Array
    """The states that have begun to grow from near atol."""
    has_regrown: Array
    """Whether one of them has grown far above it, or would have if the integrator had not damped it."""
    next_step: Array
    next_time: Array

    @classmethod
    def blank(cls, x: Array, perturbed: bool) -> "Growth":
        """Return the record at the first state."""
        zero, none, state = jnp.zeros(()), jnp.zeros((), int), x[: len(x) * perturbed]
        return cls(jnp.zeros_like(state), state, zero, zero, jnp.zeros(len(x), bool), none > 0, none, zero)


def sunken(x: Array, peak: Array, tolerances: Tolerances) -> Array:
    """Return which states have fallen a hundredfold from well above atol, to near it or below."""
    return (jnp.abs(x) < _NEAR * tolerances.atol) & (peak > 100 * jnp.maximum(jnp.abs(x), tolerances.atol))


@dataclass(frozen=True)
class GrowthWatch:
    """The watch over one step of size `h`, which ends at the cursor."""

    stepper: Stepper
    part: Segment
    cursor: Cursor
    built: Built | None
    h: Array

    def advance(self, growth: Growth, accepted: Array, elapsed: Array) -> Growth:
        """Return the record after the step, a time `elapsed` into the span."""
        stepper, steps = self.stepper, self.cursor.work[0]
        is_time = elapsed >= jnp.maximum(growth.next_time, (1 - 1e-9) * stepper.span / _CHECKS)

        def look(growth: Growth) -> Growth:
            growth = growth._replace(next_step=steps + _LONGEST_PAUSE)
            if len(growth.perturbation):
                growth = self._perturb(growth, elapsed)
            sunk = sunken(self._x, self._peak, stepper.tolerances) & (stepper.model.mass > 0)
            growth = when(jnp.any(sunk), lambda growth: self._test(growth, sunk, is_time), growth)
            grown = jnp.any(growth.seeds & (jnp.abs(self._x) > _FAR * stepper.tolerances.atol))
            growth = growth._replace(has_regrown=growth.has_regrown | grown)
            checks = jnp.floor(elapsed / stepper.span * _CHECKS + 1e-6) + 1 - 1e-6
            return growth._replace(next_time=checks * stepper.span / _CHECKS)

        return when(
            accepted & (stepper.tolerances.is_checked > 0) & ((steps >= growth.next_step) | is_time),
            look,
            growth,
        )

    @property
    def _x(self) -> Array:
        return self.cursor.y[0, : self.stepper.model.n]

    @property
    def _peak(self) -> Array:
        return jnp.maximum(self.cursor.peak[0, : self.stepper.model.n], jnp.abs(self._x))

    def _jacobian(self, tau: Array, x: Array) -> Callable[[Array], Array]:
        """Return the product with the model's Jacobian, on the integrator's clock."""
        rates = dynamics(self.stepper.model, self.part, tau)
        return lambda v: jax.jvp(lambda x: rates(x, self.stepper.p)[0], (x,), (v,))[1]

    def _perturb(self, growth: Growth, elapsed: Array) -> Growth:
        """Advance the perturbation to this time, or as far toward it as its polynomial is accurate."""
        stepper, x, d, h = self.stepper, self._x, growth.perturbation, self.h
        typical, length = stepper.tolerances.typical(), elapsed - growth.elapsed
        weights = stepper.model.mass / (self._peak + typical)
        times_jacobian = self._jacobian(
            self.cursor.t - jnp.minimum(length, self.cursor.elapsed) / 2, (growth.state + x) / 2
        )
        terms = [d]
        for _ in range(2 if stepper.integrator.order <= 5 or self.built is not None else 4):
            product = times_jacobian(terms[-1])
            terms.append(
                product if self.built is None else stepper.matrix.solve_real(self.built, product[None])[0]
            )
        first, _, second = (jnp.max(jnp.abs(term) * weights) + 1e-200 for term in terms[:3])
        accurate = jnp.sqrt(first / second) * (0.3 if len(terms) == 3 else 0.6)
        least = h if self.built is not None else jnp.minimum(h, 3 * accurate)
        reach = jnp.minimum(length, jnp.maximum(2.5 * accurate, least))
        new = sum(reach**k / math.factorial(k) * term for k, term in enumerate(terms))
        if self.cursor.corrector is not None:
            # The powers are those of (M - g J)^-1 J. This corrects for g, and makes a single step L-stable.
            g = jnp.minimum(self.cursor.corrector.anchor.c * stepper.matrix.shift, h)
            new += (g * (2 * h - g - reach) - h**2 / 2) * terms[2]
        new = jnp.where(jnp.isnan(new), 0.0, jnp.clip(new, -1e100, 1e100))
        size = jnp.max(jnp.abs(new) * weights)
        added = jnp.where(self._peak > 0, _LOCAL_ERROR * (jnp.abs(x) + typical) * irregular(len(x), 6), 0.0)
        # On a stiff model a small perturbation may lag behind, for it catches up in any unstable stretch.
        is_still = (size < 1.02 * first) & (self.built is not None)
        is_stiff = accurate < 3 * h
        lags = (is_still & (size < jnp.where(is_stiff, 30, 3))) | ((accurate < h) & (size < 3))
        pause = jnp.where(lags, _LONGEST_PAUSE, jnp.clip(accurate / h, 1, _LONGEST_PAUSE)).astype(int)
        return growth._replace(
            perturbation=new + added,
            state=x,
            elapsed=elapsed,
            amplification=jnp.maximum(growth.amplification, size),
            next_step=self.cursor.work[0] + pause,
        )

    def _test(self, growth: Growth, sunk: Array, is_time: Array) -> Growth:
        """Look for sunken states that make each other grow: a v >= 0 with J v > 0 wherever v is positive."""
        stepper, x = self.stepper, self._x
        damped = jnp.zeros_like(x)
        if stepper.solver is not None and stepper.solver.direct and stepper.integrator.implicit:
            damped = when(is_time, lambda _: self._damped_mode(sunk), damped)
        is_damped, times_jacobian = jnp.any(damped > 0), self._jacobian(self.cursor.t, x)
        least = jnp.where(is_damped, _DAMPED / 2, 1.0) / stepper.span

        def prune(state: tuple[Array, Array]) -> tuple[Array, Array]:
            grows = times_jacobian(state[0]) > least * state[0]
            kept = jnp.where(grows, state[0], 0.0)
            return kept, jnp.any(kept != state[0]) & jnp.any(kept > 0)

        first = jnp.where(is_damped, damped, sunk * jnp.abs(x))
        growing = lax.while_loop(lambda state: state[1], prune, (first, jnp.any(first > 0)))[0] > 0
        error = jnp.max(jnp.where(growing, stepper.tolerances.typical() / (jnp.abs(x) + 1e-100), 0.0))
        return growth._replace(
            amplification=jnp.maximum(growth.amplification, error),
            seeds=growth.seeds | growing,
            next_step=jnp.minimum(growth.next_step, self.cursor.work[0] + _WHILE_SUNKEN),
            has_regrown=growth.has_regrown | (is_damped & jnp.any(growing)),
        )

    def _damped_mode(self, sunk: Array) -> Array:
        """Return the negative part of (s - J)^-1 v for a positive v.

        Where states feed each other, there is one only if J has an eigenvalue above s.
        """
        model, solver, p = self.stepper.model.held(self.part.modes), self.stepper.solver, self.stepper.p
        assert solver is not None
        t, rate = on_clock(model, self.part, self.cursor.t, p)
        field, scale = model.field(p), model.row_rates(rate) * self.stepper.span / _DAMPED
        factors = solver.factor(field, solver.jacobian(field, t, self._x), jnp.asarray(model.mass), scale)
        return sunk * jnp.maximum(-solver.solve(field, factors, (sunk * self._peak)[None])[0], 0.0)
