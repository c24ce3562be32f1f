"""What the stepper integrates: states in staggered levels, with quadratures behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import EPS
from odesens.core.jets import Function, Jet
from odesens.core.model.model import Model
from odesens.core.timeline import Segment, clock


class Tolerances(NamedTuple):
    """The settings that are arguments of compiled code, so that changing one compiles nothing."""

    rtol: Array
    atol: Array
    """One for each state; quadratures get the smallest. Infinity takes a state out of the error test."""
    max_steps: Array
    refinement: Array
    """Divides fixed steps, and the steps of differences."""
    longest_step: Array
    is_checked: Any = 0.0
    """Positive if a pass is to watch how its errors grow, for the accuracy check."""
    integral_share: Any = 1.0
    """The factor on atol for the integral, which has the objective's units and not the states'."""

    def typical(self) -> Array:
        """For each state, the size below which its error is absolute."""
        return jnp.where(jnp.isfinite(self.atol), self.atol, jnp.min(self.atol)) / self.rtol


class System(Protocol):
    """An array y whose rows are grouped in `levels`, and whose columns are n states and then quadratures.

    A level's rates depend on the states of that level and the ones before. Each level has the same Jacobian
    in its own states, which is the model's, or its transpose. So one factorisation serves them all, one after
    another: the staggered corrector of Feehery, Tolsma & Barton (1997). Quadratures need no solve.
    """

    transposed: ClassVar[bool]

    @property
    def model(self) -> Model: ...

    @property
    def jet(self) -> Jet:
        """The parameters, with the levels of y."""

    @property
    def tested(self) -> np.ndarray:
        """For each row, whether the error test covers its states, and whether its quadratures."""

    def at(self, tau: Array) -> Any:
        """Whatever the rates need at this time that does not depend on y."""

    def rates(self, level: int, point: Any, blocks: Sequence[Array]) -> tuple[Array, Array]:
        """The rates of one level's states and quadratures."""

    def anchor(self, point: Any, x: Array) -> tuple[Array, Array, Array, Array | None]:
        """The t and x at which to take the model's Jacobian, dt/dtau, and the modes of its switches."""

    def tolerance(self, size: Array) -> Array:
        """The error allowed in each entry of a y of this magnitude."""


def on_clock(model: Model, part: Segment, tau: Array, p: Array) -> tuple[Array, Array]:
    """The user's time and dt/dtau; `p` has the knots behind it if they move."""
    return clock(part, tau, p[model.m :] if len(p) > model.m else None)


def dynamics(model: Model, part: Segment, tau: Array) -> Function:
    """The rates of states and quadratures as a function of x and p."""
    return lambda x, p: model.held(part.modes).rates(*on_clock(model, part, tau, p), x, p)


@dataclass(frozen=True)
class Forward:
    """The states and their sensitivities along the rows of `jet`:

    s' = f_x s + f_p u,    w' = f_x w + f''[(s_i, u_i), (s_j, u_j)].
    """

    model: Model
    jet: Jet
    tested: np.ndarray
    tolerances: Tolerances
    part: Segment
    transposed: ClassVar[bool] = False

    def at(self, tau: Array) -> Array:
        return tau

    def rates(self, level: int, point: Array, blocks: Sequence[Array]) -> tuple[Array, Array]:
        return self.jet.push_level(level, dynamics(self.model, self.part, point), blocks)  # type: ignore[no-any-return]

    def anchor(self, point: Array, x: Array) -> tuple[Array, Array, Array, Array | None]:
        t, rate = on_clock(self.model, self.part, point, self.jet.p)
        return t, x, rate, self.part.modes

    def tolerance(self, size: Array) -> Array:
        """A row of sensitivities that is small as a whole gets a smaller atol, by up to thirty times."""
        model, rtol, atol = self.model, self.tolerances.rtol, self.tolerances.atol
        if model.quadratures:
            share_of_atol = jnp.min(atol) * self.tolerances.integral_share
            atol = jnp.concatenate([atol, jnp.full(model.quadratures, share_of_atol)])
        # A sensitivity that is zero but for rounding must not be resolved, nor the noise in a constraint.
        allowed = rtol * size + (1e-4 * rtol + 100 * EPS) * size[:1]
        if model.is_dae:
            tested = jnp.isfinite(atol) & (np.arange(len(atol)) < model.n)
            largest = jnp.max(jnp.where(tested[None], size, 0.0), axis=1, keepdims=True)
            allowed += jnp.where(model.algebraic(len(atol)), 100 * EPS * largest, 0.0)
        if len(size) == 1:
            return allowed + atol[None]
        share = jnp.clip(0.02 * rtol * jnp.max(size * (1 / atol)[None], axis=1), 0.03, 1.0)
        return allowed + jnp.where(np.arange(len(size)) == 0, 1.0, share)[:, None] * atol[None]
