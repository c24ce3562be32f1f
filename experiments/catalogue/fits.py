"""Least-squares problems: the three of Nandi & Singh (2018, section 8) and a neural ODE."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from odesens.core.errors import InputError
from odesens.core.objectives import LeastSquares
from odesens.core.problem import Problem
from odesens.experiments.catalogue.case import Case, make_case, require_size

Vector = NDArray[np.float64]

LORENZ_TRUTH = (10.0, 60.0, 8 / 3, 25.0, 30.0)
# The paper's Hybrid columns of Tables 4 and 5. The last two entries for the tanks are levels.
SUPERNOVA_FITS = {
    "sn1999dq": (5.403384, 2.373393, 19.379808, 0.726818, 16.752827, 5.593384),
    "sn1998aq": (14.703456, 2.094139, 15.325273, 0.655405, 14.743411, 4.367690),
    "sn1990N": (13.559125, 2.339984, 17.656378, 0.690075, 10.746995, 4.052911),
}
SUPERNOVA_STARTS = {"sn1999dq": 10.0, "sn1998aq": 10.0, "sn1990N": 5.0}
TANKS_FIT = (0.041799, 0.023774, 0.021544, 0.059152, 0.420434, 0.178367)
TANKS_ROWS = 501


def _simulate(rhs: Callable[[float, Vector], ArrayLike], x0: ArrayLike, times: Vector) -> Vector:
    """Synthetic data come from SciPy, so that they owe nothing to the integrators under test."""
    from scipy.integrate import solve_ivp

    solution = solve_ivp(rhs, (times[0], times[-1]), x0, "DOP853", times, rtol=3e-14, atol=1e-15)
    return np.asarray(solution.y.T)


def _lorenz_rates(x: Array | Vector, p: Array | Vector) -> list[Array]:
    return [p[0] * (x[1] - x[0]), x[0] * (p[1] - x[2]) - x[1], x[0] * x[1] - p[2] * x[2]]


@cache
def lorenz() -> Case:
    """Recover three parameters and two initial values from 101 exact observations, starting far away."""
    times, truth = np.linspace(0.0, 1.0, 101), np.array(LORENZ_TRUTH)
    data = _simulate(lambda t, x: np.array(_lorenz_rates(x, truth)), [20.0, *truth[3:]], times)
    problem = Problem(
        lambda t, x, p: jnp.stack(_lorenz_rates(x, p)),
        lambda p: jnp.array([20.0, p[3], p[4]]),
        (0.0, 1.0),
        LeastSquares(lambda t, x, p: x, times, data),
    )
    guess = [20.0, 75.0, 10.0, 10.0, 15.0]
    return make_case(problem, guess, start=guess)


def _decay_rates(x: Array, p: Array) -> tuple[Array, Array]:
    return x[0] / (8.764 * p[3]), x[1] / (111.42 * p[3])


def _supernova_rhs(t: Array, x: Array, p: Array) -> Array:
    lit = t > p[0]
    age = jnp.where(lit, (t - p[0]) / p[2], 1.0)
    power = age ** (p[1] - 1)
    source = jnp.where(lit, p[1] / p[2] * power * jnp.exp(-age * power), 0.0)
    nickel, cobalt = _decay_rates(x, p)
    return jnp.stack([source - nickel, nickel - cobalt, cobalt])


def _luminosity(t: Array, x: Array, p: Array) -> Array:
    nickel, cobalt = _decay_rates(x, p)
    return p[4] * nickel + p[5] * cobalt


def supernova(name: str, times: Vector, luminosity: Vector) -> Case:
    """A Weibull pulse of nickel decays to cobalt and iron (eqs 72 to 78); residuals are relative."""
    objective = LeastSquares(_luminosity, times, luminosity, weights=1 / luminosity)
    problem = Problem(
        _supernova_rhs,
        np.zeros(3),
        (0.0, float(times.max())),
        objective,
        breakpoints=lambda p: p[:1],
    )
    return make_case(problem, SUPERNOVA_FITS[name], start=np.full(6, SUPERNOVA_STARTS[name]))


def two_tanks(times: Vector, pump: Vector, lower_level: Vector) -> Case:
    """Cascaded tanks in the square roots z of their levels (eqs 81 and 82); p = (p1, .., p4, z(0))."""
    times, lower_level, held = times[:TANKS_ROWS], lower_level[:TANKS_ROWS], jnp.asarray(pump[:TANKS_ROWS])
    spacing = float(times[-1]) / max(times.size - 1, 1)
    if times.size < 2 or not np.allclose(times, spacing * np.arange(times.size), rtol=1e-12, atol=0):
        raise InputError("The two-tank record must start at t = 0 and be evenly spaced.")

    def rhs(t: Array, z: Array, p: Array) -> Array:
        u = held[jnp.clip(jnp.asarray(t / spacing).astype(int), 0, times.size - 2)]
        return jnp.stack([p[1] * u / z[0] - p[0], p[3] * z[0] / z[1] - p[2]]) / 2

    objective = LeastSquares(lambda t, z, p: z[1] ** 2, times, lower_level)
    problem = Problem(rhs, lambda p: p[4:], (0.0, float(times[-1])), objective, breakpoints=times[1:-1])
    return make_case(problem, [*TANKS_FIT[:4], *np.sqrt(TANKS_FIT[4:])], start=[0.05] * 4 + [0.5] * 2)


@cache
def neural_ode(width: int = 16) -> Case:
    """x' = W2 tanh(W1 x + b1) + b2 in the plane, fitted to 21 points of a spiral; 5 width + 2 parameters."""
    require_size("width", width, 1)

    def rhs(t: Array, x: Array, p: Array) -> Array:
        layers = p[:-2].reshape(5, width)
        hidden = jnp.tanh(layers[0] * x[0] + layers[1] * x[1] + layers[2])
        return layers[3:] @ hidden + p[-2:]

    times, x0 = np.linspace(0.0, 2.0, 21), np.array([2.0, 0.0])
    data = _simulate(lambda t, x: np.array([[-0.1, 2.0], [-2.0, -0.1]]) @ x, x0, times)
    spread = np.repeat([0.7, 0.7, 0.5, width**-0.5, width**-0.5], width)
    weights = np.append(spread, [0.1, 0.1]) * np.random.RandomState(0).standard_normal(5 * width + 2)
    problem = Problem(rhs, x0, (0.0, 2.0), LeastSquares(lambda t, x, p: x, times, data))
    return make_case(problem, weights, start=weights)
