"""What one call computes: from the user's flat arguments, through a method, to a result in the shape of p."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from odesens.core.accuracy import scales
from odesens.core.arrays import structure
from odesens.core.errors import InputError
from odesens.core.linear.choice import SOLVERS, solver_for, solver_key
from odesens.core.model.blueprint import Blueprint
from odesens.core.results import Result, Solution, Stats
from odesens.core.status import Code, Signs, Status
from odesens.integrators.registry import resolve_integrator
from odesens.integrators.system import Tolerances
from odesens.methods import auto
from odesens.methods.calls.checking import Check, Found
from odesens.methods.calls.integrator_choice import by_structure, is_auto
from odesens.methods.calls.obstacles import first_possible
from odesens.methods.calls.options import Plan, Settings
from odesens.methods.continuous import DSOA
from odesens.methods.differences import FiniteDifference
from odesens.methods.discrete import DiscreteAdjoint
from odesens.methods.passes import memory, sensitivities
from odesens.methods.passes.blocks import in_blocks
from odesens.methods.passes.relaxation import come_to_rest
from odesens.methods.passes.task import Task
from odesens.methods.passes.trajectory import trajectory
from odesens.methods.protocol import DERIVATIVES, Method


class Program:
    """Called with (p, constants, directions or times, settings). If `flat`, results are not unflattened.

    Programs with the same `key` compute the same from their arguments. It is None if that cannot be known.
    """

    def __init__(self, traced: Blueprint, plan: Plan, flat: bool = False) -> None:
        self.traced, self.plan, self.flat = traced, plan, flat
        problem = traced.problem
        self.integrator = resolve_integrator(
            by_structure(traced) if is_auto(plan.integrator) else plan.integrator
        )
        self.steady, is_dae = problem.kind == "steady", not traced.form.mass.all()
        _check(traced, plan)
        if is_dae and not self.integrator.implicit:
            kind = "an implicit residual" if problem.kind == "implicit" else "a singular mass matrix"
            raise InputError(
                f"the explicit integrator {self.integrator.name!r} cannot solve a DAE, and this problem has "
                f"{kind}; use integrator='bdf' or 'radau5'"
            )
        if isinstance(plan.linear_solver, str) and plan.linear_solver not in ("auto", *SOLVERS):
            solver_for(traced, plan.linear_solver)  # Raises, also where no solver is needed.
        self.solver = (
            solver_for(traced, plan.linear_solver) if self.integrator.implicit or self.steady else None
        )
        solver = None if self.solver is None else solver_key(traced, plan.linear_solver)
        self.key = None
        if traced.structure and traced.reusable:
            self.key = (
                traced.structure,
                solver,
                traced.state_tree,
                traced.layout,
                plan,
                flat,
                self.integrator.name,
            )

    def __call__(self, p: Array, constants: Sequence[Array], given: Array | None, settings: Settings) -> Any:
        plan, model = self.plan, self.traced.bind(constants)
        task = Task(
            quantity={"solve": "value", "sensitivities": "gradient"}.get(plan.quantity, plan.quantity),
            p=p,
            directions=jnp.zeros((0, len(p))),
            model=model,
            steady=self.steady,
            moving=self.traced.moving,
            integrator=self.integrator,
            solver=self.solver,
            tolerances=settings.tolerances(model),
            control=plan.control,
            memory=plan.memory,
            functional=sensitivities.evaluate,
            rest=come_to_rest,
            mesh=settings.mesh,
            mesh_capacity=plan.mesh_limit if plan.keep_mesh else 0,
            mesh_limit=plan.mesh_limit,
            is_outermost=True,
        )
        if plan.quantity in ("solve", "sensitivities"):
            states = functools.partial(_states, times=given, endless=plan.endless)
            first_possible(self.traced, task, [None])
            return self._solution(*self._checked(task, constants, settings, states))

        lengths = jnp.ones((1, 1))
        if plan.quantity == "hessian":
            task, lengths = dataclasses.replace(task, directions=jnp.diag(scales(p))), scales(p)[:, None]
        elif given is not None:
            lengths = jnp.max(jnp.abs(given) / scales(p)[None], axis=1, keepdims=True)
            lengths = 1 / jnp.where(lengths == 0, 1.0, lengths)
            task = dataclasses.replace(task, directions=given * lengths)

        method = first_possible(self.traced, task, self._methods(task, settings))
        compute = functools.partial(_derivatives, method=method, lengths=lengths, free=plan.method == "auto")
        return self._result(*self._checked(task, constants, settings, compute, method), method)

    def _checked(
        self,
        task: Task,
        constants: Sequence[Array],
        settings: Settings,
        compute: Callable[[Task], Found],
        method: Method | None = None,
    ) -> tuple[Found, Array]:
        """The result and its estimated error, from as many solves as the check takes."""

        has_roots, request = bool(self.traced.operations("roots")), settings.request
        touchy = has_roots and task.quantity != "value" and not isinstance(method, FiniteDifference)

        def solve(tolerances: Tolerances, stand_in: Array) -> Found:
            model = self.traced.bind(constants, stand_in) if touchy else task.model
            if touchy:
                model = dataclasses.replace(model, touchy=self.traced.bind(constants, jnp.nan))
            found = compute(dataclasses.replace(task, model=model, tolerances=tolerances))
            return found._replace(status=found.status.noting(Signs(at_a_root=touchy and self.steady)))

        if task.mesh is not None or task.mesh_capacity:
            if self.plan.has_error:
                raise InputError(
                    "estimate_error and accuracy solve on several meshes, so keep or follow none"
                )
            if not touchy:
                return jax.jit(solve)(task.tolerances, jnp.zeros(())), jnp.zeros(())
            request = jnp.full((), -jnp.inf)
        fixed = task.integrator.fixed_steps(task.rtol) is not None
        order = task.order
        blind = (
            fixed
            or task.control == "state"
            or (method is not None and method.family not in ("discrete", "continuous"))
        )
        return Check(task.tolerances, request, self.plan.estimate_error, order, fixed, blind).run(solve)

    def _named(self, status: Status) -> Status:
        return dataclasses.replace(
            status, roots=self.traced.operations("roots"), risky=self.traced.operations("risky")
        )

    def _methods(self, task: Task, settings: Settings) -> list[Method | None]:
        if task.mesh is not None:
            found = structure(task.mesh.entries.mode)
            own = structure(self.integrator.first_mode())
            knots = 2 + self.traced.breakpoints + self.traced.samples * task.moving
            expected = task.model.has_events, task.model.switches and (task.model.switches.size,)
            modes = task.mesh.entries.modes
            kept = task.mesh.entries.change is not None, None if modes is None else modes.shape[1:]
            if (
                found != own
                or kept != expected
                or (len(task.mesh.timeline.tau), len(task.mesh.timeline.rank))
                != (
                    knots,
                    self.traced.samples,
                )
            ):
                raise InputError("this mesh was kept from another problem or another integrator")
        if task.quantity == "value":
            return [None]
        if self.plan.method == "auto":
            if task.quantity == "hessian":
                memory.refuse_beyond_limit(task, "any method", 32 * len(task.p) ** 2)
            return [*auto.choices(task)]
        static = self.plan.method.static
        method: Method = static if settings.method is None else eqx.combine(settings.method, static)
        if (task.mesh is not None or task.mesh_capacity) and method.family != "discrete":
            raise InputError(
                f"only the discrete methods keep or follow a mesh, and {method.name!r} is not one"
            )
        return [method]

    def _result(self, found: Found, error: Array, method: Method | None) -> Result:
        status, (*numbers, mesh) = self._named(found.status), found.numbers
        value, gradient, products, error = jax.tree.map(
            lambda a: jnp.where(status.ok, a, jnp.nan), (*numbers, error if self.plan.has_error else None)
        )
        layout, quantity, hvp, hessian = self.traced.layout, self.plan.quantity, products, None
        if not self.flat:
            gradient = None if gradient is None else layout.like(layout.split(gradient))
            hvp = (
                layout.like(layout.split(products if self.plan.stacked else products[0]))
                if quantity == "hvp"
                else None
            )
            hessian = layout.matrix_like(products) if quantity == "hessian" else None
        name = None if method is None else method.name
        stats, integrator = Stats(found.work), self.integrator.name
        return Result(value, gradient, hvp, hessian, status, stats, name, error, mesh, integrator=integrator)

    def _solution(self, found: Found, error: Array) -> Solution:
        (times, rows), layout, jacobian = found.numbers, self.traced.layout, None
        rows = jnp.where(found.status.ok, rows, jnp.nan)
        if self.plan.quantity == "sensitivities":
            by_state = self.traced.state(rows[1:])
            jacobian = jax.tree.map(lambda a: layout.like(layout.split(jnp.moveaxis(a, 0, -1))), by_state)
        return Solution(
            times,
            self.traced.state(rows[0]),
            jacobian,
            self._named(found.status),
            Stats(found.work),
            error=jnp.where(found.status.ok, error, jnp.nan) if self.plan.has_error else None,
            integrator=self.integrator.name,
        )


def _derivatives(task: Task, method: Method | None, lengths: Array, free: bool) -> Found:
    """`lengths` are the factors by which the task's directions exceed the user's.

    A method that the user named runs as published. One that is `free` may share its directions among threads.
    """
    compute = sensitivities.evaluate if method is None else method.compute
    outcome = (
        in_blocks(compute, task) if free and isinstance(method, DSOA | DiscreteAdjoint) else compute(task)
    )
    products, sizes = outcome.products, task.scales
    measured = outcome.value if outcome.gradient is None else outcome.gradient * sizes
    if products is not None and task.quantity in ("hvp", "hessian"):
        products = products / lengths
        measured = products * sizes[None]
        if task.quantity == "hessian":
            products = (products + products.T) / 2
            measured = products * jnp.outer(sizes, sizes)
    numbers = outcome.value, outcome.gradient, products
    finite = jnp.stack([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(numbers)]).all()
    status = outcome.status.require(finite, Code.RESULT_NOT_FINITE)
    return Found((*numbers, outcome.mesh), jnp.asarray(measured), outcome.value, status, outcome.work)


def _states(task: Task, times: Array | None, endless: bool) -> Found:
    """Times after a terminal event, whose states are NaN, count for nothing in the error."""
    found = trajectory(task, times, endless)
    rows = jnp.where(jnp.isnan(found.rows), 0.0, found.rows)
    measured = rows[1:] * task.scales[:, None, None] if task.quantity == "gradient" else rows
    return Found((found.times, found.rows), measured, jnp.max(jnp.abs(rows[0])), found.status, found.work)


def _check(traced: Blueprint, plan: Plan) -> None:
    quantity, method = plan.quantity, None if plan.method == "auto" else plan.method.static
    if quantity in ("solve", "sensitivities"):
        if plan.estimate_error or plan.keep_mesh:
            raise InputError(
                f"{quantity} takes neither estimate_error nor keep_mesh, which are for functionals"
            )
    elif traced.problem.objective is None:
        raise InputError(f"the problem has no objective, so it has no {quantity}")
    if quantity not in ("solve", "value") and traced.m == 0:
        raise InputError("p has no floating-point entries to differentiate by")
    if traced.problem.kind == "steady" and plan.keep_mesh:
        raise InputError("a steady state has no mesh to keep")
    if plan.estimate_error and plan.keep_mesh:
        raise InputError("estimate_error solves on two meshes, so it cannot be combined with keep_mesh")
    if method is not None and quantity in DERIVATIVES and quantity not in method.quantities:
        raise InputError(
            f"the method {method.name!r} gives {' and '.join(method.quantities)}, but no {quantity}"
        )
    if (
        method is not None
        and quantity == "sensitivities"
        and method.name not in ("dd", "discrete-forward", "hybrid", "discrete-hybrid")
    ):
        raise InputError(
            f"sensitivities need a forward method, 'dd' or 'discrete-forward', not {method.name!r}"
        )
