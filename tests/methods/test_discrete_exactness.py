"""On a frozen mesh the discrete adjoint is the derivative of the steps, as plain autodiff finds it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import RK45
from scipy.interpolate import BarycentricInterpolator

import odesens as ods

P = np.array([1.3, 2.0])
PROBLEM = ods.Problem(
    lambda t, x, p: -p[0] * x**2, lambda p: p[1:], (0, 1), ods.Terminal(lambda t, x, p: p[0] * x[0])
)


def textbook_bdf(p, sizes, orders):
    """Past values on an even grid, interpolated when the step changes; each step solves a quadratic."""
    past, spacing = jnp.array([p[1], p[1] + p[0] * p[1] ** 2]), 1.0
    for h, q in zip(sizes, orders, strict=True):
        grid = -np.arange(q + 1.0)
        past = BarycentricInterpolator(grid, np.eye(q + 1))(grid * h / spacing) @ past[: q + 1]
        alpha = np.array(
            [sum((-1) ** i * math.comb(j, i) / j for j in range(1, q + 1)) for i in range(q + 1)]
        )
        rest = alpha[1:] @ past[:q]
        new = -2 * rest / (alpha[0] + jnp.sqrt(alpha[0] ** 2 - 4 * h * p[0] * rest))
        past, spacing = jnp.append(new, past), h
    return p[0] * past[0]


def textbook_dopri5(p, sizes, _):
    def step(x, h):
        k = jnp.zeros(6)
        for i in range(6):
            k = k.at[i].set(-p[0] * (x + h * RK45.A[i] @ k[:5]) ** 2)
        return x + h * RK45.B @ k, None

    return p[0] * jax.lax.scan(step, p[1], sizes)[0]


@pytest.mark.parametrize(("integrator", "textbook"), [("bdf", textbook_bdf), ("dopri5", textbook_dopri5)])
def test_the_adjoint_matches_plain_autodiff_on_a_frozen_mesh(integrator, textbook):
    options = {"integrator": integrator, "rtol": 1e-3, "atol": 1e-6}
    mesh = ods.value(PROBLEM, P, keep_mesh=True, **options).mesh
    steps = slice(1, int(mesh.size))
    sizes = np.asarray(mesh.entries.h[steps])
    orders = np.asarray(mesh.entries.mode.order[steps]) if integrator == "bdf" else None
    assert orders is None or orders.max() >= 3

    def functional(p):
        return textbook(p, sizes, orders)

    exact = jax.jit(lambda p: (functional(p), jax.grad(functional)(p), jax.hessian(functional)(p)))(P)
    found = ods.hessian(PROBLEM, P, method="discrete-adjoint", mesh=mesh, **options)
    for ours, theirs in zip((found.value, found.gradient, found.hessian), exact, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
    assert abs(found.value - P[0] * P[1] / (1 + P[0] * P[1])) > 1e-8, "the mesh is too fine to tell anything"
