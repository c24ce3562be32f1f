"""The model near one point of the solution, in the user's time, as jumps and switches need it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import EPS, irregular
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model
from odesens.core.timeline import Segment
from odesens.integrators.roots import Equations, Linearised, Root, algebraic_equations
from odesens.integrators.system import Tolerances, on_clock

_ERRORS = 30
"""How many local errors the global one is taken to be."""


def watched(model: Model, modes: Array | None, t: Array, x: Array, p: Array) -> Array:
    """The events' conditions, and then the switches' margins."""
    conditions = [model.conditions(t, x, p)] if model.events else []
    margins = [model.switches.margins(t, x, p, modes=modes)] if model.switches else []
    return jnp.concatenate([jnp.zeros(0), *conditions, *margins])


def nudges(x: Array, tolerances: Tolerances) -> Array:
    """Two changes of x, as rows, that the error of integration may bring."""
    allowed = jnp.minimum(tolerances.atol, 1e-8) + jnp.minimum(tolerances.rtol, 1e-6) * jnp.abs(x)
    alike, mixed = irregular(2 * len(x)).reshape(2, -1)
    return _ERRORS * allowed[None] * np.stack([alike, 4 * mixed - 3])


def band(function: Callable[[Array], Array], x: Array, tolerances: Tolerances) -> Array:
    """How far the error of integration may move each entry of function(x)."""
    moved = jnp.abs(jax.vmap(lambda dx: jax.jvp(function, (x,), (dx,))[1])(nudges(x, tolerances)))
    return jnp.sum(jnp.where(jnp.isfinite(moved), moved, 0.0), axis=0)


def rounding(band: Array, rates: Array, t: Array, tolerances: Tolerances) -> Array:
    """How far rounding moves functions with this band, and these rates in t."""
    in_time = jnp.where(jnp.isfinite(rates), jnp.abs(rates * t), 0.0)
    return 32 * EPS * (band / (_ERRORS * jnp.minimum(tolerances.rtol, 1e-6)) + in_time)


@dataclass(frozen=True)
class Flow:
    """The model from `tau` on, in the modes of `part`. A time `delta` is counted from there, along the pass.

    A DAE is followed on its constraints, by chord iterations with the matrix `at`.
    """

    model: Model
    solver: LinearSolver | None
    part: Segment
    tau: Array
    at: Linearised | None = None

    @property
    def equations(self) -> Equations | None:
        """The algebraic part of a DAE."""
        held = self.model.held(self.part.modes)
        return algebraic_equations(held, self.solver) if self.solver and held.is_dae else None

    def holding(self, modes: Array | None) -> "Flow":
        """In other modes."""
        return replace(self, part=self.part._replace(modes=modes), at=None)

    def through(self, x: Array, p: Array) -> "Flow":
        """Through a state that is consistent."""
        equations = self.equations
        return self if equations is None else replace(self, at=equations.linearise(self.time(0.0, p), x, p))

    def near(
        self, delta: Array | float, guess: Array, p: Array, before: Linearised | None = None
    ) -> tuple["Flow", Array, Root | None]:
        """Through the consistent state that Newton's method finds; that state; and how it ended."""
        if self.equations is None:
            return self, guess, None
        root = self.equations.newton(self.time(delta, p), guess, p, before)
        return replace(self, at=root.point), root.point.x, root

    def time(self, delta: Array | float, p: Array) -> Array:
        """The user's."""
        return self.part.inside(on_clock(self.model, self.part, self.tau, p)[0] + self.part.sign * delta)

    def settle(self, delta: Array | float, y: Array, p: Array) -> Array:
        """y, from near the constraints onto them."""
        if self.equations is None or self.at is None:
            return y
        n = self.model.n
        return jnp.concatenate([self.equations.project(self.at, self.time(delta, p), y[:n], p), y[n:]])

    def consistent(self, delta: Array | float, y: Array, p: Array) -> Array:
        """y with the algebraic variables that go with its others."""
        if self.at is None:
            return y
        n = self.model.n
        return self.settle(
            delta, jnp.concatenate([jnp.where(self.model.mass > 0, y[:n], self.at.x), y[n:]]), p
        )

    def slope(self, delta: Array | float, y: Array, p: Array) -> Array:
        """Of the differential variables and the quadratures."""
        model = self.model.held(self.part.modes)
        rates, quadratures = model.rates(self.time(delta, p), self.part.sign, y[: model.n], p)
        return jnp.concatenate([model.mass * rates, quadratures])

    def mean_slope(self, delta: Array | float, y: Array, p: Array, length: Array) -> Array:
        """The midpoint rule's slope, over a further time `length`."""
        middle = delta + length / 2
        return self.slope(middle, self.settle(middle, y + length / 2 * self.slope(delta, y, p), p), p)

    def watched(self, delta: Array | float, y: Array, p: Array) -> Array:
        """The conditions and margins."""
        x = self.settle(delta, y, p)[: self.model.n]
        return watched(self.model, self.part.modes, self.time(delta, p), x, p)

    def motion(self, delta: Array | float, y: Array, p: Array) -> tuple[Array, Array]:
        """The conditions and margins, and their rates."""
        slope = self.slope(delta, y, p)
        return jax.jvp(lambda d: self.watched(delta + d, y + d * slope, p), (jnp.zeros(()),), (jnp.ones(()),))
