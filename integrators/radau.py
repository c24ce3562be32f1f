"""The three-stage Radau IIA method, of order 5."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.integrators.protocol import Integrator, Stages, Step, Verdict

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_DEGREES = np.arange(1, 4)


def _slopes(s: np.ndarray) -> np.ndarray:
    """Takes the coefficients of s, s^2 and s^3 to the cubic's slopes at `s`."""
    return np.asarray(_DEGREES * s[:, None] ** (_DEGREES - 1))


_POLYNOMIAL = np.linalg.inv(_slopes(_NODES - 1))
_COUPLING = ((_NODES[:, None] - 1) ** _DEGREES - (-1.0) ** _DEGREES) @ _POLYNOMIAL
_FIRST_SLOPE = (_slopes(np.array([-1.0])) @ _POLYNOMIAL)[0]
_REAL_EIGENVALUE = float(min(np.linalg.eigvals(_COUPLING), key=lambda mu: abs(mu.imag)).real)
# A cubic through the nodes misses s^4 by 0.018 at most, and its slope by 0.1 at the start and 0.3 at the end.
_DEFECT, _LAST_TERM = 0.018 / 0.4, 0.018 / 4


class Radau5(Integrator):
    """Collocation at the Radau points (Hairer & Wanner 1996), for stiff equations and DAEs.

    The history is the last collocation polynomial, whose extension is the guess for Newton's method, and the
    mode is the step to which it is scaled, or -1 at a start. The error estimate is the polynomial's defect at
    the start of the step, damped by the real factor of the Newton matrix. It has the order of the dense
    output, so the steps' own ends are more accurate than asked.

    Damping hides the stiff and algebraic variables, which are right at the ends of any step but are
    interpolated between them. A second estimate covers those: the undamped defect, or at a start, where
    their slope means nothing, the polynomial's last term.
    """

    name = "radau5"
    order = 5
    error_order = 4
    nodes = _NODES
    coupling = _COUPLING
    newton_tolerance: ClassVar[float] = 0.01

    def start(self, y: Array, slope: Array) -> Array:
        return jnp.pad(jnp.stack([y, slope]), ((0, 2), (0, 0)))

    def first_mode(self) -> Array:
        return -jnp.ones(())

    def step(self, stages: Stages, h: Array, history: Array, mode: Array) -> Step:
        y, ratio = history[0], h / jnp.abs(mode)
        extension = _slopes(_NODES) * jnp.stack([ratio, ratio**2, ratio**3])[None]
        k = stages.solve(jnp.broadcast_to(y, (3, len(y))), h, extension @ history[1:])
        dense = jnp.concatenate([(y + _COUPLING[-1] @ k)[None], _POLYNOMIAL @ k])
        defect = ratio * history[1] - _FIRST_SLOPE @ k
        damped = stages.damp(defect)
        hidden = jnp.abs(defect - damped) / (jnp.abs(defect) + jnp.abs(damped) + 1e-300)
        between = jnp.where(mode < 0, _LAST_TERM * lax.stop_gradient(hidden) * dense[3], _DEFECT * defect)
        return Step(dense, dense, jnp.stack([_REAL_EIGENVALUE * damped, between]))

    def error(self, norms: Array) -> Array:
        return jnp.max(norms)

    def adapt(self, h: Array, mode: Array, verdict: Verdict) -> tuple[Array, Array]:
        return super().adapt(h, mode, verdict)[0], jnp.where(verdict.accepted, h, mode)
