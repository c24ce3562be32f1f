"""CasADi: CVODES, or IDAS for a DAE, on SX models, with its own sensitivity equations.

Second derivatives may also be differences of its gradients.
"""

import shutil
import tempfile
from contextlib import chdir
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.contestants import Setup
from benchmarks.contestants.casadi_models import MODELS
from benchmarks.contestants.differences import STEPS, differenced
from benchmarks.tolerances import Tolerance
from benchmarks.tracks import Track
from benchmarks.worker import Call, Solver
from odesens.experiments.catalogue import Case, load

SOLVERS: dict[str, dict[str, Any]] = {
    "adams": {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"},
    "bdf-qr": {"linear_solver": "qr"},
    "bdf-csparse": {"linear_solver": "csparse"},
    "bdf-gmres": {"newton_scheme": "gmres", "use_preconditioner": False},
}
_JIT = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2"]}}


def setups(track: Track, quantity: str, winners: dict[str, Setup]) -> list[Setup]:
    gradient, product = winners.get("gradient"), winners.get("hvp", {})
    earlier = product if quantity == "hessian" and "step" not in product else gradient
    exact = _exact(track, quantity, earlier if quantity in ("hvp", "hessian") else None)
    if quantity in ("value", "gradient") or not gradient:
        return exact
    gradient = {key: value for key, value in gradient.items() if key != "jit"}
    steps = [product.get("step", STEPS[1])] if quantity == "hessian" and track.states > 10 else STEPS[:3]
    return [gradient | {"step": step} for step in steps] + exact


def _exact(track: Track, quantity: str, earlier: Setup | None) -> list[Setup]:
    if track.states > 50:
        solvers = ["bdf-gmres", "adams", "bdf-csparse"]
    else:
        solvers = ["bdf-qr", "bdf-csparse"] if track.stiff else ["adams", "bdf-qr"]
    if quantity == "value":
        return [{"solver": solver} for solver in solvers]
    if earlier and track.states > 10:
        solvers = [earlier["solver"]]
    modes = ["reverse", "forward"] if load(track.entry).p.size <= 25 else ["reverse"]
    if earlier and quantity == "hessian" and track.states > 50:
        modes = [earlier["mode"]]
    elif quantity == "hvp" and track.states > 10 and earlier and earlier["mode"] == "reverse":
        modes = ["reverse"]
    found = [{"solver": solver, "mode": mode} for solver in solvers for mode in modes]
    if track.name == "van_der_pol":
        found += [setup | {"restarts": True} for setup in found]
    if quantity != "gradient":  # The exact Newton matrix of the nested equations is costly to factor.
        lean = {"second_order_correction": False}
        found = [setup | lean for setup in found if setup["solver"] in ("bdf-qr", "bdf-csparse")] + found
    if quantity == "hvp" and track.name == "pollution":  # Here the adjoints of one direction often fail.
        found.insert(0, found[0] | {"from_hessian": True})
    return found + ([found[0] | {"by_columns": True}] if quantity == "hessian" else [])


def refinements(track: Track, quantity: str, setup: Setup) -> list[Setup]:
    """Keeping the forward solution saves recomputing it. C code for the larger models takes minutes."""
    changes: list[Setup] = [{"steps_per_checkpoint": 1000}] if setup.get("mode") == "reverse" else []
    if "mode" in setup and setup["solver"] in ("bdf-qr", "bdf-csparse") and len(setup) == 2:
        changes.append({"second_order_correction": False})
    quantity = "gradient" if "step" in setup else quantity
    directions = {"value": 1, "gradient": 2, "hvp": 4, "hessian": 2 * load(track.entry).p.size}[quantity]
    return changes + ([{"jit": True}] if track.states * directions < 100 else [])


def build(case: Case, track: Track, quantity: str, setup: Setup) -> Solver:
    derived = "gradient" if "step" in setup else quantity
    model = MODELS[track.name](case, **({"restarts": True} if setup.get("restarts") else {}))
    options = SOLVERS[setup["solver"]] | {"quad_err_con": True, "max_num_steps": 100_000}
    options |= {
        key: setup[key] for key in ("steps_per_checkpoint", "second_order_correction") if key in setup
    }
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    if setup.get("mode") == "forward":
        options["enable_reverse"] = False
    if setup.get("jit") and shutil.which("gcc"):
        options |= _JIT
    plugin = "idas" if "alg" in model.dae else "cvodes"

    def at(tolerance: Tolerance) -> Call:
        p, u = ca.MX.sym("p", case.p.size), ca.MX.sym("u", case.p.size)
        accuracy = {"reltol": tolerance.rtol, "abstol": tolerance.atol}
        integrator = cache(lambda grid: ca.integrator("F", plugin, model.dae, 0.0, grid, options | accuracy))
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):  # The C files are written here.
            value = model.objective(lambda grid, **inputs: integrator(tuple(grid))(**inputs), p)
            function = ca.Function("J", [p, u], [ca.densify(_derive(value, p, u, derived, setup))])
        arguments = [ca.DM(np.asarray(case.p)), ca.DM(np.asarray(case.direction))]
        if "step" in setup:
            return differenced(lambda q: function(q, 0).full().ravel(), case, quantity, setup["step"])
        return lambda: function.call(arguments)[0].full().squeeze()

    return at


def _derive(value: ca.MX, p: ca.MX, u: ca.MX, quantity: str, setup: Setup) -> ca.MX:
    if quantity == "value":
        return value
    every = ca.DM(np.eye(p.numel())) if quantity == "hessian" or setup["mode"] == "forward" else None
    gradient = ca.gradient(value, p) if setup["mode"] == "reverse" else ca.jtimes(value, p, every).T
    if quantity == "gradient":
        return gradient
    if setup.get("from_hessian"):
        return ca.jtimes(gradient, p, ca.DM(np.eye(p.numel()))) @ u
    if quantity == "hvp":
        return ca.jtimes(gradient, p, u)
    if setup.get("by_columns"):
        return ca.Function("product", [p, u], [ca.jtimes(gradient, p, u)]).map(p.numel())(p, every)
    return ca.jtimes(gradient, p, every)
