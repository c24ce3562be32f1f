"""States at rest, as a start, at infinite time and in `Problem.steady`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def first(t, x, p):
    return x[0]


def exchange(t, x, p):
    return (p[0] * x[0] - p[1] * x[1]) * np.array([-1.0, 1.0])


def assert_exact(found, exact, p, tolerance=1e-7):
    value, gradient, hessian = jax.jit(lambda p: (exact(p), jax.grad(exact)(p), jax.hessian(exact)(p)))(p)
    np.testing.assert_allclose(found.value, value, rtol=tolerance)
    np.testing.assert_allclose(found.gradient * p, gradient * p, atol=tolerance * np.abs(gradient * p).max())
    sizes = np.outer(p, p)
    np.testing.assert_allclose(
        found.hessian * sizes, hessian * sizes, atol=tolerance * np.abs(hessian * sizes).max()
    )


def test_a_steady_state_keeps_what_is_conserved():
    found = ods.gradient(ods.Problem.steady(exchange, [1.0, 0.0], ods.Terminal(first)), [0.7, 0.3])
    np.testing.assert_allclose([found.value, *found.gradient], [0.3, -0.3, 0.7], rtol=1e-10)


def binding(t, x, p):
    """A + B <-> C, where C is in a volume p[3] times as large, so that the laws depend on p."""
    return (p[0] * x[0] * x[1] - p[1] * x[2]) * jnp.array([-1.0, -1.0, 1 / p[3]])


def free_level(p):
    """A at rest, from A = p[2], B = 1 and C = 0."""
    b = 1 - p[2] + p[1] / (p[0] * p[3])
    return (-b + jnp.sqrt(b**2 + 4 * p[2] * p[1] / (p[0] * p[3]))) / 2


START = ods.Equilibrium(binding, lambda p: jnp.array([p[2], 1.0, 0.0]))
DECAY = ods.Problem(lambda t, x, p: -p[1] * x, START, (0.0, 1.0), ods.Terminal(first))
P = np.array([2.0, 0.5, 1.5, 3.0])


@pytest.mark.parametrize(
    ("method", "integrator", "tolerance"),
    [
        ("dd", "dopri5", 1e-8),
        ("discrete-adjoint", "dopri5", 1e-8),
        ("fd", "dopri5", 1e-3),
    ],
)
def test_a_start_at_rest_has_its_hessian(method, integrator, tolerance):
    for p in (P, P * [1e-9, 1e-9, 1, 1], P * [1e4, 1, 1, 1]):
        found = ods.hessian(DECAY, p, method=method, integrator=integrator, **TIGHT)
        assert_exact(found, lambda p: free_level(p) * jnp.exp(-p[1]), p, tolerance)


def branching(t, x, p):
    """A leaves for B and for C, quickly, while an input to it dies away."""
    return jnp.array([jnp.exp(-p[2] * t) - (p[0] + p[1]) * x[0], p[0] * x[0], p[1] * x[0]])


@pytest.mark.parametrize("method", ["discrete-forward", "dsoa"])
def test_a_sample_at_infinite_time_beside_a_finite_one(method):
    term = ods.Sampled(lambda t, x, p: x[1] ** 2, [np.inf, 0.0])
    problem = ods.Problem(branching, [1.0, 0.5, 0.0], (0.0, 30.0), term)
    p = np.array([0.02, 0.06, 2.0])
    found = ods.hessian(problem, p, method=method, integrator="dopri5", **TIGHT)
    assert_exact(found, lambda p: 0.25 + (0.5 + (1 + 1 / p[2]) * p[0] / (p[0] + p[1])) ** 2, p)


def test_the_stable_state_is_found_and_not_the_nearest_root():
    start = ods.Equilibrium(lambda t, x, p: x * (1 - x / p[0]), 1e-7)
    found = ods.sensitivities(ods.Problem(lambda t, x, p: -x, start, (0.0, 1.0)), [3.0], [0.0, np.inf])
    np.testing.assert_allclose([found.states, found.jacobian[:, 0]], [[3, 0], [1, 0]], atol=1e-9)


def test_a_rest_that_depends_on_the_path_has_a_value_but_is_not_differentiated():
    def epidemic(t, x, p):
        return jnp.array([-p[0] * x[0] * x[1], p[0] * x[0] * x[1] - x[1]])

    problem = ods.Problem(epidemic, [0.99, 0.01], (0.0, 1.0), ods.Sampled(first, [np.inf]))
    left = ods.value(problem, [2.0], integrator="dopri5").value
    assert np.log(left / 0.99) == pytest.approx(-2 * (1 - float(left)), rel=1e-6)
    with pytest.raises(ods.SolveError, match="depends on the way"):
        ods.gradient(problem, [2.0], integrator="dopri5")


def test_a_model_that_never_rests_is_named():
    problem = ods.Problem(first, ods.Equilibrium(lambda t, x, p: p, [0.0]), (0.0, 1.0), ods.Terminal(first))
    with pytest.raises(ods.SolveError, match="no steady state"):
        ods.value(problem, [1.0], integrator="dopri5")
