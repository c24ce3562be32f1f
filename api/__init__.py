"""First and second derivatives of functionals of ODEs and DAEs. Importing it turns on JAX's 64-bit mode."""

import importlib
from typing import TYPE_CHECKING, Any

from odesens.compiler.optimiser import wait_for_optimiser
from odesens.core.errors import AccuracyWarning, InputError, SolveError
from odesens.core.events import Event, TimedEvent
from odesens.core.likelihood import Likelihood
from odesens.core.linear.gmres import GMRES
from odesens.core.linear.protocol import LinearSolver
from odesens.core.objectives import Integral, LeastSquares, Sampled, Terminal
from odesens.core.problem import Equilibrium, Problem
from odesens.core.results import Result, Solution
from odesens.integrators.bdf import BDF
from odesens.integrators.esdirk import ESDIRK4
from odesens.integrators.explicit import RK4, Dop853, Dopri5, Tsit5
from odesens.integrators.protocol import Integrator, Step
from odesens.integrators.radau import Radau5
from odesens.integrators.runge_kutta import RungeKutta, Tableau
from odesens.methods.calls.disk_cache import enable_compilation_cache
from odesens.methods.calls.entry import gradient, hessian, hvp, sensitivities, solve, value
from odesens.methods.calls.functional import functional
from odesens.methods.continuous import (
    DSOA,
    Adjoint,
    Backsolve,
    DirectDifferentiation,
    Hybrid,
    QuadratureAdjoint,
)
from odesens.methods.differences import FiniteDifference, FiniteDifferenceAdjoint
from odesens.methods.discrete import (
    BinomialAdjoint,
    DiscreteAdjoint,
    DiscreteForward,
    DiscreteHybrid,
    Unrolled,
)
from odesens.methods.protocol import Method
from odesens.methods.registry import register_method

if TYPE_CHECKING:
    from odesens.estimation.petab.reader import read_petab
    from odesens.estimation.tables.reader import read_table
    from odesens.experiments.fitted import FitResult, fit
    from odesens.experiments.harness.compare import compare
    from odesens.experiments.harness.comparison import Comparison

# These bring in pandas or SciPy's optimisers, so they are imported on first use.
_LAZY = {
    "fit": "odesens.experiments.fitted",
    "FitResult": "odesens.experiments.fitted",
    "read_petab": "odesens.estimation.petab.reader",
    "read_table": "odesens.estimation.tables.reader",
    "compare": "odesens.experiments.harness.compare",
    "Comparison": "odesens.experiments.harness.comparison",
}

__all__ = [
    "BDF", "DSOA", "ESDIRK4", "GMRES", "RK4", "AccuracyWarning", "Adjoint", "Backsolve", "BinomialAdjoint",
    "Comparison", "DirectDifferentiation", "DiscreteAdjoint", "DiscreteForward", "DiscreteHybrid", "Dop853",
    "Dopri5", "Equilibrium", "Event", "FiniteDifference", "FiniteDifferenceAdjoint", "FitResult", "Hybrid",
    "InputError", "Integral", "Integrator", "LeastSquares", "Likelihood", "LinearSolver", "Method", "Problem",
    "QuadratureAdjoint", "Radau5", "Result", "RungeKutta", "Sampled", "Solution", "SolveError", "Step",
    "Tableau", "Terminal", "TimedEvent", "Tsit5", "Unrolled", "compare", "enable_compilation_cache", "fit",
    "functional", "gradient", "hessian", "hvp", "read_petab", "read_table", "register_method",
    "sensitivities", "solve", "value", "wait_for_optimiser",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'odesens' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
