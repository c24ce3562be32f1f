"""A parameter that the model is thought not to read gets no quadrature, so none may be missed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods
from odesens.core.reads import entries_read


@jax.custom_jvp
def ignores(a):
    return jnp.zeros(())


ignores.defjvp(lambda primals, tangents: (ignores(*primals), tangents[0].sum()))


@pytest.mark.parametrize(
    ("function", "read"),
    [
        (lambda p: p[1] * p[4:].reshape(2, 2)[1].sum(), [1, 6, 7]),
        (lambda p: jnp.split(p, [2, 3])[1], [2]),
        (lambda p: jax.jit(lambda a: a[::2])(p[2:]) ** 2, [2, 4, 6]),
        (lambda p: p[:3][jnp.argmax(p[6:])], [0, 1, 2, 6, 7]),
        (lambda p: ignores(p[2:4]), [2, 3]),
        (lambda p: p, list(range(8))),
    ],
)
def test_what_is_read(function, read):
    assert np.flatnonzero(entries_read(function, jnp.ones(8))).tolist() == read


@pytest.mark.parametrize("method", ["dsoa", "adjoint", "hybrid", "quadrature-adjoint"])
def test_parameters_of_the_start_a_jump_and_the_objective_keep_their_derivatives(method):
    def exact(p):
        return p[3] * (p[0] * jnp.exp(-p[1]) + p[2] * jnp.exp(-p[1] / 2)) ** 2

    dose = ods.Event(lambda t, x, p: t - 0.5, jump=lambda t, x, p: x + p[2])
    objective = ods.Terminal(lambda t, x, p: p[3] * x[0] ** 2)
    problem = ods.Problem(lambda t, x, p: -p[1] * x, lambda p: p[:1], (0, 1), objective, events=[dose])
    p = jnp.array([2.0, 0.7, 0.4, 1.5])
    result = ods.hessian(problem, p, method=method, integrator="dopri5")
    np.testing.assert_allclose(result.hessian, jax.hessian(exact)(p), rtol=1e-6, atol=1e-7)
    assert result.stats.backward.odes == {"hybrid": 1 + 5 * 4, "quadrature-adjoint": 5}.get(
        method, 5 * (1 + 1)
    )
