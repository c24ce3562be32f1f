"""`integrator="auto"`. docs/choosing.md gives the rules."""

from collections.abc import Callable
from typing import Any

from odesens.core.model.blueprint import Blueprint
from odesens.core.results import Solution

EXPLICIT = ("dopri5", "dop853")
_FEW_STATES, _MANY_RESTARTS = 10, 8
_SHARED = ("rtol", "atol", "longest_step", "linear_solver", "backend")


def is_auto(integrator: Any) -> bool:
    """Whether the choice is left to us."""
    return isinstance(integrator, str) and integrator == "auto"


def by_structure(traced: Blueprint) -> str:
    """The implicit integrator to use, which is safe whether the model is stiff or not."""
    one_step = len(traced.form.mass) <= _FEW_STATES or traced.restarts - traced.samples > _MANY_RESTARTS
    return "radau5" if one_step and traced.problem.kind != "steady" else "bdf"


def by_trial(traced: Blueprint, solve: Callable[[Any], Solution], options: dict[str, Any]) -> str:
    """Simulates with each candidate, which is stopped once it has cost more than the best before it."""
    choice = by_structure(traced)
    if traced.problem.kind != "ode" or not traced.form.mass.all():
        return choice
    plain = {name: options[name] for name in _SHARED} | {"throw": False, "accuracy": False}
    found = solve(plain | {"integrator": "bdf", "max_steps": options["max_steps"]})
    # A step of dopri5 costs about two thirds of one of BDF, and half of one of dop853.
    for name, share in zip(EXPLICIT, (1.5, 0.5), strict=True):
        if not found.status.ok:
            break
        most = max(int(share * (found.stats.steps + found.stats.rejected)), 1)
        found = solve(plain | {"integrator": name, "max_steps": most})
        choice = name if found.status.ok else choice
    return choice
