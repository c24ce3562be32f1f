"""The error test of a step, and the size of the next."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from odesens.core.arrays import EPS
from odesens.core.model.model import Model
from odesens.core.timeline import TINY
from odesens.integrators.cursor import Cursor
from odesens.integrators.protocol import Integrator, Verdict
from odesens.integrators.system import System

_FREE_STEPS = 300
_BLURRED = 1e4


def most_strictness(rtol: Array) -> Array:
    """The largest factor by which `Control.strictness` shrinks a tolerance."""
    return jnp.clip(1e12 * rtol, 1.0, 100.0)


@dataclass(frozen=True)
class Control:
    """Weighs an integrator's error estimates by the system's tolerances. `hold` is that of `Verdict`."""

    model: Model
    integrator: Integrator
    rtol: Array
    for_derivative: bool
    hold: float

    def judge(
        self, system: System, cursor: Cursor, h: Array, errors: Array, new: Array, solved: Array
    ) -> tuple[Array, Array, Any]:
        """Whether to accept the step, and the next step's size and mode."""
        first = cursor.elapsed == 0
        size = jnp.maximum(jnp.abs(cursor.y), jnp.abs(new))
        weights = self.strictness(cursor) / system.tolerance(size)
        if self.model.has_onsets:
            # Where a power sets in, the rounding of t is noise in the model, which no shorter step removes.
            weights *= jnp.clip(h / (_BLURRED * EPS * jnp.abs(cursor.t) + TINY), 1e-3, 1.0)
        if self.model.is_dae:
            untested = first | ((cursor.failures >= 3) & self.model.has_branches)
            weights = jnp.where(
                self.model.algebraic(new.shape[1]),
                self._algebraic_weights(system, size, weights, untested),
                weights,
            )
        norms = self.norms(system, errors.reshape(-1, *new.shape) * weights[None])
        error = self.integrator.error(norms)
        solved &= jnp.isfinite(error)
        accepted = solved & (error <= 1)
        verdict = Verdict(
            jnp.where(solved, error, jnp.inf),
            jnp.where(solved, norms, jnp.inf),
            accepted,
            first,
            cursor.failures,
            self.hold,
        )
        factor, mode = self.integrator.adapt(h, cursor.mode, verdict)
        next_h = h * jnp.where(solved, factor, 0.25)
        if not self.integrator.multistep:  # A step that was cut short says little against the one planned.
            next_h = jnp.where(accepted & (factor >= 1), jnp.maximum(next_h, cursor.h), next_h)
        return accepted, next_h, mode

    def strictness(self, cursor: Cursor) -> Array | float:
        """Local errors add up, and a derivative is often a small difference of their sums.

        So past `_FREE_STEPS` its tolerance shrinks with the steps taken, and the sum grows only like their
        logarithm. This stops where it about doubles the steps, and well short of rounding error.
        """
        if not self.for_derivative:
            return 1.0
        most = jnp.minimum(2.2 ** (self.integrator.order + 1), most_strictness(self.rtol))
        return jnp.clip(cursor.work[0] / _FREE_STEPS, 1.0, most)

    def _algebraic_weights(self, system: System, size: Array, weights: Array, untested: Array) -> Array:
        """Algebraic variables follow from the others, and inherit their errors as noise.

        So an adjoint's multipliers are not tested, and those of index 2 only against the largest state. None
        is tested on a first step, which has no slope to predict it from; nor, if its equation is nonlinear,
        after three rejections, when what is left of the last Newton iteration may exceed the tolerance.
        """
        if system.transposed:
            return jnp.zeros_like(weights)
        if self.model.constraints is not None:
            largest = jnp.max(jnp.where(weights > 0, size, 0.0)[:, : self.model.n], axis=1, keepdims=True)
            weights = 1 / (1 / weights + self.rtol * largest)
        return jnp.where(untested, 0.0, weights)

    def norms(self, system: System, scaled: Array) -> Array:
        """For each y on the leading axis, the worst row's RMS over the states or largest quadrature."""
        n, squares = self.model.n, jnp.zeros(len(scaled))
        parts: Any = (scaled[..., :n], jnp.mean), (scaled[..., n:], jnp.max)
        for tested, (part, reduce) in zip(system.tested.T, parts, strict=True):
            if tested.any() and part.shape[-1]:
                rows = slice(tested.argmax(), len(tested) - tested[::-1].argmax())
                by_row = reduce(part[:, rows] ** 2, axis=-1)
                squares = jnp.maximum(squares, jnp.max(by_row * tested[None, rows].astype(float), axis=-1))
        return jnp.sqrt(squares)
