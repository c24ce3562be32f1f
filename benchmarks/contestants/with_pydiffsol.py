"""pydiffsol, compiled by LLVM. It has no second derivatives: those are differences of its gradients."""

from functools import partial

import numpy as np
import pydiffsol as ds

from benchmarks.contestants import Setup
from benchmarks.contestants.differences import STEPS, differenced
from benchmarks.contestants.diffsl_models import MODELS, Model
from benchmarks.tolerances import Tolerance
from benchmarks.tracks import Track
from benchmarks.worker import Call, Solver
from odesens.experiments.catalogue import Case, load


def setups(track: Track, quantity: str, winners: dict[str, Setup]) -> list[Setup]:
    earlier = winners.get("hvp" if quantity == "hessian" else "gradient")
    if quantity == "hessian" and earlier and load(track.entry).p.size > 10:
        return [earlier | {"step": step} for step in dict.fromkeys([earlier["step"], STEPS[1]])]
    if quantity == "hessian" and earlier:
        return [earlier | {"step": step} for step in dict.fromkeys([earlier["step"], *STEPS])]
    if track.states > 50:
        found = [{"solver": "tsit45", "matrix": "faer_sparse"}]
        found += [{"solver": "bdf", "matrix": "faer_sparse", "linear": linear} for linear in ("klu", "lu")]
    else:
        solvers = ["bdf", "esdirk34"] if track.stiff else ["tsit45", "bdf"]
        found = [{"solver": solver, "matrix": "nalgebra_dense"} for solver in solvers]
    if track.name == "two_tanks":
        found += [setup | {"events": True} for setup in found]
    if quantity == "value":
        return found
    if quantity == "hvp" and earlier:
        found = [
            setup
            for setup in found
            if all(earlier.get(key) == setup[key] for key in setup.keys() - {"solver"})
        ]
    modes = ["forward", "reverse"] if load(track.entry).p.size <= 25 else ["reverse"]
    found = [setup | {"mode": mode} for setup in found for mode in modes]
    found += [setup | {"control": "state"} for setup in found if setup["mode"] == "forward"]
    if quantity == "gradient":
        return found
    likely = [
        s for s in found if earlier and s["solver"] == earlier["solver"] and s["mode"] == earlier["mode"]
    ]
    return [setup | {"step": step} for step in STEPS for setup in (found if step == STEPS[0] else likely)]


def build(case: Case, track: Track, quantity: str, setup: Setup) -> Solver:
    model = MODELS[track.name](case, **({"events": True} if setup.get("events") else {}))
    ode = ds.Ode(
        model.code,
        matrix_type=getattr(ds, setup["matrix"]),
        linear_solver=getattr(ds, setup.get("linear", "default")),
        ode_solver=getattr(ds, setup["solver"]),
    )
    ode.integrate_out = model.integral
    ode.options.min_timestep = 1e-20  # The default stops the adjoints of stiff kinetics at their first step.
    p = np.array(case.p)
    gradient = partial(_forward if setup.get("mode") == "forward" else _reverse, ode, model)
    if quantity in ("value", "gradient"):
        call = partial(partial(_value, ode, model) if quantity == "value" else gradient, p)
    else:
        call = differenced(gradient, case, quantity, setup["step"])

    def at(tolerance: Tolerance) -> Call:
        ode.rtol, ode.atol = tolerance
        if model.integral:
            ode.out_rtol, ode.out_atol = tolerance
        if quantity != "value" and setup.get("control") != "state":
            ode.sens_rtol, ode.sens_atol = ode.param_rtol, ode.param_atol = tolerance
        return call

    return at


def _value(ode: ds.Ode, model: Model, p: np.ndarray) -> float:
    out = ode.solve_dense(p / model.scale, model.times).ys
    return out[0, -1] if model.data is None else np.sum((out - model.data) ** 2)


def _slope(model: Model, out: np.ndarray) -> np.ndarray:
    return np.ones_like(out) if model.data is None else 2 * (out - model.data)


def _forward(ode: ds.Ode, model: Model, p: np.ndarray) -> np.ndarray:
    solution = ode.solve_fwd_sens(p / model.scale, model.times)
    return np.reshape(solution.sens, (p.size, -1)) @ _slope(model, solution.ys).ravel() / model.scale


def _reverse(ode: ds.Ode, model: Model, p: np.ndarray) -> np.ndarray:
    if model.integral:
        return np.ravel(ode.solve_continuous_adjoint(p / model.scale, model.times[-1])[1]) / model.scale
    solution, checkpoint = ode.solve_adjoint_fwd(p / model.scale, model.times)
    return np.ravel(ode.solve_adjoint_bkwd(solution, checkpoint, _slope(model, solution.ys))) / model.scale
