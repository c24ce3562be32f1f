"""diffrax, on the catalogue's own JAX functions, with the whole computation under one `jax.jit`."""

from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.contestants import Setup
from benchmarks.contestants.data import pump_steps
from benchmarks.tolerances import Tolerance
from benchmarks.tracks import Track
from benchmarks.worker import Solver
from odesens.core.objectives import Integral, Terminal
from odesens.experiments.catalogue import Case, load

# Reverse mode stores every step, which saves recomputing them, so this bound is kept near the need.
_MAX_STEPS = {"heat_1600": 2048, "pollution": 1024, "van_der_pol": 512, "brusselator": 512}


def setups(track: Track, quantity: str, winners: dict[str, Setup]) -> list[Setup]:
    case = load(track.entry)
    if case.problem.mass is not None:
        return []
    # Its implicit solvers have dense Jacobians only, so it solves the PDEs explicitly.
    solvers = ["Kvaerno5", "Kvaerno4"] if track.stiff and track.states <= 50 else ["Tsit5", "Dopri8"]
    if quantity == "value":
        return [{"solver": solver} for solver in solvers]
    modes = ["forward", "reverse"] if case.p.size <= 100 else ["reverse"]
    if quantity == "hessian" and "hvp" in winners:
        modes = [winners["hvp"]["mode"]]
    elif track.states * case.p.size < 100 or (
        quantity == "hvp" and winners.get("gradient", {}).get("mode") == "forward" and case.p.size <= 25
    ):
        modes = ["forward"]  # So few tangents cost less than storing steps, and nesting widens the gap.
    return [{"solver": solver, "mode": mode} for solver in solvers for mode in modes]


def build(case: Case, track: Track, quantity: str, setup: Setup) -> Solver:
    first = jax.jacfwd if setup.get("mode") == "forward" else jax.grad

    def compute(p: Array, u: Array, tolerance: Array) -> Array:
        value = partial(_functional(case, track, quantity, setup), tolerance=tolerance)
        if quantity == "hvp":
            return jax.jvp(first(value), (p,), (u,))[1]
        return {"value": value, "gradient": first(value), "hessian": jax.jacfwd(first(value))}[quantity](p)

    compiled = jax.jit(compute).lower(case.p, case.direction, np.ones(2)).compile()

    def at(tolerance: Tolerance) -> Callable[[], Array]:
        both = jnp.asarray(np.array(tolerance))
        return lambda: compiled(case.p, case.direction, both).block_until_ready()

    return at


def _functional(case: Case, track: Track, quantity: str, setup: Setup) -> Callable[..., Array]:
    problem, goal, steps = case.problem, case.problem.objective, _MAX_STEPS.get(track.name, 256)
    reverse, integral = setup.get("mode") == "reverse", isinstance(goal, Integral)
    sampled = not isinstance(goal, Terminal | Integral)
    nested = reverse and quantity != "gradient"
    solver = getattr(diffrax, setup["solver"])(**({"scan_kind": "bounded"} if nested else {}))
    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps) if reverse else diffrax.ForwardMode()
    if nested and sampled:  # As its example on Hessians prescribes for SaveAt(ts=...).
        adjoint = diffrax.DirectAdjoint()
    jumps = problem.breakpoints
    if track.name == "two_tanks":
        jumps = goal.times[np.flatnonzero(np.diff(pump_steps())) + 1]

    def field(t: Array, y: Array, p: Array) -> Array:
        return (problem.rhs(t, y[0], p), goal(t, y[0], p)) if integral else problem.rhs(t, y, p)

    def value(p: Array, tolerance: Array) -> Array:
        x0 = jnp.asarray(problem.x0(p) if callable(problem.x0) else problem.x0)
        controller = diffrax.PIDController(rtol=tolerance[0], atol=tolerance[1])
        if jumps is not None:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.asarray(jumps))
        start, end = map(float, problem.t_span)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            start,
            end,
            None,
            (x0, 0.0) if integral else x0,
            p,
            saveat=diffrax.SaveAt(ts=goal.times) if sampled else diffrax.SaveAt(t1=True),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=steps if reverse else 20_000,
            throw=False,
        )
        if sampled:
            return goal.total(solution.ys, p)
        return solution.ys[1][0] if integral else goal(end, solution.ys[0], p)

    return value
