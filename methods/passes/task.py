"""What a pass is given, and what it finds. All of it lives inside compiled code, on flat vectors."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from odesens.core.accuracy import scales
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model
from odesens.core.results import count
from odesens.core.status import Status
from odesens.integrators.protocol import Integrator
from odesens.integrators.system import Tolerances
from odesens.integrators.tape import Mesh


class Outcome(NamedTuple):
    """What a method found. `products` has the Hessian times each of the task's directions as its rows."""

    value: Array
    gradient: Array | None
    products: Array | None
    status: Status
    work: Array
    mesh: Mesh | None = None


class Rest(NamedTuple):
    """Where a model comes to rest, as a differentiable function of the state that it left and of p."""

    state: Callable[[Array, Array], Array]
    status: Status
    work: Array


@dataclass(frozen=True)
class Task:
    """One call's problem and settings.

    Attributes:
        quantity: "value", "gradient", "hvp" or "hessian".
        p: The parameters, as one vector.
        directions: For "hvp", rows whose largest entry is of the size of its parameter. For "hessian",
            the diagonal matrix of the parameters' sizes. Otherwise it has no rows.
    """

    quantity: str
    p: Array
    directions: Array
    model: Model
    steady: bool
    moving: bool
    integrator: Integrator
    solver: LinearSolver | None
    tolerances: Tolerances
    control: str
    memory: int | None
    functional: Callable[["Task"], Outcome]
    """Finds the value alone."""
    rest: Callable[["Task", Array, bool], Rest]
    """Brings the model to rest from a state: after its span if the last argument is true, or else before."""
    mesh: Mesh | None = None
    mesh_capacity: int = 0
    """Entries to keep of the mesh, if it is to be kept."""
    mesh_limit: int = 0
    """The most entries that a mesh can have."""
    is_outermost: bool = False
    """Whether its result is the call's own, so that its forward pass gathers signs for the accuracy check."""

    @property
    def order(self) -> int:
        """The order of the derivative that is wanted."""
        return {"value": 0, "gradient": 1}.get(self.quantity, 2)

    @property
    def rtol(self) -> Array:
        """The relative tolerance."""
        return self.tolerances.rtol

    @property
    def scales(self) -> Array:
        """The size of each parameter: |p_i|, or 1 where it is 0."""
        return jnp.asarray(scales(self.p))

    def at(self, p: Array, quantity: str, **changes: Any) -> "Task":
        """The task of finding the "value" or the "gradient" at another p."""
        changes |= {"directions": self.directions[:0], "is_outermost": False}
        return dataclasses.replace(self, p=p, quantity=quantity, **changes)

    def evaluate(self, points: Array) -> Outcome:
        """The functional at each row of `points`, with the work summed and any failure as the status."""
        return each(lambda p: self.functional(self.at(p, "value")), points)


def work_of(forward: Array, backward: Array | None = None, replay: Array | None = None) -> Array:
    """The passes' counters in the order of `Stats`."""
    return jnp.stack([count() if work is None else work for work in (forward, backward, replay)])


def each(solve: Callable[[Any], Outcome], cases: Any) -> Outcome:
    """Solves the cases one after another. Results are stacked, but work is summed and one status stands."""
    outcomes: Outcome = lax.map(solve, cases)
    return outcomes._replace(status=outcomes.status.merged(), work=outcomes.work.sum(axis=0), mesh=None)
