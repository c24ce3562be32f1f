"""Seeded random models with switches in t and in x, whose solutions have closed forms.

The model is x' = a(t) g(x), where a is a random staircase or polyline that p shifts, and g a random piecewise
linear function, with jumps or without, that p stretches. So the integral of 1 / g from x0 to x(t) equals that
of a, and both are elementary. The numbers are arguments, so each way to write the model compiles once.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import TIGHT, Case, first

import odesens as ods

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
PIECES, END, TIMES = 5, 3.0, np.array([0.9, 1.7, 3.0])
INPUTS = {
    "searchsorted": lambda t, knots, heights: jnp.asarray(heights)[jnp.searchsorted(knots, t)],
    "heaviside": lambda t, knots, heights: heights[0] + np.diff(heights) @ jnp.heaviside(t - knots, 0.5),
    "interp": lambda t, knots, heights: jnp.interp(t, knots, heights[1:]),
}
RATES = {
    "select": lambda x, edges, a, b: jnp.select(
        [x < e for e in edges], list((a + b * x)[:-1]), (a + b * x)[-1]
    ),
    "relu": lambda x, edges, a, b: a[0] + b[0] * x + np.diff(b) @ jax.nn.relu(x - edges),
    "abs": lambda x, edges, a, b: a[0] + b[0] * x + np.diff(b) @ (jnp.abs(x - edges) + x - edges) / 2,
}


def exact(p, knots, heights, edges, a, b, polyline):
    late = jnp.maximum(TIMES[:, None] - p[1] - knots, 0)
    if polyline:
        bends = jnp.diff(jnp.diff(heights[1:]) / jnp.diff(knots), prepend=0, append=0)
        clock = heights[1] * TIMES + late**2 @ bends / 2
    else:
        clock = heights[0] * TIMES + late @ jnp.diff(heights)
    starts = jnp.append(p[3] / p[2], edges)
    stays = jnp.log((a[:-1] + b[:-1] * edges) / (a + b * starts)[:-1]) / b[:-1]
    left = (p[0] / p[2] * clock)[:, None] - jnp.append(0.0, jnp.cumsum(stays))
    piece = jnp.sum(left >= 0, axis=1) - 1
    x = ((a + b * starts) * jnp.exp(b * left) - a) / b
    return jnp.sum(p[2] * x[np.arange(len(TIMES)), piece])


@functools.partial(jax.jit, static_argnums=6)
def derivatives(*args):
    return exact(*args), jax.grad(exact)(*args), jax.jacfwd(jax.jacfwd(exact))(*args)


def random_case(seed, form_in_t, form_in_x):
    rng = np.random.default_rng(seed)
    knots, heights = np.sort(rng.uniform(0.1, 2.5, PIECES)), rng.uniform(0.3, 1.0, PIECES + 1)
    edges, b = (
        np.sort(rng.uniform(0.3, 2.0, PIECES)),
        rng.choice([-1, 1], PIECES + 1) * rng.uniform(0.05, 0.15, PIECES + 1),
    )
    a = 1 - np.append(0, np.cumsum(np.diff(b) * edges))
    if form_in_x == "select":
        a = rng.uniform(0.8, 1.6, PIECES + 1)

    def rhs(t, x, p):
        return (
            p[0] * INPUTS[form_in_t](t - p[1], knots, heights) * RATES[form_in_x](x[0] / p[2], edges, a, b)
        )[None]

    problem = ods.Problem(rhs, lambda p: p[3:], (0, END), ods.Sampled(first, TIMES))
    p = rng.uniform([0.8, 0.05, 0.9, 0.05], [1.3, 0.3, 1.2, 0.2])
    return Case(
        problem, p, *map(np.asarray, derivatives(p, knots, heights, edges, a, b, form_in_t == "interp"))
    )


@pytest.mark.parametrize(
    ("form_in_t", "form_in_x", "method", "integrator"),
    [
        ("searchsorted", "relu", "discrete-adjoint", "bdf"),
        ("heaviside", "abs", "dsoa", "dopri5"),
        ("interp", "select", "dd", "dopri5"),
    ],
)
def test_the_hessian_is_that_of_the_closed_form(form_in_t, form_in_x, method, integrator):
    for seed in range(8):
        case = random_case(seed, form_in_t, form_in_x)
        found = ods.hessian(case.problem, case.p, method=method, integrator=integrator, **TIGHT)
        assert case.error(found) < 1e-6, seed
