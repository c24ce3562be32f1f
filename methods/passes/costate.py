"""The continuous adjoint equations, as a system for the stepper. In reversed time, with H = lambda . f + g,

    M lambda' = H_x,    M mu' = f_x^T mu + H_xx s + H_xp u,

with quadratures of H_p and of f_p^T mu + H_px s + H_pp u (Ozyurt & Barton 2005, eqs. 1.7, 1.8, 2.6 and 2.7).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.accuracy import scales
from odesens.core.arrays import EPS
from odesens.core.jets import Jet
from odesens.core.model.model import Model
from odesens.core.reads import Columns
from odesens.core.timeline import Segment
from odesens.integrators.control import most_strictness
from odesens.integrators.system import Tolerances, dynamics, on_clock
from odesens.methods.passes.adjoints import Curvature, Duals, Turn

_SMALL = 0.03
"""How small a second adjoint may be beside the first, or a total beside its adjoint, and be resolved."""
_ROUNDINGS = 30


class Sizes(NamedTuple):
    """Typical magnitudes, which give the adjoints an absolute tolerance in their own units."""

    states: Array
    parameters: Array
    objective: Array
    """How much J changes with a state or a parameter that changes by its own size; one for each total."""
    floor: Array

    @classmethod
    def estimate(cls, model: Model, tolerances: Tolerances, p: Array, ends: Array, turn: Turn) -> "Sizes":
        """From the first and last y, and the objective's cotangents."""
        n, rtol = model.n, tolerances.rtol
        states = jnp.maximum(jnp.max(jnp.abs(ends[:, :n]), axis=0), tolerances.typical())
        parameters = scales(p)
        seeds = jnp.max(
            jnp.abs(jnp.concatenate([turn.samples, turn.last[None]])[..., :n]) * states[None, None],
            axis=(0, 2),
        )
        seeds = jnp.pad(seeds, (0, len(turn.totals) - len(seeds)))
        objective = jnp.maximum(seeds, jnp.max(jnp.abs(turn.totals) * parameters[None], axis=1))
        first = (
            objective[0] if model.integrand is None else jnp.maximum(objective[0], jnp.abs(ends[1, n]) / n)
        )
        objective = jnp.maximum(
            objective, jnp.where(first > 0, first, 1.0) * np.where(np.arange(len(objective)), _SMALL, 1)
        )
        return cls(
            states,
            parameters,
            objective,
            jnp.clip(jnp.min(tolerances.atol) / jnp.max(states), 1e-3 * rtol, rtol),
        )


class Point(NamedTuple):
    """A time, and the kept rows of the forward solution there, with the modes of its switches."""

    tau: Array
    x: Array
    modes: Array | None


@dataclass(frozen=True)
class Costate:
    """The adjoints' rows, with the totals as their quadratures; its time is minus the forward pass's."""

    model: Model
    duals: Duals
    part: Segment
    solution: Callable[[Array], tuple[Array, Array | None]]
    sizes: Sizes
    rtol: Array
    tested: np.ndarray
    integrated: Columns
    """The parameters that have quadratures."""
    transposed: ClassVar[bool] = True

    @property
    def jet(self) -> Jet:
        return self.duals.adjoint

    def at(self, tau: Array) -> Point:
        x, modes = self.solution(-tau)
        return Point(-tau, lax.optimization_barrier(x), modes)

    def rates(self, level: int, point: Point, blocks: Sequence[Array]) -> tuple[Array, Array]:
        rates = dynamics(self.model, self.part._replace(modes=point.modes), point.tau)
        cotangents = [
            (a, jnp.full((len(a), self.model.quadratures), float(i == 0))) for i, a in enumerate(blocks)
        ]
        if self.duals.curvature is Curvature.TANGENTS:
            adjoint, totals = self.duals.on_the_spot(rates, point.x, cotangents[0])
            return adjoint, totals.reshape(1, -1)
        x = self.duals.directional(point.x)
        adjoint, totals = self.jet.pull_level(level, rates, x, cotangents[: level + 1])
        return adjoint, self.integrated.of(totals)

    def anchor(self, point: Point, x: Array) -> tuple[Array, Array, Array, Array | None]:
        t, rate = on_clock(self.model, self.part, point.tau, self.jet.p)
        return t, point.x[0], rate, point.modes

    def tolerance(self, size: Array) -> Array:
        """Quadratures are held to the largest of their row, as the error of a derivative is measured."""
        model, sizes, parameters = self.model, self.sizes, self.integrated.of(self.sizes.parameters)
        adjoints, totals = size[:, : model.n], size[:, model.n :].reshape(len(sizes.objective), -1)
        largest = jnp.max(adjoints * (model.mass * sizes.states)[None], axis=1)
        scale = jnp.maximum(sizes.objective[: len(size)], jnp.maximum(largest, _SMALL * largest[0]))
        # A fast state's second adjoint is a difference of first ones, whose rounding must not be resolved.
        noise = _ROUNDINGS * EPS * most_strictness(self.rtol) * jnp.max(largest)
        states = self.rtol * adjoints + (sizes.floor * scale[:, None] + noise) / sizes.states[None]
        if model.is_dae:
            multipliers = jnp.max(adjoints * (1 - model.mass)[None], axis=1, keepdims=True)
            states += (1 - model.mass)[None] * self.rtol * jnp.maximum(multipliers, multipliers[:1])
        total = self.rtol * jnp.max(totals * parameters[None], axis=1)
        total += _SMALL * sizes.floor * jnp.maximum(sizes.objective, _SMALL * scale[0])
        return jnp.concatenate([states, (total[:, None] / parameters[None]).reshape(len(size), -1)], axis=1)
