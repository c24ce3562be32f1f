import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse

from odesens.core.errors import InputError
from odesens.core.model.sparsity.pattern import detect, jacobian_pattern

jax.config.update("jax_enable_x64", True)

N = 12
ARGS = (jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((N,), float))
BAND = np.eye(N, k=1) - 2 * np.eye(N) + np.eye(N, k=-3)
SMALL_BAND = np.eye(4, k=1) + np.eye(4)
BCOO = sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(BAND))
BCSR = sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(BAND.T))
INDEX = np.array([3, 3, 0, 7, 11, 2, 2, 5, 9, 1, 4, 4])
HALF = np.arange(N) < N // 2


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, v: (straight_through(x[0]), v[0][::-1]))


def while_with_constants(x, t, p):
    neighbour = jnp.roll(x, 1)
    return lax.while_loop(lambda c: c[0] < t, lambda c: (c[0] + 1, c[1] + neighbour), (0.0, x))[1]


def stencil(x, t, p):
    u = jnp.pad(x.reshape(3, 4), 1, mode="edge")
    return (u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] * u[1:-1, :-2]).T.ravel()


def cell_solves(x, t, p):
    cells = x.reshape(6, 2)
    return jax.vmap(lambda c: jnp.linalg.solve(jnp.outer(c, c) + jnp.eye(2), c))(cells).ravel()


def switch(t):
    return (t > 0).astype(int)


EXACT = {
    "stencil": stencil,
    "zero at the start": lambda x, t, p: p * x * jnp.roll(x, 2) + t * x[::-1],
    "two wheres": lambda x, t, p: jnp.where(HALF, x[::-1], x) + jnp.where(x > 0, x, jnp.roll(x, 1)),
    "cond": lambda x, t, p: lax.cond(t > 0, lambda: jnp.roll(x, 1), lambda: x**2),
    "maximum": lambda x, t, p: jnp.maximum(x, jnp.roll(x, 1)) / (1 + x[0] ** 2),
    "gather": lambda x, t, p: x[INDEX] + x.at[INDEX + 3].get(mode="fill", fill_value=1.0),
    "scatter": lambda x, t, p: x.at[INDEX].add(x**2).at[2:5].set(x[7:10]).at[0].mul(x[5]),
    "repeated set": lambda x, t, p: x.at[INDEX].set(x),
    "update slice": lambda x, t, p: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [1], [3]), [11]),
    "assembled": lambda x, t, p: jnp.concatenate(
        [jnp.tile(x[:2], 2), jnp.stack(jnp.split(x[4:], 2), 1).ravel()]
    ),
    "convolution": lambda x, t, p: jnp.convolve(x, p[:3] * np.array([1.0, 0, 2]), "same"),
    "interp": lambda x, t, p: jnp.interp(x, np.linspace(-9, 9, N), p) + jnp.interp(t, np.arange(N), p) * x[1],
    "matrix": lambda x, t, p: (p[0] * BAND) @ x + x**2 @ BAND + jnp.diag(p[1:], -1) @ x,
    "matrix on a grid": lambda x, t, p: (
        x.reshape(3, 4) @ SMALL_BAND + (SMALL_BAND @ x.reshape(4, 3)).T
    ).ravel(),
    "dense cells": lambda x, t, p: (x.reshape(6, 2) @ p[:4].reshape(2, 2)).ravel(),
    "dense columns": lambda x, t, p: (p[:4].reshape(2, 2) @ x.reshape(2, 6)).ravel(),
    "stored matrix": lambda x, t, p: BCOO @ x + BCSR @ x,
    "one long row": lambda x, t, p: x.at[3].set(jnp.sum(x**2)),
    "custom rule": lambda x, t, p: straight_through(x) + jax.checkpoint(jnp.sin)(x),
    "stopped": lambda x, t, p: x * lax.stop_gradient(x.sum()),
    "itself a jvp": lambda x, t, p: jnp.concatenate(
        jax.jvp(lambda y: y * jnp.roll(y, 1), (x[:6],), (x[6:],))
    ),
    "itself a gradient": lambda x, t, p: jax.grad(lambda y: jnp.sum(jnp.diff(y) ** 4))(x),
    "while": while_with_constants,
    "scan": lambda x, t, p: lax.scan(lambda c, y: (y, c * y), x[5], x, reverse=True)[1],
    "map": lambda x, t, p: lax.map(lambda cell: t * cell[::-1], x.reshape(4, 3)).ravel(),
    "loop over indices": lambda x, t, p: lax.fori_loop(1, N, lambda i, y: y.at[i].set(x[i - 1]), p),
    "source that moves": lambda x, t, p: x.at[switch(t)].add(p[0]),
    "row chosen by time": lambda x, t, p: jnp.tile(x.reshape(2, 6)[switch(t)], 2),
    "cell solves": cell_solves,
    "no states": lambda x, t, p: p * t,
}
WIDENED = {
    "shift by a parameter": lambda x, t, p: jnp.roll(x, (3 * p[0]).astype(int)),
    "sink that moves": lambda x, t, p: x.at[switch(t)].add(x[7]),
    "sort": lambda x, t, p: jnp.concatenate([jnp.sort(x[:5]), jnp.cumsum(x[5:])]),
    "no rule": lambda x, t, p: jnp.concatenate([jnp.fft.fft(x[:4]).real, x[4:]]),
}


def entries_seen(model):
    random = np.random.default_rng(0)
    jacobian = jax.jit(jax.jacfwd(model), compiler_options={"xla_backend_optimization_level": 0})
    samples = [jacobian(random.normal(size=N), random.normal(), random.normal(size=N)) for _ in range(40)]
    return np.any(np.array(samples) != 0, axis=0)


@pytest.mark.parametrize("name", EXACT)
def test_pattern_is_every_entry_that_is_ever_non_zero(name):
    np.testing.assert_array_equal(jacobian_pattern(EXACT[name], N, ARGS).toarray(), entries_seen(EXACT[name]))


@pytest.mark.parametrize("name", WIDENED)
def test_pattern_misses_nothing_where_it_cannot_be_exact(name):
    found = detect(WIDENED[name], N, ARGS)
    assert found.widened
    assert (found.pattern.toarray() >= entries_seen(WIDENED[name])).all()


def test_detection_inside_jit_assumes_nothing_of_traced_values():
    found = []

    @jax.jit
    def outer(weights):
        found.append(jacobian_pattern(lambda x: weights * x[jnp.arange(N)[::-1]], N, ()))

    outer(np.zeros(N))
    np.testing.assert_array_equal(found[0].toarray(), np.eye(N, dtype=bool)[::-1])


def test_large_stencil_is_found():
    n = 100_000
    band = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).astype(bool)
    assert (jacobian_pattern(lambda x: jnp.diff(jnp.pad(x, 1), 2), n, ()) != band).nnz == 0


def test_large_dense_pattern_is_refused_before_it_is_built():
    with pytest.raises(InputError, match="gmres"):
        jacobian_pattern(lambda x: x - x.mean(), 100_000, ())
