"""Small stiff problems."""

from dataclasses import replace
from functools import cache
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.objectives import Integral, Terminal
from odesens.core.problem import Problem
from odesens.experiments.catalogue.case import Case, make_case


def _robertson_ode(t: Array, y: Array, k: Array) -> Array:
    slow, fast, back = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return jnp.stack([back - slow, slow - back - fast, fast])


def _robertson_dae(t: Array, y: Array, k: Array) -> Array:
    slow, fast, back = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return jnp.stack([back - slow, slow - back - fast, y[0] + y[1] + y[2] - 1])


@cache
def robertson(form: Literal["ode", "dae", "implicit"], objective: Literal["point", "integral"]) -> Case:
    """Robertson's kinetics on [0, 40]; J is y1(40) or the integral of y3."""
    goal = Terminal(lambda t, y, k: y[0]) if objective == "point" else Integral(lambda t, y, k: y[2])
    y0, span, mass = np.array([1.0, 0.0, 0.0]), (0.0, 40.0), np.array([1.0, 1.0, 0.0])
    if form == "ode":
        problem = Problem(_robertson_ode, y0, span, goal)
    elif form == "dae":
        problem = Problem(_robertson_dae, y0, span, goal, mass=mass)
    else:
        problem = Problem.implicit(
            lambda t, y, ydot, k: mass * ydot - _robertson_dae(t, y, k), y0, span, goal
        )
    return make_case(problem, [0.04, 3e7, 1e4])


@cache
def stiff_van_der_pol() -> Case:
    """x'' = mu (1 - x^2) x' - x through its first fast transition; p = (mu, x(0), x'(0)), J = x(1000).

    The sensitivities grow by many orders in the transition and cancel afterwards, so double precision leaves
    two digits of the Hessian. The known values are fourth-order differences of J in quadruple precision, from
    Radau collocation with 8 stages. Halving the step of 1e-4 changes none of these digits.
    """

    def rhs(t: Array, x: Array, p: Array) -> Array:
        return jnp.stack([x[1], p[0] * (1 - x[0] ** 2) * x[1] - x[0]])

    problem = Problem(rhs, lambda p: p[1:], (0.0, 1000.0), Terminal(lambda t, x, p: x[0]))
    gradient = [-7.531943763708e-4, -1.130314504225, -3.767715432718e-4]
    hessian = [
        [2.056841649841e-6, 8.26233448635e-4, 6.521828071453e-7],
        [8.26233448635e-4, 0.2979961150186, 6.016942187082e-4],
        [6.521828071453e-7, 6.016942187082e-4, 2.005647711574e-7],
    ]
    return replace(make_case(problem, [1000.0, 2.0, 0.0]), known=(gradient, hessian))


SPECIES = "NO2 NO O3P O3 HO2 OH HCHO CO ALD MEO2 C2O3 CO2 PAN CH3O HNO3 O1D SO2 SO4 NO3 N2O5".split()  # noqa: SIM905
POLLUTED_AIR = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}
REACTIONS = {
    "NO2 > NO O3P": 0.35,
    "NO O3 > NO2": 26.6,
    "HO2 NO > NO2 OH": 1.23e4,
    "HCHO > HO2 HO2 CO": 8.6e-4,
    "HCHO > CO": 8.2e-4,
    "HCHO OH > HO2 CO": 1.5e4,
    "ALD > MEO2 HO2 CO": 1.3e-4,
    "ALD OH > C2O3": 2.4e4,
    "C2O3 NO > NO2 MEO2 CO2": 1.65e4,
    "C2O3 NO2 > PAN": 9e3,
    "PAN > C2O3 NO2": 0.022,
    "MEO2 NO > CH3O NO2": 1.2e4,
    "CH3O > HCHO HO2": 1.88,
    "NO2 OH > HNO3": 1.63e4,
    "O3P > O3": 4.8e6,
    "O3 > O1D": 3.5e-4,
    "O3 > O3P": 0.0175,
    "O1D > OH OH": 1e8,
    "O1D > O3P": 4.44e11,
    "SO2 OH > SO4 HO2": 1.24e3,
    "NO3 > NO": 2.1,
    "NO3 > NO2 O3P": 5.78,
    "NO2 O3 > NO3": 0.0474,
    "NO3 NO2 > N2O5": 1.78e3,
    "N2O5 > NO3 NO2": 3.12,
}


@cache
def pollution() -> Case:
    """POLLU (Verwer 1994): 20 species, 25 mass-action rate constants; J is the ozone after 60 minutes."""
    sides = [
        [[SPECIES.index(name) for name in side.split()] for side in text.split(">")] for text in REACTIONS
    ]

    def rhs(t: Array, y: Array, k: Array) -> Array:
        # Unrolled into scalar arithmetic: the network is sparse, and a stoichiometric matrix would hide that.
        amounts = list(y)
        change = [jnp.zeros(())] * len(SPECIES)
        for rate, (used, made) in zip(k, sides, strict=True):
            for i in used:
                rate = rate * amounts[i]
            for i in used:
                change[i] = change[i] - rate
            for i in made:
                change[i] = change[i] + rate
        return jnp.stack(change)

    y0 = np.array([POLLUTED_AIR.get(name, 0.0) for name in SPECIES])
    ozone = Terminal(lambda t, y, k: y[SPECIES.index("O3")])
    return make_case(Problem(rhs, y0, (0.0, 60.0), ozone), list(REACTIONS.values()))
