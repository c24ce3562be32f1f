"""The map from the state before a start to the state after it: an event's jump, and consistent values.

The mesh holds an event at a fixed time, while a change of p moves it by some delta. So the map follows the
flow for delta, until the condition is zero, applies the jump, and follows the new flow back by delta. It is
exact to second order in delta. Differentiating it gives the jump conditions of the sensitivities and of the
adjoints (Ozyurt & Barton 2005, appendix C, with dh/dt + h_x f as the divisor), and their tangents.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, irregular, take
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model
from odesens.core.results import count
from odesens.core.status import Code, failing, first_failure
from odesens.core.timeline import Segment
from odesens.integrators.events import uncertainty
from odesens.integrators.roots import Equations, Linearised, algebraic_equations
from odesens.integrators.system import Tolerances, dynamics, on_clock


class _Approach(NamedTuple):
    """The condition as the flow meets it."""

    speed: Array
    shortfall: Array
    """The time from the located point to the zero; it is of the order of rounding."""
    advance: Array
    """The time from the located point to one that is clearly past the zero."""
    grazing: Array


@dataclass(frozen=True)
class _Flow:
    """The model near one point, on the manifold of a DAE's constraints."""

    model: Model
    part: Segment
    equations: Equations | None
    at: Linearised | None

    def time(self, tau: Array, p: Array) -> Array:
        return on_clock(self.model, self.part, tau, p)[0]

    def settle(self, tau: Array, y: Array, p: Array) -> Array:
        if self.equations is None or self.at is None:
            return y
        n = self.model.n
        return jnp.concatenate([self.equations.project(self.at, self.time(tau, p), y[:n], p), y[n:]])

    def slope(self, tau: Array, y: Array, p: Array) -> Array:
        rates, quadratures = dynamics(self.model, self.part, tau)(y[: self.model.n], p)
        return jnp.concatenate([self.model.mass * rates, quadratures])

    def mean_slope(self, tau: Array, y: Array, p: Array, delta: Array) -> Array:
        """The midpoint rule's slope, over a time delta."""
        middle = tau + delta / 2
        return self.slope(middle, self.settle(middle, y + delta / 2 * self.slope(tau, y, p), p), p)

    def conditions(self, tau: Array, y: Array, p: Array) -> Array:
        return self.model.conditions(self.time(tau, p), self.settle(tau, y, p)[: self.model.n], p)

    def conditions_after(self, tau: Array, y: Array, p: Array, delta: Array) -> tuple[Array, Array]:
        """The conditions after a time delta, and their rates."""

        def values(delta: Array) -> Array:
            return self.conditions(tau + delta, y + delta * self.mean_slope(tau, y, p, delta), p)

        return jax.jvp(values, (delta,), (jnp.ones(()),))


