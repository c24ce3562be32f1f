"""What every adjoint method shares: the turn from the forward pass, and the way back to p.

The methods differ in how they get the second order (`Curvature`), and in their backward pass.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from odesens.core.arrays import size_in_bytes
from odesens.core.jets import Function, Jet, rows, stack
from odesens.core.status import Status
from odesens.integrators.run import Run
from odesens.integrators.tape import Recorder
from odesens.methods.passes import checkpoints, memory, steady_state
from odesens.methods.passes.forward_pass import Solve, Tangents
from odesens.methods.passes.task import Outcome, Task, each, work_of

_GROUP = 400_000
"""Entries of the tangents that one pass carries; more directions are taken in groups."""


class Curvature(Enum):
    """How second derivatives reach the parameters.

    At each point, the Hessian of (cotangent . function) times a direction has a part in x. That part either
    goes back through a second adjoint, or meets the full matrix of sensitivities dx/dp on the spot.
    """

    ADJOINT = "adjoint"
    """All by the second adjoint, so only the directions' tangents are needed."""
    SPLIT = "split"
    """The model's by the second adjoint, and that of the sampled and terminal terms on the spot."""
    TANGENTS = "tangents"
    """All on the spot, so the first adjoint is the only one."""


@dataclass(frozen=True)
class Duals:
    """The rows of a backward pass. Its totals are cotangents of p: the gradient, then a row per direction."""

    curvature: Curvature
    jet: Jet
    """The parameters and the directions."""
    kept: int
    """Rows of the forward pass that it reads: the states, then either the directions or all of dx/dp."""
    mixture: Array | None
    """The directions in terms of the kept tangents, where the two differ."""
    scales: Array

    @property
    def adjoint(self) -> Jet:
        """`jet` with as many rows as the adjoint has."""
        return self.jet.leading(0) if self.curvature is Curvature.TANGENTS else self.jet

    def directional(self, x: Any) -> Any:
        """The states and the directions' tangents, from the kept rows."""
        mixture = self.mixture
        if mixture is None:
            return x
        return jax.tree.map(lambda a: jnp.concatenate([a[:1], jnp.tensordot(mixture, a[1:], 1)]), x)

    def for_adjoint(self, x: Any) -> Any:
        """The rows that go with `adjoint`, from the kept rows."""
        return rows(x, slice(1)) if self.curvature is Curvature.TANGENTS else self.directional(x)

    def through(self, function: Function, x: Any, cotangent: Any) -> tuple[Any, Array]:
        """The adjoint's rows before `function`, and its share of the totals, from the rows after it."""
        if self.curvature is Curvature.TANGENTS:
            return self.on_the_spot(function, x, cotangent)
        return self.jet.pull(function, self.directional(x), cotangent)

    def on_the_spot(self, function: Function, x: Any, cotangent: Any) -> tuple[Any, Array]:
        """`through` for the first adjoint alone, with the curvature in x carried to p by dx/dp."""
        x_bar, p_bar = self.jet.pull_level(0, function, x, [cotangent])
        in_x, in_p = self.jet.pull_level(1, function, self.directional(x), [cotangent])
        carried = sum(
            a.reshape(len(a), a[0].size) @ s[1:].reshape(len(s) - 1, s[0].size).T
            for a, s in zip(jax.tree.leaves(in_x), jax.tree.leaves(x), strict=True)
            if a.size
        )
        in_p += jnp.pad(carried / self.scales[None], ((0, 0), (0, in_p.shape[1] - len(self.scales))))
        return x_bar, jnp.concatenate([p_bar, in_p])


class Turn(NamedTuple):
    """The end of the forward pass, and the objective's cotangents there, in the adjoint's rows."""

    value: Array
    status: Status
    work: Array
    samples: Array
    last: Array
    totals: Array


class Backward(Protocol):
    """A backward pass, whose state has the properties `turn` and `ok`."""

    overlap: int

    def begin(self, run: Run, turn: Turn) -> Any:
        """Its first state."""

    def sweep(self, state: Any, run: Run, floor: Array) -> Any:
        """Goes back until it needs an entry before `floor`."""

    def end(self, state: Any) -> tuple[Array, Array, Status, Array]:
        """The cotangent of the first state, the totals, its status and its work."""


@dataclass(frozen=True)
class Scheme:
    """An adjoint method."""

    name: str
    curvature: Curvature
    tangents: Callable[[Task, Array], Tangents]
    """The forward pass's tangents, from those to keep, which come first."""
    recorder: Callable[[int, int], Recorder]
    """From the number of rows and of states to keep."""
    backward: Callable[[Solve, Duals], Backward]
    dense: bool = False
    checkpoints: int | None = None
    """How many, for the binomial scheme."""


