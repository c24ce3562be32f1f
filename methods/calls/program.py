"""What one call computes: from the user's flat arguments, through a method, to a result in the shape of p."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from odesens.core.accuracy import relative_error, scales
from odesens.core.arrays import structure, take
from odesens.core.errors import InputError
from odesens.core.linear.choice import SOLVERS, solver_for, solver_key
from odesens.core.model.blueprint import Blueprint
from odesens.core.results import Result, Solution, Stats
from odesens.core.status import Code
from odesens.integrators.registry import resolve_integrator
from odesens.methods import auto
from odesens.methods.calls.options import Plan, Settings
from odesens.methods.passes import memory, sensitivities
from odesens.methods.passes.task import Outcome, Task, each
from odesens.methods.passes.trajectory import trajectory
from odesens.methods.protocol import DERIVATIVES, Method

_TIGHTER = 10.0


class Program:
    """Called with (p, constants, directions or times, settings). If `flat`, results are not unflattened.

    Programs with the same `key` compute the same from their arguments. It is None if that cannot be known.
    """

    def __init__(self, traced: Blueprint, plan: Plan, flat: bool = False) -> None:
        self.traced, self.plan, self.flat = traced, plan, flat
        problem, self.integrator = traced.problem, resolve_integrator(plan.integrator)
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
            self.key = traced.structure, solver, traced.state_tree, traced.layout, plan, flat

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
            mesh=settings.mesh,
            mesh_capacity=plan.mesh_limit if plan.keep_mesh else 0,
            mesh_limit=plan.mesh_limit,
        )
        if plan.quantity in ("solve", "sensitivities"):
            return self._solution(task, given)

        lengths = jnp.ones((1, 1))
        if plan.quantity == "hessian":
            task, lengths = dataclasses.replace(task, directions=jnp.diag(scales(p))), scales(p)[:, None]
        elif given is not None:
            lengths = jnp.max(jnp.abs(given) / scales(p)[None], axis=1, keepdims=True)
            lengths = 1 / jnp.where(lengths == 0, 1.0, lengths)
            task = dataclasses.replace(task, directions=given * lengths)
        method = self._method(task, settings)

        def compute(task: Task) -> Outcome:
            outcome = sensitivities.evaluate(task) if method is None else method.compute(task)
            if outcome.products is None:
                return outcome
            products = outcome.products / lengths
            return outcome._replace(
                products=(products + products.T) / 2 if plan.quantity == "hessian" else products
            )

        outcome, error = _with_error(task, compute) if plan.estimate_error else (compute(task), None)
        return self._result(outcome, method, error)

    def _method(self, task: Task, settings: Settings) -> Method | None:
        if task.mesh is not None:
            found, own = (
                structure(task.mesh.entries.mode),
                structure(self.integrator.first_mode()),
            )
            knots = 2 + self.traced.breakpoints + self.traced.samples * task.moving
            if found != own or (len(task.mesh.timeline.tau), len(task.mesh.timeline.rank)) != (
                knots,
                self.traced.samples,
            ):
                raise InputError("this mesh was kept from another problem or another integrator")
        if task.quantity == "value":
            return None
        if self.plan.method == "auto":
            if task.quantity == "hessian":
                memory.refuse_beyond_limit(task, "any method", 32 * len(task.p) ** 2)
            return auto.choose(task)
        static = self.plan.method.static
        method: Method = static if settings.method is None else eqx.combine(settings.method, static)
        if (task.mesh is not None or task.mesh_capacity) and method.family != "discrete":
            raise InputError(
                f"only the discrete methods keep or follow a mesh, and {method.name!r} is not one"
            )
        return method

    def _result(self, outcome: Outcome, method: Method | None, error: Array | None) -> Result:
        numbers = outcome.value, outcome.gradient, outcome.products, error
        finite = jnp.stack([jnp.all(jnp.isfinite(a)) for a in jax.tree.leaves(numbers[:3])]).all()
        status = outcome.status.require(finite, Code.RESULT_NOT_FINITE)
        value, gradient, products, error = jax.tree.map(lambda a: jnp.where(status.ok, a, jnp.nan), numbers)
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
        return Result(value, gradient, hvp, hessian, status, Stats(outcome.work), name, error, outcome.mesh)

    def _solution(self, task: Task, times: Array | None) -> Solution:
        found, layout = trajectory(task, times), self.traced.layout
        jacobian = None
        if task.quantity == "gradient":
            by_state = self.traced.state(found.rows[1:])
            jacobian = jax.tree.map(lambda a: layout.like(layout.split(jnp.moveaxis(a, 0, -1))), by_state)
        return Solution(
            found.times, self.traced.state(found.rows[0]), jacobian, found.status, Stats(found.work)
        )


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


def _with_error(task: Task, compute: Any) -> tuple[Outcome, Array]:
    """Solves again with tolerances ten times tighter, or steps half as long, and takes the difference.

    With an order of 4 or more, the second solve costs at most 1.8 times the first.
    """
    if task.mesh is not None:
        raise InputError("estimate_error solves on two meshes, so it cannot follow a given one")
    tolerances, fixed = task.tolerances, task.integrator.fixed_steps(task.rtol) is not None
    factor = 1.0 if fixed else jnp.where(task.rtol >= 1e-13, 1 / _TIGHTER, _TIGHTER)

    def solve(again: Array) -> Outcome:
        scale = jnp.where(again, factor, 1.0)
        changed = tolerances._replace(
            rtol=scale * tolerances.rtol,
            atol=scale * tolerances.atol,
            max_steps=tolerances.max_steps * (1 + 2 * again),
            refinement=1.0 + again,
        )
        return compute(dataclasses.replace(task, tolerances=changed))  # type: ignore[no-any-return]

    both = each(solve, jnp.array([False, True]))
    asked = {"value": both.value, "gradient": both.gradient}.get(task.quantity, both.products)
    assert asked is not None
    error = relative_error(task.quantity, asked[0], asked[1], task.p) / jnp.maximum(factor - 1, 0.87)
    value, gradient, products = take((both.value, both.gradient, both.products), 0)
    return both._replace(value=value, gradient=gradient, products=products), error
