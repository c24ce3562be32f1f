"""Differentiate, then discretise: the papers' methods, each integrating equations of its own.

All are written for x' = f(t, x, p), with lambda the usual adjoint and H = lambda . f + g for an integrand g.
Ozyurt & Barton (2005) write x' + F = 0, and Nandi & Singh's (2018) lambda is minus this one.
"""

import dataclasses
import functools
from typing import ClassVar

import equinox as eqx

from odesens.core.errors import InputError
from odesens.core.model.switches import Kind
from odesens.integrators.tape import Recorder
from odesens.methods.passes import adjoints, backsolve, memory, sensitivities
from odesens.methods.passes.adjoints import Curvature, Scheme
from odesens.methods.passes.continuous_backward import BackwardPass
from odesens.methods.passes.forward_pass import Tangents
from odesens.methods.passes.interpolation import interpolant
from odesens.methods.passes.quadrature import QuadraturePass
from odesens.methods.passes.task import Outcome, Task
from odesens.methods.protocol import Method, Needs


class DirectDifferentiation(Method):
    """The sensitivity equations (Nandi & Singh, eqs. 19 and 30 to 32), all under error control:

    S' = f_x S + f_p,    W_ij' = f_x W_ij + f''[(S_i, e_i), (S_j, e_j)].

    A Hessian integrates W for i <= j only.
    """

    name: ClassVar[str] = "dd"
    family: ClassVar[str] = "continuous"

    def needs(self, order: int) -> Needs:
        return Needs(order)

    def compute(self, task: Task) -> Outcome:
        return sensitivities.differentiate(task, self.name, Tangents.controlled)


class _Backward(Method):
    """`interpolation` of the forward solution is the integrator's own "polynomial", or cubic "hermite"."""

    family: ClassVar[str] = "continuous"
    curvature: eqx.AbstractClassVar[Curvature]
    backward: ClassVar[type[BackwardPass]] = BackwardPass

    interpolation: str = eqx.field(static=True, default="polynomial")

    def __check_init__(self) -> None:
        if self.interpolation not in ("polynomial", "hermite"):
            raise InputError(f"interpolation must be 'polynomial' or 'hermite'; got {self.interpolation!r}")

    def needs(self, order: int) -> Needs:
        return Needs(order - 1, order)

    def compute(self, task: Task) -> Outcome:
        between = interpolant(self.interpolation, task.integrator)

        def recorder(rows: int, n: int) -> Recorder:
            return lambda snapshot: between.record(snapshot)[:, :rows, :n]

        backward = functools.partial(self.backward, interpolant=between)
        scheme = Scheme(self.name, self.curvature, Tangents.controlled, recorder, backward, dense=True)
        return adjoints.differentiate(task, scheme)


class DSOA(_Backward):
    """The directional second-order adjoint (Ozyurt & Barton, eqs. 2.6 to 2.8 and 2.11 to 2.13).

    Forward, s' = f_x s + f_p u. Backward, -lambda' = H_x and -mu' = f_x^T mu + H_xx s + H_xp u. At each
    sampled or terminal term g, lambda jumps by g_x and mu by g_xx s + g_xp u (2.12 misprints this sign).
    The product is the integral of f_p^T mu + H_px s + H_pp u, plus the terms of g and of x0.
    """

    name: ClassVar[str] = "dsoa"
    curvature: ClassVar[Curvature] = Curvature.ADJOINT


class QuadratureAdjoint(_Backward):
    """`dsoa` with only lambda and mu in the backward solve, and the integrals taken from their dense output.

    So the integrator's history and error test have n entries a row rather than n + m.
    """

    name: ClassVar[str] = "quadrature-adjoint"
    curvature: ClassVar[Curvature] = Curvature.ADJOINT
    backward: ClassVar[type[BackwardPass]] = QuadraturePass

    def compute(self, task: Task) -> Outcome:
        if task.model.is_dae and not task.steady:
            raise InputError(
                "'quadrature-adjoint' does not support a DAE, whose multipliers have no dense output under "
                "error control; use 'dsoa'"
            )
        return super().compute(task)


class Backsolve(Method):
    """The adjoint that integrates the state backward beside it (Chen et al. 2018), and so records nothing.

    Its equations are those of `dsoa`. A stable model is unstable in reverse, so it may end as "diverged".
    """

    name: ClassVar[str] = "backsolve"
    family: ClassVar[str] = "continuous"

    def needs(self, order: int) -> Needs:
        return Needs(order - 1, order)

    def compute(self, task: Task) -> Outcome:
        if task.steady:
            return DSOA().compute(task)
        if task.model.is_dae:
            raise InputError("'backsolve' does not support a DAE; use 'dsoa'")
        if (switches := task.model.switches) is not None:
            timed_roots = (switches.kinds == Kind.ROOT) & ~switches.reads_state
            if (
                task.model.has_onsets and (switches.on_a_knot | timed_roots).all()
            ):  # They are all breakpoints.
                task = dataclasses.replace(task, model=dataclasses.replace(task.model, switches=None))
        if task.model.has_events:
            raise InputError(
                "'backsolve' does not support events or switches, since it has no record of where they were; "
                "use 'dsoa', or switches='ignore' if every switch is at a breakpoint"
            )
        rows = 1 + len(task.directions)
        memory.require(task, self.name, rows, 2 * rows)
        return backsolve.differentiate(task)


class Adjoint(_Backward):
    """The continuous adjoint gradient, and the Adjoint Hessian (Nandi & Singh, eqs. 37 to 42 and 50 to 57).

    Forward, all of S. Backward, -lambda' = H_x, and -eta' = f_x^T eta + H_xx S + H_xp with no jumps. The
    Hessian is the integral of f_p^T eta + H_px S + H_pp, plus [S; I]^T g'' [S; I] for each pointwise g.
    """

    name: ClassVar[str] = "adjoint"
    curvature: ClassVar[Curvature] = Curvature.SPLIT


class Hybrid(_Backward):
    """The Hybrid Hessian (Nandi & Singh, eqs. 62 to 66), whose gradient is that of `dd`.

    Forward, all of S. Backward, lambda alone. The Hessian is the integral of [S; I]^T H'' [S; I] (their 64
    lacks one of the cross terms), plus [S; I]^T g'' [S; I] for each sampled or terminal g.
    """

    name: ClassVar[str] = "hybrid"
    curvature: ClassVar[Curvature] = Curvature.TANGENTS

    def needs(self, order: int) -> Needs:
        return Needs(1) if order == 1 else Needs(1, 2)

    def compute(self, task: Task) -> Outcome:
        if task.quantity == "gradient":
            return sensitivities.differentiate(task, self.name, Tangents.controlled)
        return super().compute(task)