class Jump:
    """The map at time `tau` near the state x, for `event`, or for none if that is -1.

    Attributes:
        advance: How far the map moves the clock, which is by a few roundings.
        stops: Whether the event is terminal.
        grazing: Whether the condition crosses zero too flatly for its time to be known.
        code: The failure, if the algebraic equations have no regular root.
    """

    def __init__(
        self,
        model: Model,
        solver: LinearSolver | None,
        tolerances: Tolerances,
        part: Segment,
        tau: Array,
        event: Array,
        x: Array,
        p: Array,
        frozen: bool = False,
    ) -> None:
        self.model, self.tau, self.event, self.p = model, tau, event, p
        self.equations = algebraic_equations(model, solver) if solver and model.is_dae else None
        self.before = self.after = _Flow(model, part, self.equations, None)
        self.advance, self.stops, self.grazing = jnp.zeros(()), jnp.zeros((), bool), jnp.zeros((), bool)
        self.code, self.work = jnp.zeros((), int), count()
        y = jnp.pad(x, (0, model.quadratures))
        if model.events:
            if self.equations:
                self.before = _Flow(
                    model, part, self.equations, self.equations.linearise(self.before.time(tau, p), x, p)
                )
            self.approach = self._approach(y, tolerances, frozen)
            self.advance = jnp.where(event >= 0, self.approach.advance, 0.0)
            self.grazing = (event >= 0) & self.approach.grazing
            self.stops = (event >= 0) & take(np.array([e.terminal for e in model.events]), event)
        if self.equations:
            t = self.before.time(tau + self.advance, p)
            guess = jnp.where(event >= 0, model.jump(event, t, x, p), x) if model.events else x
            root = self.equations.newton(t, guess, p)
            self.after = _Flow(model, part, self.equations, root.point)
            self.work = count(
                rhs=2 * root.iterations, jacobians=root.iterations, factorisations=root.iterations
            )
            self.code = first_failure(
                failing(root.singular, Code.SINGULAR_DAE),
                failing(~root.converged, Code.INCONSISTENT),
                failing(_violates(model, t, root.point.x, p, tolerances), Code.CONSTRAINT_VIOLATED),
            )

    def __call__(self, y: Array, p: Array) -> Array:
        """The map itself, on states and quadratures. JAX can differentiate it twice."""
        if not self.model.events:
            return self._consistent(self.tau, y, p)
        kinds = sorted({event.terminal for event in self.model.events})
        branches = [lambda y, p: self._consistent(self.tau, y, p)]
        branches += [self._stop if terminal else self._cross for terminal in kinds]
        index = jnp.where(self.event < 0, 0, jnp.where(self.stops, len(kinds), 1))
        after: Array = lax.switch(index, branches, y, p)
        return after

    def signs(self, y: Array, old: Array) -> Array:
        """The side of zero on which each condition goes on from the new state y.

        One that is at zero goes by its rate if it has just fired or has had no side yet. Otherwise it keeps
        its side, so that an event at the same instant still fires.
        """
        tau = self.tau + self.advance
        values, rates = self.after.conditions_after(tau, y, self.p, jnp.zeros(()))
        at_zero = jnp.abs(values) <= 1e3 * jnp.abs(rates) * (jnp.abs(self.advance) + 8 * EPS * jnp.abs(tau))
        leaves = (np.arange(len(old)) == self.event) | (old == 0)
        return jnp.where(at_zero, jnp.where(leaves, jnp.sign(rates), old), jnp.sign(values))

    def _approach(self, y: Array, tolerances: Tolerances, frozen: bool) -> _Approach:
        flow, tau, p = self.before, self.tau, self.p
        (value, speed), (_, bend) = take(
            jax.jvp(lambda d: flow.conditions_after(tau, y, p, d), (jnp.zeros(()),), (jnp.ones(()),)),
            self.event,
        )
        rounding, error = take(
            uncertainty(self.model, flow.time(tau, p), y[: self.model.n], p, tolerances), self.event
        )
        shortfall = jnp.zeros(()) if frozen else -value / speed
        advance = shortfall + rounding / jnp.abs(speed) + 16 * EPS * (jnp.abs(tau) + jnp.abs(shortfall))
        return _Approach(speed, shortfall, advance, ~(speed**2 > 2 * jnp.abs(bend) * error))

    def _consistent(self, tau: Array, y: Array, p: Array) -> Array:
        if self.after.at is None:
            return y
        n = self.model.n
        guess = jnp.where(self.model.mass > 0, y[:n], self.after.at.x)
        return self.after.settle(tau, jnp.concatenate([guess, y[n:]]), p)

    def _jump(self, y: Array, p: Array) -> tuple[Array, Array]:
        """The event's shift in time, by two chord iterations, and the state just after the jump."""
        flow, tau, n = self.before, self.tau, self.model.n
        speed, shortfall, advance, _ = self.approach
        y = flow.settle(tau, y, p)

        def correction(delta: Array, y: Array) -> Array:
            values = self.model.conditions(flow.time(tau + delta, p), y[:n], p)
            return -take(values, self.event) / speed - shortfall

        delta = correction(jnp.zeros(()), y)
        slope = flow.mean_slope(tau, y, p, delta)
        delta += correction(delta, flow.settle(tau + delta, y + delta * slope, p))
        tau += advance + delta
        y = flow.settle(tau, y + delta * slope + advance * lax.stop_gradient(slope), p)
        x = self.model.jump(self.event, flow.time(tau, p), y[:n], p)
        return delta, self._consistent(tau, jnp.concatenate([x, y[n:]]), p)

    def _cross(self, y: Array, p: Array) -> Array:
        delta, y = self._jump(y, p)
        tau = self.tau + self.advance
        return self.after.settle(tau, y - delta * self.after.mean_slope(tau + delta, y, p, -delta), p)

    def _stop(self, y: Array, p: Array) -> Array:
        """The last quadrature takes the time of the event, where the objective finds it."""
        delta, y = self._jump(y, p)
        return jnp.append(y[:-1], self.before.time(self.tau + self.approach.shortfall + delta, p))


def constraint_scale(model: Model, t: Array, x: Array, p: Array, change: Array) -> Array:
    """How far a change of this magnitude in x moves each constraint of index 2."""
    constraints = model.constraints
    assert constraints is not None
    changes = change[None] * (irregular(2 * model.n).reshape(2, -1) - np.array([[0.0], [0.75]]))
    moved = jax.vmap(lambda dx: jax.jvp(lambda x: constraints(t, x, p), (x,), (dx,))[1])(changes)
    return jnp.sum(jnp.abs(moved), axis=0)


def _violates(model: Model, t: Array, x: Array, p: Array, tolerances: Tolerances) -> Array:
    if model.constraints is None:
        return jnp.zeros((), bool)
    largest = jnp.max(jnp.abs(x) * model.mass)
    allowed = 1e3 * tolerances.atol + jnp.maximum(1e3 * tolerances.rtol, 1e-7) * largest
    return jnp.any(
        jnp.abs(model.constraints(t, x, p))
        > constraint_scale(model, t, x, p, jnp.where(model.mass > 0, allowed, 0.0))
    )
