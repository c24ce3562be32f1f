"""Chooses a method from the sizes, the quantity and the objective. docs/choosing.md gives the reasons."""

from odesens.methods.continuous import DSOA, Adjoint, DirectDifferentiation
from odesens.methods.differences import FiniteDifference
from odesens.methods.discrete import DiscreteAdjoint, DiscreteForward, DiscreteHybrid
from odesens.methods.passes.sensitivities import pair_count
from odesens.methods.passes.task import Task
from odesens.methods.protocol import Method

_FEW_FOR_HYBRID = 32
_MANY_STATES = 48


def choices(task: Task) -> list[Method]:
    """The method expected to be fastest, and then those that ask less of the model."""
    discrete_only = task.mesh is not None or task.mesh_capacity > 0
    simpler = [DiscreteForward()] if discrete_only else [DirectDifferentiation(), FiniteDifference()]
    return list({method.name: method for method in (_fastest(task), *simpler)}.values())


def _fastest(task: Task) -> Method:
    model, integrator = task.model, task.integrator
    n, m = model.n, model.m
    if task.steady:
        return DiscreteAdjoint()
    discrete_only = task.mesh is not None or task.mesh_capacity > 0

    # A step has a fixed cost, under which a few more equations hide, and a backward pass pays it again.
    rows = 1 + m + pair_count(task) + len(task.directions) * (task.quantity == "hvp")
    free = 100 if integrator.implicit else 16 if task.quantity == "gradient" else 30
    if rows * n <= free or rows <= 3 or m == 1:
        return DiscreteForward() if discrete_only else DirectDifferentiation()

    # With many states the probe's rows cost as much as a second solve. A continuous adjoint needs none, but
    # starts again at each sample, and carries a quadrature for each parameter.
    samples = len(model.times(task.p))
    continuous = n > _MANY_STATES and m <= 8 * n and samples <= (4 if integrator.multistep else 32)
    if continuous and not (discrete_only or model.has_onsets):  # A backward step cannot reach a steep onset.
        return Adjoint() if task.quantity == "gradient" else DSOA()
    return DiscreteHybrid() if task.quantity == "hessian" and m <= _FEW_FOR_HYBRID else DiscreteAdjoint()
