"""`ods.functional` under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import decay, first

import odesens as ods

PROBLEM = ods.Problem(decay, lambda p: p[1:], (0, 1), ods.Terminal(first))
OPTIONS = {"integrator": "dopri5", "rtol": 1e-10, "atol": 1e-12}
G = ods.functional(PROBLEM, **OPTIONS)
P, U = jnp.array([2.3, 2.0]), jnp.array([0.3, -1.0])
BATCH = jnp.stack([P, 0.5 * P, 1.5 * P])


def exact(p):
    return p[1] * jnp.exp(-p[0])


TRANSFORMS = {
    "value": lambda f: f(P),
    "grad": lambda f: jax.grad(f)(P),
    "jvp": lambda f: jax.jvp(f, (P,), (U,))[1],
    "hessian": lambda f: jax.hessian(f)(P),
    "jacfwd of jacfwd": lambda f: jax.jacfwd(jax.jacfwd(f))(P),
    "jacrev of jacrev": lambda f: jax.jacrev(jax.jacrev(f))(P),
    "jacrev of jacfwd": lambda f: jax.jacrev(jax.jacfwd(f))(P),
    "grad of grad": lambda f: jax.grad(jax.grad(lambda z: f(jnp.array([z, 2.0]))))(2.3),
    "linearize of grad": lambda f: jax.linearize(jax.grad(f), P)[1](U),
    "hessian of a composition": lambda f: jax.hessian(lambda p: jnp.log(f(jnp.exp(p / 3))) ** 2)(P),
    "jit of hessian": lambda f: jax.jit(jax.hessian(f))(P),
    "grad of jit": lambda f: jax.grad(jax.jit(f))(P),
    "vmap": lambda f: jax.vmap(f)(BATCH),
    "vmap of jvp of grad": lambda f: jax.vmap(lambda p: jax.jvp(jax.grad(f), (p,), (U,))[1])(BATCH),
    "grad of vmap": lambda f: jax.grad(lambda ps: jax.vmap(f, in_axes=1)(ps).prod())(BATCH.T),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_match_the_closed_form(name):
    np.testing.assert_allclose(TRANSFORMS[name](G), TRANSFORMS[name](exact), rtol=1e-7, atol=1e-9)


def test_arrays_that_the_model_closes_over_are_differentiated():
    def composite(q):
        rate, start, end, data = q
        objective = ods.LeastSquares(first, jnp.array([0.5]) * end, data[None])
        problem = ods.Problem(lambda t, x, p: -rate * p * x, start[None], (0.0, end), objective)
        return ods.functional(problem, method="dd", **OPTIONS)(2.0)

    q = jnp.array([0.4, 1.5, 2.0, 0.3])
    expected = jax.hessian(lambda q: (q[3] - q[1] * jnp.exp(-q[0] * q[2])) ** 2)(q)
    np.testing.assert_allclose(jax.jit(jax.hessian(composite))(q), expected, rtol=1e-7)


def test_an_equinox_network_gives_derivatives_in_its_own_shape():
    network = eqx.nn.MLP(1, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(1))
    problem = ods.Problem(lambda t, x, net: net(jnp.ones(1)) * x, [1.0], (0, 1), ods.Terminal(first))
    expected = eqx.filter_grad(lambda net: jnp.exp(net(jnp.ones(1))[0]))(network)
    assert eqx.tree_equal(ods.gradient(problem, network, **OPTIONS).gradient, expected, rtol=1e-7)


def test_entry_points_work_under_jit_and_vmap_with_a_traced_tolerance():
    def call(p, rtol):
        result = ods.value(PROBLEM, p, integrator="dopri5", rtol=rtol, throw=False)
        return result.value, result.status.ok, result.stats.steps

    values, ok, steps = jax.jit(jax.vmap(call))(BATCH.at[2, 0].set(jnp.nan), jnp.array([1e-9, 1e-5, 1e-9]))
    np.testing.assert_allclose(values[:2], jax.vmap(exact)(BATCH[:2]), rtol=1e-4)
    assert ok.tolist() == [True, True, False]
    assert np.isnan(values[2])
    assert steps[0] > steps[1] > 0


def test_a_failure_raises_under_jit_too():
    short = ods.functional(PROBLEM, max_steps=2, **OPTIONS)
    with pytest.raises(ods.SolveError, match="ran out of steps"):
        jax.grad(short)(P)
    with pytest.raises(Exception, match="ran out of steps"):
        jax.jit(short)(P).block_until_ready()


def test_what_cannot_be_differentiated_says_so():
    with pytest.raises(ods.InputError, match="third"):
        jax.jacfwd(jax.hessian(G))(P)
    with pytest.raises(ods.InputError, match="functional"):
        jax.grad(lambda p: ods.value(PROBLEM, p, **OPTIONS).value)(P)


def test_new_numbers_do_not_recompile():
    compiled = []
    ods.hvp(PROBLEM, P, U, integrator="dopri5")

    def listener(event, duration, **_):
        compiled.append("backend_compile" in event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        same = ods.Problem(decay, lambda p: p[1:], (0, 1), ods.Terminal(first))
        ods.hvp(
            same, [1.0, 3.0], np.array([1, 0]), integrator="dopri5", rtol=1e-5, atol=[1e-7], max_steps=10**9
        )
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not any(compiled)


def test_a_new_problem_sees_what_its_functions_now_close_over():
    rate = np.array([1.0, 1.0])

    def rhs(t, x, p):
        return -rate * x

    for k in (1.0, 2.0):
        rate[0] = k
        found = ods.value(ods.Problem(rhs, [1.0, 1.0], (0, 1), ods.Terminal(first)), P, **OPTIONS)
        assert found.value == pytest.approx(np.exp(-k), rel=1e-8)


def test_closed_over_tracers_work_without_jit_and_in_the_entry_points():
    def problem(rate):
        return ods.Problem(lambda t, x, p: -rate * p * x, [1.0], (0, 1), ods.Terminal(first))

    expected = -2 * np.exp(-1.0)
    assert jax.grad(lambda rate: ods.functional(problem(rate), **OPTIONS)(2.0))(0.5) == pytest.approx(
        expected
    )
    assert jax.jit(lambda rate: ods.gradient(problem(rate), 0.5, **OPTIONS).gradient)(2.0) == pytest.approx(
        expected
    )
