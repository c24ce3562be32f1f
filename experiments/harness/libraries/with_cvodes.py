"""CVODES through CasADi, on SX expressions that are translated from the traced model."""

import contextlib
import functools
import io
import itertools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from odesens.experiments.harness.libraries.contestants import Prepared, Request
from odesens.experiments.harness.libraries.flat import Answer, Flat, Vector
from odesens.experiments.harness.libraries.to_casadi import translate

_MANY_STATES = 50
_INSIDE = 1e-14  # how far inside a segment the model is read at its ends, as a share of the largest time


def prepare(request: Request, solver: str, mode: str) -> Prepared:
    problem = request.problem
    n, m = problem.states, problem.point.size
    equations, options = _equations(problem), _options(request, solver, mode)
    first = translate(problem.x0, (m,))
    pointwise = translate(problem.pointwise, (len(problem.times), n), (m,))

    def at(rtol: float, atol: float) -> Callable[[], Answer]:
        @functools.cache
        def solve(grid: tuple[float, ...], longest: float) -> Any:
            accuracy = {"reltol": rtol, "abstol": atol, "max_step_size": longest}
            return ca.integrator("solve", "cvodes", equations, 0.0, list(grid), options | accuracy)

        p = ca.MX.sym("p", m)
        x, integral = first(p), 0
        states = [x] * int(problem.times[0] == problem.start)
        for low, high in itertools.pairwise([problem.start, *problem.breakpoints, problem.times[-1]]):
            inside = (problem.times[(problem.times > low) & (problem.times <= high)] - low) / (high - low)
            found = solve(
                tuple(np.union1d(inside, 1.0).tolist()), (request.longest_step or 0.0) / (high - low)
            )(x0=x, p=ca.vertcat(p, low, high) if len(problem.breakpoints) else p)
            states += ca.horzsplit(found["xf"])[: len(inside)]
            x, integral = found["xf"][:, -1], integral + (found["qf"][-1] if "quad" in equations else 0)
        value = pointwise(ca.vertcat(*states), p) + integral
        derivative = ca.gradient(value, p) if mode == "reverse" else ca.jtimes(value, p, ca.DM.eye(m)).T
        shape: tuple[int, ...] = (m,)
        if request.quantity != "gradient":
            directions = np.eye(m) if request.directions is None else request.directions
            derivative, shape = ca.jtimes(derivative, p, ca.DM(np.atleast_2d(directions).T)), directions.shape
        # J in the same function would cost a solve of its own at every call.
        function, point = ca.Function("derivative", [p], [ca.densify(derivative)]), ca.DM(problem.point)
        objective, failure = _evaluate(ca.Function("value", [p], [value]), point, ())

        def call() -> Answer:
            numbers, reason = _evaluate(function, point, shape)
            return Answer(objective, numbers, failure or reason)

        return call

    return Prepared(at, lambda failure: failure or "")


def _equations(problem: Flat) -> dict[str, Any]:
    """The ODE on one segment, with a clock that runs from 0 to 1, so that segments can share an integrator.

    Each has a solve of its own, since CVODES must start again where the model jumps.
    """
    n, m = problem.states, problem.point.size
    clock, x, p = ca.SX.sym("clock"), ca.SX.sym("x", n), ca.SX.sym("p", m)
    equations, low, high = {"t": clock, "x": x, "p": p}, problem.start, float(problem.times[-1])
    length: Any = high - low
    t = low + length * clock
    if len(problem.breakpoints):
        margin, first, last = _INSIDE * max(abs(low), abs(high)), ca.SX.sym("first"), ca.SX.sym("last")
        equations["p"], length = ca.vertcat(p, first, last), last - first
        t = ca.fmin(ca.fmax(first + length * clock, first + margin), last - margin)
    for name, function in (("ode", problem.rhs), ("quad", problem.integrand)):
        if function is not None:
            equations[name] = length * translate(function, (), (n,), (m,))(t, x, p)
    return equations


def _options(request: Request, solver: str, mode: str) -> dict[str, Any]:
    options: dict[str, Any] = {"quad_err_con": True, "max_num_steps": request.max_steps or 100_000}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    options |= {"enable_reverse": mode == "reverse"}
    if solver == "Adams":
        options |= {"steps_per_checkpoint": 1000}  # A stiff backward pass runs out of steps over so many.
        return options | {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
    # The exact Newton matrix of the nested equations is costly to factor.
    options |= {"second_order_correction": request.quantity == "gradient"}
    return options | {"linear_solver": "csparse" if request.problem.states > _MANY_STATES else "qr"}


def _evaluate(function: Any, point: Any, shape: tuple[int, ...]) -> tuple[Vector, str | None]:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # where a failure lists every input
            return function.call([point])[0].full().T.reshape(shape), None
    except RuntimeError as error:
        return np.full(shape, np.nan), str(error).splitlines()[-1].rpartition(": ")[2]
