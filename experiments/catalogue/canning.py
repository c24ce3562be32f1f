"""Sterilisation of canned food (Ozyurt & Barton 2005, section 4.3 and Table 4.4).

Heat is conducted into half a cylinder whose surface follows the retort temperature v(t), which is piecewise
linear. Spores and nutrient decay at each node, and J is the volume mean of the nutrient left at the end.
"""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from odesens.core.errors import InputError
from odesens.core.objectives import Terminal
from odesens.core.problem import Problem
from odesens.experiments.catalogue.case import Case, first_unit_vector, make_case, require_size
from odesens.experiments.catalogue.control import kinks, piecewise_linear

RADIUS, HALF_HEIGHT, DIFFUSIVITY, END = 0.04375, 0.058, 1.5443e-7, 8000.0
FIRST_TEMPERATURE, RETORT, FIRST_SPORES = 71.11, 100.0, 1e8

Stencil = Callable[[Array], Array]


def _ghost(f: Array) -> Array:
    """Second differences down the rows, all but the last, mirrored about row 0."""
    return jnp.concatenate([2 * (f[1:2] - f[:1]), f[2:] - 2 * f[1:-1] + f[:-2]])


def _paper(f: Array) -> Array:
    """The same with the paper's formulas in rows 0 and 1."""
    closure = jnp.stack([4 * f[2] + f[1] - f[3] - 4 * f[0], f[3] + f[2] - 5 * f[1] + 3 * f[0]]) / 4
    return jnp.concatenate([closure, f[3:] - 2 * f[2:-1] + f[1:-2]])


def _conduction(temperature: Array, second: Stencil) -> Array:
    """dT/dt at the nodes off the surface. On the axis T_r / r becomes T_rr."""
    cells = temperature.shape[0] - 1
    columns = temperature[:, :-1]
    rr = second(columns)
    spreading = (columns[2:] - columns[:-2]) / (2.0 * np.arange(1, cells)[:, None])
    radial = rr + jnp.concatenate([rr[:1], spreading])
    axial = second(temperature[:-1].T).T
    return DIFFUSIVITY * cells**2 * (radial / RADIUS**2 + axial / HALF_HEIGHT**2)


def _decay(amount: Array, temperature: Array, decimal_time: float, z_value: float) -> Array:
    ln10 = float(np.log(10.0))
    return -ln10 / decimal_time * amount * jnp.exp(ln10 / z_value * (temperature - 121.11))


def _nutrient_decay(amount: Array, temperature: Array) -> Array:
    return _decay(amount, temperature, 10716.0, 25.56)


def _volume_fractions(size: int) -> NDArray[np.float64]:
    faces = np.clip((np.arange(size + 1) - 0.5) / (size - 1), 0.0, 1.0)
    return np.outer(np.diff(faces**2), np.diff(faces)).ravel()


def _retention(size: int) -> Terminal:
    fractions = _volume_fractions(size)
    return Terminal(lambda t, x, p: jnp.sum(fractions * x[-(size**2) :]))


@cache
def canned_food(size: int, knots: int, stencils: str = "paper") -> Case:
    """The paper's layout: temperature, spores and nutrient at size^2 nodes; p is the knots, then all of x(0).

    The temperature state of a surface node is its constant offset from the retort, which is zero at p.
    `stencils` is "paper" or "ghost" (centred, with a mirror point). The direction picks the first knot.
    """
    require_size("size", size, 5)
    require_size("knots", knots, 1)
    if stencils not in ("paper", "ghost"):
        raise InputError(f"stencils must be 'paper' or 'ghost'; got {stencils!r}.")
    second = _paper if stencils == "paper" else _ghost
    surface = np.pad(np.zeros((size - 1, size - 1)), (0, 1), constant_values=1.0)

    def rhs(t: Array, x: Array, p: Array) -> Array:
        stored, spores, nutrient = x.reshape(3, size, size)
        temperature = stored + surface * piecewise_linear(t / END, p, knots)
        heating = jnp.pad(_conduction(temperature, second), (0, 1))
        killing = _decay(spores, temperature, 240.0, 10.0)
        return jnp.stack([heating, killing, _nutrient_decay(nutrient, temperature)]).ravel()

    problem = Problem(
        rhs,
        lambda p: p[knots:],
        (0.0, END),
        _retention(size),
        breakpoints=kinks(END, knots),
    )
    x0 = np.stack(
        [FIRST_TEMPERATURE * (1 - surface), np.full_like(surface, FIRST_SPORES), np.ones_like(surface)]
    )
    p = np.concatenate([np.full(knots, RETORT), x0.ravel()])
    return make_case(problem, p, direction=first_unit_vector(p.size))


@cache
def reduced_canned_food(size: int = 5, knots: int = 10) -> Case:
    """Only what J depends on: inner temperatures and nutrient, with centred stencils. p is the knots."""
    inner = (size - 1) ** 2

    def rhs(t: Array, x: Array, p: Array) -> Array:
        retort = piecewise_linear(t / END, p, knots)
        temperature = retort + jnp.pad(x[:inner].reshape(size - 1, size - 1) - retort, (0, 1))
        heating = _conduction(temperature, _ghost)
        return jnp.concatenate([heating.ravel(), _nutrient_decay(x[inner:], temperature.ravel())])

    x0 = np.concatenate([np.full(inner, FIRST_TEMPERATURE), np.ones(size**2)])
    problem = Problem(rhs, x0, (0.0, END), _retention(size), breakpoints=kinks(END, knots))
    return make_case(problem, np.full(knots, RETORT), direction=first_unit_vector(knots))
