"""Small non-stiff problems, most with closed forms."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.events import Event
from odesens.core.objectives import Integral, Sampled, Terminal
from odesens.core.problem import Problem
from odesens.experiments.catalogue.case import Case, make_case


@cache
def decay() -> Case:
    """x' = -a x^2 with p = (a, x(0)); J sums 1/x^2 over 101 times (Nandi & Singh 2018, eqs 11 to 13)."""
    times = np.linspace(0.0, 1.0, 101)
    problem = Problem(
        lambda t, x, p: -p[0] * x**2, lambda p: p[1:], (0.0, 1.0), Sampled(lambda t, x, p: x[0] ** -2, times)
    )
    return make_case(problem, [1.0, 2.0], exact=lambda p: jnp.sum((1 / p[1] + p[0] * times) ** 2))


@cache
def hidden_forcing(power: int = 1) -> Case:
    """x' = -a (x - 1) + b^power cos(200 t) at b = 0: x is constant, a derivative of order `power` is not."""
    w, end = 200.0, 2.0

    def rhs(t: Array, x: Array, p: Array) -> Array:
        return -p[0] * (x - 1) + p[1] ** power * jnp.cos(w * t)

    def exact(p: Array) -> Array:
        a, b = p
        response = (a * jnp.cos(w * end) + w * jnp.sin(w * end) - a * jnp.exp(-a * end)) / (a**2 + w**2)
        return jnp.square(1 + b**power * response)

    problem = Problem(rhs, np.ones(1), (0.0, end), Terminal(lambda t, x, p: x[0] ** 2))
    return make_case(problem, [1.0, 0.0], exact=exact)


@cache
def hidden_oscillator() -> Case:
    """An oscillator of centre c and frequency w that starts at rest on its centre."""
    end = 2.0

    def rhs(t: Array, x: Array, p: Array) -> Array:
        c, w = p
        return jnp.stack([w * x[1], -w * (x[0] - c)])

    def square(t: Array, x: Array, p: Array) -> Array:
        return x[0] ** 2

    def exact(p: Array) -> Array:
        c, w = p
        swing, angle = 1 - c, w * end
        area = c**2 * end + 2 * c * swing * jnp.sin(angle) / w
        area += swing**2 * (end / 2 + jnp.sin(2 * angle) / (4 * w))
        return jnp.asarray((c + swing * jnp.cos(angle)) ** 2 + area)

    problem = Problem(rhs, np.array([1.0, 0.0]), (0.0, end), Terminal(square) + Integral(square))
    return make_case(problem, [1.0, 50.0], exact=exact)


@cache
def hidden_predator_prey() -> Case:
    """Lotka-Volterra equations started on their equilibrium, which moves with the parameter."""

    def rhs(t: Array, x: Array, p: Array) -> Array:
        u, v = x
        return jnp.stack([p[0] * u - u * v, u * v - p[0] * v])

    total = Sampled(lambda t, x, p: x[0] + x[1], np.linspace(0.0, 10.0, 101))
    return make_case(Problem(rhs, np.ones(2), (0.0, 10.0), total), [1.0])


@cache
def bouncing_ball() -> Case:
    """The height after two bounces; p = (gravity, restitution, height, speed)."""
    end = 4.5

    def exact(p: Array) -> Array:
        g, e, height, speed = p
        impact = jnp.sqrt(speed**2 + 2 * g * height)
        flight = end - (speed + impact + 2 * e * impact) / g
        return jnp.asarray(e**2 * impact * flight - g * flight**2 / 2)

    bounce = Event(lambda t, x, p: x[0], jump=lambda t, x, p: jnp.stack([x[0], -p[1] * x[1]]), direction=-1)
    problem = Problem(
        lambda t, x, p: jnp.stack([x[1], -p[0]]),
        lambda p: p[2:],
        (0.0, end),
        Terminal(lambda t, x, p: x[0]),
        events=[bounce],
    )
    return make_case(problem, [9.81, 0.8, 10.0, 1.0], exact=exact)
