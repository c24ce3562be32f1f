"""A problem in the one form that integrators and methods work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.events import Event
from odesens.core.model.hazards import Hazards
from odesens.core.model.switches import Switches

StateFunction = Callable[..., Array]
"""Of t, x and p."""


class Field(NamedTuple):
    """The model at fixed parameters: `rhs(t, x)` on flat states, and the user's own `p`."""

    rhs: Callable[[Array, Array], Array]
    p: Any


class Doses(NamedTuple):
    """The times of all timed events as a function of p, the jump of each, and whether p moves them."""

    times: Callable[[Array], Array]
    jumps: np.ndarray
    moving: bool


@dataclass(frozen=True)
class Model:
    """diag(mass) x' = rhs(t, x, p) on flat vectors, with a mass of zeros and ones, and index at most 1.

    Functions take `p` with or without the knots that a moving timeline appends to it.
    """

    m: int
    given: int
    """How many of the parameters are the user's p. The others are arrays that the model closed over."""
    mass: np.ndarray
    rhs: StateFunction
    x0: Callable[[Array], Array]
    span: Callable[[Array], Any]
    breakpoints: Callable[[Array], Any]
    times: Callable[[Array], Any]
    integrand: StateFunction | None
    pointwise: Callable[[Array, Array, Array, Array], Array]
    """The rest of the objective, from the states at `times`, the final time, the final state and p."""
    events: tuple[Event, ...]
    conditions: StateFunction
    reads_state: np.ndarray
    """For each condition."""
    jump: Callable[[Array, Array, Array, Array], Array]
    """The state after an event, from its number, t, x and p. Timed events are numbered after the others."""
    doses: Doses | None
    switches: Switches | None
    visible: Callable[[Array], Array]
    """The user's flat state, from ours."""
    user_p: Callable[[Array], Any]
    constraints: StateFunction | None = None
    """The equations of index 2, which `rhs` holds only in differentiated form; zero in all other rows."""
    before: "Model | None" = None
    """The model whose state at rest, from `x0`, is the true start."""
    endless: bool = False
    """Whether some of `times` are infinite, and stand for the state at rest."""
    touchy: "Model | None" = None
    """The same, but NaN wherever it meets a root of zero; None if it has no roots."""
    hazards: Hazards | None = None
    has_branches: bool = False
    """Whether the algebraic equations are nonlinear in their unknowns, and so may have several roots."""
    can_be_probed: bool = True
    """Whether `rhs` has a Jacobian, and the objective holds no callback that could refuse a trial state."""

    @property
    def poles(self) -> StateFunction | None:
        """The factors of the model's divisors, which change sign at its poles; None if it has none."""
        return self.hazards and self.hazards.poles

    def held(self, modes: Array | None) -> "Model":
        """The model with its switches held in these modes, in which it is smooth."""
        if modes is None:
            return self
        integrand = self.integrand and partial(self.integrand, modes=modes)
        return replace(self, rhs=partial(self.rhs, modes=modes), integrand=integrand)

    @property
    def has_events(self) -> bool:
        """Whether anything may happen between steps: an event of either kind, or a switch."""
        return bool(self.events) or self.doses is not None or self.switches is not None

    @property
    def has_onsets(self) -> bool:
        """Whether a power sets in at a time that p moves."""
        return self.switches is not None and bool(self.switches.on_a_knot.any())

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.mass)

    @property
    def is_dae(self) -> bool:
        """Whether some equations are algebraic."""
        return not self.mass.all()

    @property
    def can_stop(self) -> bool:
        """Whether an event is terminal."""
        return any(event.terminal for event in self.events)

    @property
    def quadratures(self) -> int:
        """How many numbers ride behind the states: the integral, and the time of a terminal event."""
        return (self.integrand is not None) + self.can_stop

    def algebraic(self, columns: int) -> np.ndarray:
        """A row that marks the algebraic variables among the states and the quadratures behind them."""
        return np.pad(self.mass == 0, (0, columns - self.n))[None]

    def field(self, p: Array) -> Field:
        """The model as a linear solver takes it."""
        return Field(lambda t, x: self.rhs(t, x, p), self.user_p(p))

    def rates(self, t: Array, rate: Array, x: Array, p: Array) -> tuple[Array, Array]:
        """The right-hand sides of the states and of the quadratures, on a clock with dt/dtau = `rate`."""
        integrand = [] if self.integrand is None else [rate * self.integrand(t, x, p)]
        quadratures = jnp.array(integrand + [jnp.zeros(())] * self.can_stop, float)
        return self.row_rates(rate) * self.rhs(t, x, p), quadratures

    def row_rates(self, rate: Array) -> Array:
        """dt/dtau for a differential equation and 1 for an algebraic one."""
        return jnp.where(self.mass > 0, rate, 1.0) if self.is_dae else jnp.full(self.n, rate)
