"""Discretise, then differentiate: exact derivatives of the integrator's steps, with the mesh held fixed.

All four methods share one mesh, and so one discrete functional. The mesh must serve the derivative, but an
adjoint carries no sensitivities to test. So the forward pass carries a probe: the sensitivity along one
irregular direction, to which every parameter contributes, and for a second derivative its own second
derivative. Whatever moves in dx/dp or d2x/dp2 moves in the probe, and the error test sees it.
"""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import irregular
from odesens.core.errors import InputError
from odesens.methods.passes import adjoints, sensitivities
from odesens.methods.passes.adjoints import Curvature, Scheme
from odesens.methods.passes.discrete_backward import Sweep, record_stages
from odesens.methods.passes.forward_pass import Tangents
from odesens.methods.passes.task import Outcome, Task
from odesens.methods.passes.unrolled_backward import UnrolledSweep, record_history
from odesens.methods.protocol import Method, Needs


def _probed(task: Task, first: Array, pairs: Any = ()) -> Tangents:
    """The tangents with the probe behind them. Only it, and the directions that end `first`, are tested."""
    pairs = np.asarray(pairs, int).reshape(-1, 2)
    if (
        task.control != "derivative"
        or task.mesh is not None
        or task.integrator.fixed_steps(task.rtol) is not None
    ):
        return Tangents(first, pairs, np.zeros(len(first) + len(pairs), bool))
    directions = len(task.directions) if task.quantity == "hvp" else 0
    tested = [False] * (len(first) - directions) + [True] * (directions + 1)
    if task.quantity != "gradient":
        tested += [False] * len(pairs) + [True]
        pairs = np.vstack([pairs, [len(first)] * 2])
    probe = task.scales * irregular(len(task.p))
    return Tangents(jnp.concatenate([first, probe[None]]), pairs, np.array(tested))


class _Discrete(Method):
    family: ClassVar[str] = "discrete"

    def needs(self, order: int) -> Needs:
        return Needs(order, order)


class DiscreteForward(_Discrete):
    """The tangent of the steps, and the tangent of that.

    A step is linear but for its stage equation, so its tangent is the same step on the `jax.jvp` of that
    equation. It rides along with the forward pass, and needs no tape.
    """

    name: ClassVar[str] = "discrete-forward"

    def needs(self, order: int) -> Needs:
        return Needs(order)

    def compute(self, task: Task) -> Outcome:
        return sensitivities.differentiate(task, self.name, _probed)


class DiscreteAdjoint(_Discrete):
    """The adjoint of the steps, and for a second derivative its tangent, which shares its factorisations."""

    name: ClassVar[str] = "discrete-adjoint"

    def compute(self, task: Task) -> Outcome:
        return adjoints.differentiate(
            task, Scheme(self.name, Curvature.ADJOINT, _probed, record_stages, Sweep)
        )


class BinomialAdjoint(_Discrete):
    """The discrete adjoint with no tape, but a few binomial `checkpoints` (Griewank & Walther 2000)."""

    name: ClassVar[str] = "binomial-adjoint"

    checkpoints: int = eqx.field(static=True, default=32)

    def __check_init__(self) -> None:
        if not (isinstance(self.checkpoints, int) and self.checkpoints > 0):
            raise InputError(f"checkpoints must be a positive integer; got {self.checkpoints!r}")

    def compute(self, task: Task) -> Outcome:
        scheme = Scheme(
            self.name, Curvature.ADJOINT, _probed, record_stages, Sweep, checkpoints=self.checkpoints
        )
        return adjoints.differentiate(task, scheme)


class DiscreteHybrid(_Discrete):
    """All tangents S and one adjoint: H sums [S; I]^T (c nu . f)'' [S; I] over the stages, with J's own."""

    name: ClassVar[str] = "discrete-hybrid"

    def needs(self, order: int) -> Needs:
        return Needs(1) if order == 1 else Needs(2, 2)

    def compute(self, task: Task) -> Outcome:
        if task.quantity == "gradient":
            return sensitivities.differentiate(task, self.name, _probed)

        def tangents(task: Task, _: Array) -> Tangents:
            return _probed(task, sensitivities.all_tangents(task))

        return adjoints.differentiate(
            task, Scheme(self.name, Curvature.TANGENTS, tangents, record_stages, Sweep)
        )


class Unrolled(_Discrete):
    """Reverse mode through each whole step, with `iterations` Newton iterations: the papers' "direct AD".

    The count is fixed, by default at 4 for one stage and 8 for more, because a test on the state alone would
    stop before the derivative has converged.
    """

    name: ClassVar[str] = "unrolled"

    iterations: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.iterations is not None and not (isinstance(self.iterations, int) and self.iterations > 0):
            raise InputError(f"iterations must be a positive integer; got {self.iterations!r}")

    def compute(self, task: Task) -> Outcome:
        if task.steady:
            raise InputError(
                "'unrolled' does not support a steady state, which has no steps; use 'discrete-adjoint'"
            )
        sweep = functools.partial(UnrolledSweep, iterations=self.iterations)
        return adjoints.differentiate(
            task, Scheme(self.name, Curvature.ADJOINT, _probed, record_history, sweep)
        )
