"""Seeded properties on random small systems. The system is part of p, so each method compiles once."""

import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods
from odesens.core.accuracy import relative_error

N, M = 3, 4
SEEDS = range(6)


def system(p):
    """Integer arrays are not differentiated, so the random coefficients are held as thousandths."""
    return p["free"], p["matrices"] / 1000


def rhs(t, x, p):
    free, (a, b, c) = system(p)
    return (
        -x
        + a[:, :N] @ jnp.tanh(x) * free[0]
        + b @ free**2 * jnp.cos(t)
        + (c @ free) * jnp.roll(x, 1) / (1 + x @ x)
    )


OBJECTIVE = (
    ods.Terminal(lambda t, x, p: jnp.sin(x) @ p["free"][:N])
    + ods.Integral(lambda t, x, p: (x @ x) * p["free"][3])
    + ods.Sampled(lambda t, x, p: jnp.prod(x) * p["free"][1], [0.3, 1.1])
)
PROBLEM = ods.Problem(rhs, lambda p: jnp.sin(p["free"][1:]), (0, 2), OBJECTIVE)


def draw(seed):
    rng = np.random.default_rng(seed)
    return {"free": rng.uniform(0.5, 1.5, M), "matrices": rng.integers(-1000, 1000, (3, N, M))}


def raw_hessian(p, method, rtol):
    """The products with the identity, which nothing symmetrises."""
    directions = {"free": np.eye(M), "matrices": None}
    result = ods.hvp(PROBLEM, p, directions, method=method, integrator="dopri5", rtol=rtol, atol=rtol / 100)
    return np.asarray(result.gradient["free"]), np.asarray(result.hvp["free"])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["discrete-adjoint", "adjoint", "hybrid", "dsoa"])
def test_methods_agree_and_hessians_are_symmetric(method, seed):
    p = draw(seed)
    (gradient, hessian), (expected_gradient, expected) = (
        raw_hessian(p, name, 1e-10) for name in (method, "dd")
    )
    assert relative_error("gradient", gradient, expected_gradient, p["free"]) < 1e-8
    assert relative_error("hessian", hessian, expected, p["free"]) < 1e-8
    assert relative_error("hessian", hessian, hessian.T, p["free"]) < 1e-8


@pytest.mark.parametrize("seed", SEEDS)
def test_tangent_and_adjoint_satisfy_the_dot_product_identity_on_a_coarse_mesh(seed):
    p, (u, v) = draw(seed), np.random.default_rng(seed).normal(size=(2, M))
    (tangent, second), (adjoint, product) = (
        raw_hessian(p, name, 1e-3) for name in ("discrete-forward", "discrete-adjoint")
    )
    assert tangent @ u == pytest.approx(adjoint @ u, rel=1e-10)
    assert u @ second @ v == pytest.approx(v @ product @ u, rel=1e-10)
    assert relative_error("hessian", product, raw_hessian(p, "dd", 1e-10)[1], p["free"]) > 1e-8
