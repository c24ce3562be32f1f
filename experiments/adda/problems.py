"""The problems of the study. Each has parameters in the equation, the initial state and a boundary value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.methods.adda.pde import PDE, Dirichlet, Functional, Neumann, Pointwise


class Case(NamedTuple):
    title: str
    pde: PDE
    p: dict[str, float]


def _bump(x: Array, centre: float, width: float) -> Array:
    return jnp.exp(-(((x - centre) / width) ** 2))


# Nagumo's equation. A front of width 0.008 crosses half of the domain.
FRONT = PDE(
    rhs=lambda t, x, u, u_x, u_xx, p: (
        p["diffusivity"] * u_xx + p["rate"] * u * (1 - u) * (u - p["threshold"])
    ),
    initial=lambda x, p: (1 - jnp.tanh((x - p["position"]) / 0.016)) / 2,
    left=Dirichlet(lambda t, p: p["inflow"]),
    right=Neumann(0.0),
    functional=Functional(final=lambda t, x, u, u_x, p: u**2),
)

# A hump steepens into a viscous shock, which travels into the region that the functional weighs.
BURGERS = PDE(
    rhs=lambda t, x, u, u_x, u_xx, p: p["viscosity"] * u_xx - u * u_x,
    initial=lambda x, p: p["stream"] + p["hump"] * _bump(x, 0.2, 0.07),
    left=Dirichlet(lambda t, p: p["stream"] + p["ramp"] * t),
    right=Neumann(0.0),
    functional=Functional(final=lambda t, x, u, u_x, p: u**2 * _bump(x, 0.8, 0.1)),
)

# A pulse is carried past a narrow heater. The functional sees only the outlet's value and the inlet's flux.
BOUNDARY = PDE(
    rhs=lambda t, x, u, u_x, u_xx, p: (
        p["diffusivity"] * u_xx - p["velocity"] * u_x + p["heater"] * _bump(x, 0.67, 0.002) / 0.002
    ),
    initial=lambda x, p: p["pulse"] * _bump(x, 0.3, 0.02),
    left=Dirichlet(lambda t, p: p["inflow"] * jnp.sin(jnp.pi * t) ** 2),
    right=Neumann(lambda t, p: p["slope"] * t),
    functional=Functional(boundary=lambda t, left, right, p: right.u**2 + (p["diffusivity"] * left.u_x) ** 2),
)

_FRONT = {"diffusivity": 0.008, "rate": 250.0, "threshold": 0.25, "position": 0.2, "inflow": 1.0}
_BURGERS = {"viscosity": 0.002, "stream": 0.15, "hump": 1.0, "ramp": 0.1}
_CHANNEL = {"diffusivity": 0.002, "velocity": 1.0, "pulse": 1.0, "inflow": 1.0, "slope": 1.0}

CASES = {
    "front": Case("Travelling front", FRONT, _FRONT),
    "burgers": Case("Viscous Burgers", BURGERS, _BURGERS),
    "boundary": Case("Boundary functional", BOUNDARY, _CHANNEL | {"heater": 0.1}),
    "boundary-heater-off": Case("Boundary functional, heater off", BOUNDARY, _CHANNEL | {"heater": 0.0}),
}

_MEMBERS = (FRONT, BURGERS, BOUNDARY)


def _either(functions: Sequence[Pointwise | None]) -> Pointwise:
    """The one of `functions` that p["member"] names, at its own parameters; None counts as zero."""

    def chosen(*arguments: Any) -> Array:
        *point, p = arguments
        total = jnp.zeros(())
        for k, function in enumerate(functions):
            if function is not None:
                total += jnp.where(p["member"] == k, function(*point, p["values"][k]), 0.0)
        return total

    return chosen


FAMILY = PDE(
    rhs=_either([pde.rhs for pde in _MEMBERS]),
    initial=_either([pde.initial for pde in _MEMBERS]),
    left=Dirichlet(_either([pde.left.at for pde in _MEMBERS])),
    right=Neumann(_either([pde.right.at for pde in _MEMBERS])),
    functional=Functional(
        final=_either([pde.functional.final for pde in _MEMBERS]),
        boundary=_either([pde.functional.boundary for pde in _MEMBERS]),
    ),
)
"""The three PDEs as one. Compiling takes far longer than solving, and this way the study compiles once."""


def in_family(case: Case) -> dict[str, Any]:
    """The parameters that make FAMILY this case. Its own are at p["values"][p["member"]]."""
    values = {other.pde: other.p for other in CASES.values()} | {case.pde: case.p}
    return {"member": np.asarray(_MEMBERS.index(case.pde)), "values": tuple(values[pde] for pde in _MEMBERS)}