def differentiate(task: Task, scheme: Scheme) -> Outcome:
    """The gradient and the products by a forward and a backward pass."""
    count, model = len(task.directions), task.model
    if not count:
        scheme = dataclasses.replace(scheme, curvature=Curvature.ADJOINT)
    if task.steady:
        memory.require(task, scheme.name, 1 + count)
        return steady_state.derivatives(task, Jet(task.p, task.directions), adjoint=True)
    group = max(_GROUP // (model.n + model.m), 2)
    if scheme.curvature is not Curvature.ADJOINT or count <= group or task.mesh_capacity:
        return _both_passes(task, scheme)
    memory.refuse_beyond_limit(task, scheme.name, 32 * count * model.m)
    passes = -(-count // group)
    groups = jnp.pad(task.directions, ((0, -count % passes), (0, 0))).reshape(passes, -1, model.m)
    found = each(
        lambda u: _both_passes(dataclasses.replace(task, quantity="hvp", directions=u), scheme), groups
    )
    assert found.gradient is not None and found.products is not None
    products = found.products.reshape(-1, model.m)[:count]
    return found._replace(value=found.value[0], gradient=found.gradient[0], products=products)


def _both_passes(task: Task, scheme: Scheme) -> Outcome:
    model, count, curvature = task.model, len(task.directions), scheme.curvature
    own = curvature is Curvature.ADJOINT or task.quantity == "hessian"
    kept = 1 + (count if own else model.m)
    memory.require(task, scheme.name, kept, 1 + count)
    first = task.directions if own else jnp.diag(task.scales)
    solve = Solve(task, scheme.tangents(task, first), scheme.recorder(kept, model.n), scheme.dense)
    mixture = None if own else task.directions / task.scales[None]
    directions = solve.jet.first[: kept - 1]
    duals = Duals(
        curvature,
        Jet(solve.jet.p, directions if mixture is None else mixture @ directions),
        kept,
        mixture,
        task.scales,
    )
    backward = scheme.backward(solve, duals)

    sizes = jax.eval_shape(lambda: solve.begin(1))
    storage = memory.plan(
        task,
        scheme.name,
        working=memory.working_bytes(task, solve.jet.size, 1 + count),
        entry=size_in_bytes(sizes.tape),
        checkpoint=size_in_bytes(sizes.progress),
        overlap=backward.overlap,
        segments=len(solve.timeline.tau) - 2,
        binomial=scheme.checkpoints,
    )
    state, replayed = checkpoints.reverse(
        solve.forward,
        solve.begin(storage.chunk + backward.overlap),
        storage,
        backward.overlap,
        lambda run: backward.begin(run, turn_of(solve, duals, run)),
        backward.sweep,
    )
    y_bar, totals, status, work = backward.end(state)
    found = through_start(solve, y_bar, totals)
    mesh = solve.run()[1] if task.mesh_capacity else None
    turn = state.turn
    return Outcome(
        turn.value,
        found[0],
        found[1:] if count else None,
        turn.status.then(status),
        work_of(turn.work, work, replayed),
        mesh,
    )


def turn_of(solve: Solve, duals: Duals, run: Run) -> Turn:
    """The turn at the end of this forward pass."""
    objective, outputs, one = solve.objective(run), rows(solve.outputs(run), slice(duals.kept)), jnp.ones(1)
    if duals.curvature is Curvature.ADJOINT:
        levels = range(len(duals.jet.levels))
        seeds, totals = stack([duals.jet.pull_level(level, objective, outputs, [one]) for level in levels])
    else:
        seeds, totals = duals.on_the_spot(objective, outputs, one)
        seeds = stack([seeds, *[jax.tree.map(jnp.zeros_like, seeds)] * (duals.adjoint.size - 1)])
    return Turn(
        solve.value(run),
        solve.status(run),
        solve.work(run),
        jnp.moveaxis(seeds[0], 0, 1),
        seeds[1],
        totals,
    )


def through_start(solve: Solve, y_bar: Array, totals: Array) -> Array:
    """The gradient and then the products, from the cotangents of the first state and the totals."""
    y_bar = jnp.pad(y_bar, ((0, len(totals) - len(y_bar)), (0, 0)))
    jet = Jet(solve.task.p, solve.task.directions)
    return jet.pull(lambda _, p: solve.start(p), (), (totals, y_bar))[1]


def through_jump(solve: Solve, duals: Duals, jump: Any, x: Array, y_bar: Array) -> tuple[Array, Array]:
    """`Duals.through` for a jump. Quadratures only pass through it, so their values do not matter."""
    return duals.through(jump, jnp.pad(x, ((0, 0), (0, solve.model.quadratures))), y_bar)
