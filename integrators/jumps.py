"""The map from the state before a start to the state after it: jumps, new modes, and consistent values.

The mesh holds an event at a fixed time, while a change of p moves it by some delta. So the map follows the
flow for delta, until the condition is met, applies the jump, and follows the new flow back by delta. It is
exact to second order in delta. Differentiating it gives the jump conditions of the sensitivities and of the
adjoints (Ozyurt & Barton 2005, appendix C, with dh/dt + h_x f as the divisor), and their tangents. A switch
is an event with no jump, after which the flow has other modes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import take
from odesens.core.model.model import Model
from odesens.core.results import count
from odesens.integrators import consistency
from odesens.integrators.flow import Flow
from odesens.integrators.system import Tolerances
from odesens.integrators.tape import Change


class Cause(NamedTuple):
    """A `Change.cause` as the number of a condition, of a margin or of a dose; -1 for what it is not."""

    event: Array
    margin: Array
    dose: Array
    jump: Array

    @staticmethod
    def first_dose(model: Model) -> int:
        """Its number as a cause."""
        return len(model.events) + (model.switches.size if model.switches else 0)

    @classmethod
    def of(cls, model: Model, cause: Array) -> "Cause":
        """Its parts."""
        events, dose = len(model.events), jnp.maximum(cause - cls.first_dose(model), -1)
        event = jnp.where(cause < events, cause, -1)
        jump = jnp.where(dose >= 0, take(model.doses.jumps, dose), event) if model.doses else event
        return cls(event, jnp.where((cause >= events) & (dose < 0), cause - events, -1), dose, jump)

    def time(self, flow: Flow, delta: Array, p: Array) -> Array:
        """For the jump. That of a dose is exact, since the user's function may look it up in a table."""
        t, doses = flow.time(delta, p), flow.model.doses
        return jnp.where(self.dose >= 0, take(doses.times(p), self.dose), t) if doses else t


def doses_shift(model: Model, p: Array) -> bool:
    """Whether p moves the doses against the mesh. On a moving timeline their knots move with them."""
    return model.doses is not None and model.doses.moving and len(p) == model.m


def jumped(model: Model, number: Array, t: Array, x: Array, p: Array) -> Array:
    """The state after one jump, or after none if `number` is -1."""
    if not model.events and model.doses is None:
        return x
    after: Array = lax.cond(number >= 0, lambda: model.jump(number, t, x, p), lambda: x)
    return after


def is_terminal(model: Model, number: Array) -> Array:
    """Whether the jump of this number ends the solve."""
    terminal = np.array([False, *(event.terminal for event in model.events), False])
    return jnp.asarray(terminal)[jnp.minimum(number + 1, len(terminal) - 1)]


class Jump:
    """The map of a change, from the flow before it, near the state x. `change` is None if nothing can happen.

    Attributes:
        stops: Whether an event is terminal.
        code: The failure, if the algebraic equations have no regular root.
    """

    def __init__(self, flow: Flow, tolerances: Tolerances, change: Change | None, x: Array, p: Array) -> None:
        self.model = model = flow.model
        if model.switches and change is not None and flow.part.modes is not None and change.modes is not None:
            flow = flow.holding(model.switches.for_an_instant(flow.part.modes))
            change = change._replace(modes=model.switches.for_an_instant(change.modes))
        self.change, self.before, self.advance = change, flow, jnp.zeros(())
        self.stops, self.code, self.work = jnp.zeros((), bool), jnp.zeros((), int), count()
        if change is not None:
            self.cause = Cause.of(model, change.cause)
            self.before = flow.through(x, p)
            self.advance = change.advance
            if model.can_stop:
                self.stops = jnp.any(is_terminal(model, jnp.append(change.chain, self.cause.jump)))
            flow = flow.holding(change.modes)
            x = self._jumps(self.advance, x, p) if model.is_dae else x
        at = self.before.at if change is not None else None
        if change is not None and at is not None:  # The start of a solve has no branch to keep.
            at = at._replace(x=jnp.where(change.cause < 0, jnp.nan, at.x))
        self.after, _, root = flow.near(self.advance, x, p, at)
        if root is not None:
            self.work = count(
                rhs=2 * root.iterations, jacobians=root.iterations, factorisations=root.iterations
            )
            self.code = consistency.failure(model, root, tolerances)

    def __call__(self, y: Array, p: Array) -> Array:
        """The map itself, on states and quadratures. JAX can differentiate it twice."""
        if self.change is None:
            return self.after.consistent(0.0, y, p)
        branches = [lambda y, p: self.after.consistent(0.0, y, p), self._cross]
        branches += [self._stop] * self.model.can_stop
        after: Array = lax.switch(jnp.where(self.change.cause < 0, 0, 1 + self.stops), branches, y, p)
        return after

    @property
    def _shifts(self) -> bool:
        return bool(
            self.model.events or self.model.switches or (self.model.doses and self.model.doses.moving)
        )

    def _jumps(self, delta: Array, x: Array, p: Array) -> Array:
        """The state after the cause's jump, and after each that it sets off."""
        assert self.change is not None
        model, t = self.model, self.cause.time(self.before, delta, p)

        def link(x: Array, number: Array) -> tuple[Array, None]:
            def fire() -> Array:
                return model.jump(number, t, self.before.near(delta, x, p)[0].consistent(delta, x, p), p)

            return lax.cond(number >= 0, fire, lambda: x), None

        x = jumped(model, self.cause.jump, t, x, p)
        return lax.scan(link, x, self.change.chain)[0] if len(self.change.chain) else x

    def _approach(self, y: Array, p: Array) -> tuple[Array, Array]:
        """The event's shift in time, by two chord iterations, and the state there."""
        flow, change, model = self.before, self.change, self.model
        assert change is not None
        y = flow.settle(0.0, y, p)
        if not self._shifts:
            return jnp.zeros(()), y

        def correction(delta: Array, y: Array) -> Array:
            if not (model.events or model.switches):
                return jnp.zeros(())
            value = take(flow.watched(delta, y, p), change.cause)
            return jnp.where(jnp.isfinite(change.speed), (change.level - value) / change.speed, 0.0)

        delta = correction(jnp.zeros(()), y)
        if doses_shift(model, p):
            delta += flow.part.sign * (self.cause.time(flow, jnp.zeros(()), p) - self._due(p))
        slope = flow.mean_slope(0.0, y, p, delta)
        delta += correction(delta, y + delta * slope)
        y += delta * slope + self.advance * lax.stop_gradient(slope)
        return delta, flow.settle(self.advance + delta, y, p)

    def _due(self, p: Array) -> Array:
        """The time at which the mesh holds the cause."""
        flow = self.before
        return jnp.where(self.cause.dose >= 0, flow.part.sign * flow.tau, flow.time(0.0, p))

    def _jump(self, y: Array, p: Array) -> tuple[Array, Array]:
        delta, y = self._approach(y, p)
        n, at = self.model.n, self.advance + delta
        return delta, self.after.consistent(at, jnp.concatenate([self._jumps(at, y[:n], p), y[n:]]), p)

    def _cross(self, y: Array, p: Array) -> Array:
        delta, y = self._jump(y, p)
        if not self._shifts:
            return y
        slope = self.after.mean_slope(self.advance + delta, y, p, -delta)
        return self.after.settle(self.advance, y - delta * slope, p)

    def _stop(self, y: Array, p: Array) -> Array:
        """The last quadrature takes the time of the event, where the objective finds it."""
        assert self.change is not None
        delta, y = self._jump(y, p)
        return jnp.append(y[:-1], self.cause.time(self.before, self.change.shortfall + delta, p))
