"""Watches how the errors of a forward pass grow, for the accuracy check.

A pass with no sensitivities carries a perturbation, which follows the variational equation by a cheap formula
and is topped up at each step as local errors would. While it only shrinks, it is advanced every few steps.

Every pass watches the states that have sunk to near `atol`, where they are not resolved. That is harmless unless
the model makes them grow again. If it does, they grow from noise, or an implicit integrator takes steps so long
that it damps their growth. Either way a second solve may go wrong alike, so this is a doubt of its own.
"""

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
_LONGEST_PAUSE = 8
_LOCAL_ERROR = 0.05
"""What each step adds to the perturbation, in units of the tolerance."""
_CHECKS = 4
"""How often in a span the sunken states are tested for a growth that the integrator damps."""
_DAMPED = 20.0
"""Such a growth counts if its rate is above this, over the length of the span."""


class Growth(NamedTuple):
    """What has been seen so far."""

    perturbation: Array
    """In units of rtol. It is empty in a pass that has sensitivities."""
    amplification: Array
    """The largest relative error of a state so far, in units of rtol."""
    seeds: Array
    """The states that have begun to grow from near atol."""
    has_regrown: Array
    """Whether one of them has grown far above it, or would have if the integrator had not damped it."""
    pause: Array
    next_step: Array
    next_time: Array

    @classmethod
    def blank(cls, n: int, perturbed: bool) -> "Growth":
        """Return the record of `n` states before the first step."""
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        return cls(jnp.zeros(n * perturbed), zero, jnp.zeros(n, bool), none > 0, none + 1, none, zero)


def sunken(x: Array, peak: Array, tolerances: Tolerances) -> Array:
    """Return which states have been far above atol, and are now near it or below."""
    return (jnp.abs(x) < _NEAR * tolerances.atol) & (peak > _FAR * tolerances.atol)


@dataclass(frozen=True)
class GrowthWatch:
    """The watch over one step of size `h`, from the state `before` to the cursor."""

    stepper: Stepper
    part: Segment
    before: Array
    cursor: Cursor
    built: Built | None
    h: Array

    def advance(self, growth: Growth, accepted: Array, elapsed: Array) -> Growth:
        """Return the record after the step, a time `elapsed` into the span."""
        stepper, steps = self.stepper, self.cursor.work[0]
        is_time = elapsed >= jnp.maximum(growth.next_time, (1 - 1e-9) * stepper.span / _CHECKS)

        def look(growth: Growth) -> Growth:
            growth = (
                self._perturb(growth)
                if len(growth.perturbation)
                else growth._replace(pause=_LONGEST_PAUSE + 0 * steps)
            )
            sunk = sunken(self._x, self._peak, stepper.tolerances) & (stepper.model.mass > 0)
            growth = when(jnp.any(sunk), lambda growth: self._test(growth, sunk, is_time), growth)
            grown = jnp.any(growth.seeds & (jnp.abs(self._x) > _FAR * stepper.tolerances.atol))
            growth = growth._replace(has_regrown=growth.has_regrown | grown)
            checks = jnp.floor(elapsed / stepper.span * _CHECKS + 1e-6) + 1 - 1e-6
            return growth._replace(next_step=steps + growth.pause, next_time=checks * stepper.span / _CHECKS)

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

    def _perturb(self, growth: Growth) -> Growth:
        x, typical, d = self._x, self.stepper.tolerances.typical(), growth.perturbation
        weights = self.stepper.model.mass / (self._peak + typical)
        times_jacobian = self._jacobian(self.cursor.t - self.h / 2, (self.before + x) / 2)
        new = (
            self._explicit(times_jacobian, d, weights)
            if self.built is None
            else self._implicit(times_jacobian, d)
        )
        new = jnp.where(jnp.isnan(new), 0.0, jnp.clip(new, -1e100, 1e100))
        old_size, size = (jnp.max(jnp.abs(a) * weights) for a in (d, new))
        added = jnp.where(self._peak > 0, _LOCAL_ERROR * (jnp.abs(x) + typical) * irregular(len(x), 6), 0.0)
        is_tame = (size <= 1.001 * old_size) & (size < 10)
        return growth._replace(
            perturbation=new + added,
            amplification=jnp.maximum(growth.amplification, size),
            pause=jnp.where(is_tame, jnp.minimum(2 * growth.pause, _LONGEST_PAUSE), 1),
        )

    def _explicit(self, times_jacobian: Callable[[Array], Array], d: Array, weights: Array) -> Array:
        """Advance by a Taylor polynomial, over less than the step where that would be unstable."""
        term = times_jacobian(d)
        reach = 1.5 * jnp.max(jnp.abs(d) * weights) / (jnp.max(jnp.abs(term) * weights) + 1e-300)
        h = jnp.minimum(self.h, reach)
        total = d + (term := h * term)
        for k in range(2, 3 if self.stepper.integrator.order <= 5 else 5):
            total += (term := h / k * times_jacobian(term))
        return total

    def _implicit(self, times_jacobian: Callable[[Array], Array], d: Array) -> Array:
        """Advance by an L-stable linearly implicit formula, with the matrix that Newton's method has."""
        assert self.built is not None and self.cursor.corrector is not None
        matrix, built = self.stepper.matrix, self.built
        theta = jnp.minimum(self.cursor.corrector.anchor.c * matrix.shift / self.h, 1.0)
        first = matrix.solve_real(built, self.h * times_jacobian(d)[None])
        second = matrix.solve_real(built, self.stepper.model.mass * first)
        return d + (theta * first + (1 - theta) * second)[0]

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
            has_regrown=growth.has_regrown | (is_damped & jnp.any(growing)),
        )

    def _damped_mode(self, sunk: Array) -> Array:
        """Where states feed each other, (s - J)^-1 keeps a vector positive unless J has an eigenvalue above s."""
        model, solver, p = self.stepper.model.held(self.part.modes), self.stepper.solver, self.stepper.p
        assert solver is not None
        t, rate = on_clock(model, self.part, self.cursor.t, p)
        field, scale = model.field(p), model.row_rates(rate) * self.stepper.span / _DAMPED
        factors = solver.factor(field, solver.jacobian(field, t, self._x), jnp.asarray(model.mass), scale)
        return sunk * jnp.maximum(-solver.solve(field, factors, (sunk * self._peak)[None])[0], 0.0)
