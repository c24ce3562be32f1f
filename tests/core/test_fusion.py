"""Fused kernels give what plain XLA gives, and operations that they cannot hold stay outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import odesens as ods
from odesens.core import fusion

INDEX = np.array([1, 3, 3, 9, -1])
MATRIX = np.random.default_rng(0).normal(size=(8, 8)) / 8
BODIES = {
    "matrix product": lambda z: MATRIX @ z,
    "batched product": lambda z: z + jnp.einsum("ij,ij->i", z, z)[:, None] / 1e4,
    "deep product": lambda z: (z @ z.T) @ z / 1e5,
    "deep product, few columns": lambda z: z + (z.reshape(100, 48) @ z[:2, :48].T).sum() / 1e5,
    "long concatenation": lambda z: jnp.concatenate([z[3:] ** 2, z[:3]]),
    "large sum": lambda z: z / jnp.sum(z * z),
    "large extremes": lambda z: z / (jnp.max(z) - jnp.min(z)),
    "scatter with repeats, out of range": lambda z: z.at[INDEX].add(z[:5]),
    "batched scatter": lambda z: jax.vmap(lambda row, i: row.at[i].set(0.0))(z, jnp.arange(8)),
    "window": lambda z: z.at[1:3, 5:9].set(1.0),
    "sort": lambda z: jnp.sort(z, axis=1) - z,
    "lapack": lambda z: jnp.linalg.solve(jnp.eye(8) + z[:, :8] ** 2, z),
    "unused argument": lambda z: jnp.linalg.solve(MATRIX + 1, jnp.ones_like(z)) + z[:, :0].sum(),
}


@pytest.mark.parametrize("name", BODIES)
def test_a_fused_loop_matches_the_plain_one(name):
    def loop(z, turns):
        return lax.fori_loop(
            0, turns, lambda i, z: jnp.tanh(BODIES[name](jnp.sin(z) * 2 + i)) / 2 + 0.1 * z * jnp.cos(z), z
        )

    z = np.random.default_rng(1).normal(size=(8, 600))
    fused = jax.jit(fusion.fused(loop))
    assert "xla_cpu_small_call" in fused.lower(z, 3).as_text()
    np.testing.assert_allclose(fused(z, 3), jax.jit(loop)(z, 3), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "body",
    [
        lambda z: jnp.roll(z, 1, 1),
        lambda z: z - jnp.sum(jnp.sin(z), axis=0),
        lambda z: z / jnp.max(jnp.exp(z), axis=1, keepdims=True),
        lambda z: lax.optimization_barrier(jnp.exp(z)),
    ],
    ids=["concatenation", "sum", "maximum", "barrier"],
)
def test_arrays_that_xla_would_share_among_threads_fit_in_a_kernel(body):
    def loop(z, turns):
        return lax.fori_loop(0, turns, lambda i, z: jnp.tanh(body(jnp.sin(z) + i)), z)

    z = np.random.default_rng(2).normal(size=(4, 100_000))
    np.testing.assert_allclose(jax.jit(fusion.fused(loop))(z, 2), jax.jit(loop)(z, 2), rtol=1e-9, atol=1e-12)


def linear_model():
    def rhs(t, x, p):
        return -jnp.linalg.solve(jnp.diag(p), x)

    return ods.Problem(rhs, [1.0, 1.0], (0, 1), ods.Terminal(lambda t, x, p: x.sum()))


@pytest.mark.parametrize("fault", ["none", "switched off", "a wrong list"])
def test_a_model_with_lapack_calls_is_right_whatever_becomes_of_fusion(fault, monkeypatch):
    if fault == "switched off":
        monkeypatch.setenv("ODESENS_FUSE", "0")
    if fault == "a wrong list":
        monkeypatch.setattr(
            fusion, "_PLAIN", fusion._PLAIN | {"lu", "lu_pivots_to_permutation", "triangular_solve"}
        )
    p = np.array([1.0, 2.0])
    found = ods.gradient(linear_model(), p, method="dd", integrator="dopri5").gradient
    np.testing.assert_allclose(found, np.exp(-1 / p) / p**2, rtol=1e-7)
