"""Control of the van der Pol oscillator (Ozyurt & Barton 2005, section 4.1)."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from odesens.core.errors import InputError
from odesens.core.objectives import Terminal
from odesens.core.problem import Problem
from odesens.experiments.catalogue.case import Case, make_case, require_size


def piecewise_linear(fraction: Array, values: Array, knots: int) -> Array:
    """Interpolate the first `knots` of `values`, spread evenly over [0, 1], touching only two of them."""
    if knots == 1:
        return values[0]
    position = fraction * (knots - 1)
    cell = jnp.clip(jnp.asarray(position).astype(int), 0, knots - 2)
    left, right = lax.dynamic_slice(values, (cell,), (2,))
    return jnp.asarray(left + (position - cell) * (right - left))


def kinks(end: float, knots: int) -> NDArray[np.float64] | None:
    return np.linspace(0.0, end, knots)[1:-1] if knots > 2 else None


def _chebyshev(fraction: Array, coefficients: Array, terms: int) -> Array:
    inside = np.nextafter(1.0, 0.0)  # arccos has no derivative at the ends
    angle = jnp.arccos(jnp.clip(2 * fraction - 1, -inside, inside))
    return jnp.sum(coefficients * jnp.cos(np.arange(float(terms)) * angle))


def van_der_pol(parameters: int, basis: str = "linear") -> Case:
    """The control is piecewise "linear" through the parameters, or their "chebyshev" series."""
    require_size("parameters", parameters, 1)
    if basis not in ("linear", "chebyshev"):
        raise InputError(f"basis must be 'linear' or 'chebyshev'; got {basis!r}.")
    return _van_der_pol(parameters, basis if parameters > 1 else "linear")


@cache
def _van_der_pol(parameters: int, basis: str) -> Case:
    end = 5.0
    control = piecewise_linear if basis == "linear" else _chebyshev

    def rhs(t: Array, x: Array, p: Array) -> Array:
        v = control(t / end, p, parameters)
        return jnp.stack([(1 - x[1] ** 2) * x[0] - x[1] + v, x[0], x[0] ** 2 + x[1] ** 2 + v**2])

    problem = Problem(
        rhs,
        np.array([0.0, 1.0, 0.0]),
        (0.0, end),
        Terminal(lambda t, x, p: x[2]),
        breakpoints=kinks(end, parameters) if basis == "linear" else None,
    )
    return make_case(problem, np.full(parameters, 0.7), direction=np.full(parameters, 1 / parameters))
