"""A diagonally implicit Runge-Kutta method with an explicit first stage."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.integrators.protocol import Stages, Step
from odesens.integrators.runge_kutta import RungeKutta, Tableau

_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 4, 1 / 4, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, 1 / 4, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4, 0, 0],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912,
         1 / 4, 0],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ]
)  # fmt: skip
_EMBEDDED = np.array(
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
)
_BETWEEN = 1 / 128  # how far the best cubic is from theta^4 on [0, 1]


class ESDIRK4(RungeKutta):
    """The implicit half of Kennedy & Carpenter's (2003) ARK4(3)6L[2]SA, of order 4 and L-stable.

    A stiff or algebraic variable is accurate at the ends of a step however long it is, and the pair's damped
    estimate says so. A second estimate, from the dense output's last term, holds the tolerance between them.
    """

    def __init__(self) -> None:
        super().__init__("esdirk4", _tableau())

    def step(self, stages: Stages, h: Array, history: Array, mode: Any) -> Step:
        step = super().step(stages, h, history, mode)
        return step._replace(errors=jnp.concatenate([step.errors, _BETWEEN * step.dense[4:]]))

    def error(self, norms: Array) -> Array:
        return jnp.max(norms)


@functools.cache
def _tableau() -> Tableau:
    """The dense output combines the stages' values, not their slopes, so stiffness leaves it bounded.

    Its weights reproduce a quartic in time, and cancel the stages' own errors of order h^3.
    """
    nodes = _A.sum(axis=1)
    moments = np.array([nodes, nodes**2, nodes**3, nodes**4, 3 * _A @ nodes**2])
    weights = np.linalg.solve(moments[:, 1:], np.eye(4)[[0, 1, 2, 3, 2]]).T
    return Tableau(_A, _A[-1], order=4, errors=[_A[-1] - _EMBEDDED], dense=weights @ _A[1:])
