"""DAEs of index 1 and 2, and steady states."""

import cases
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BUILDERS, TIGHT, first, reference

import odesens as ods


@pytest.mark.parametrize(
    ("name", "method", "integrator"),
    [
        ("robertson_dae_point", "discrete-adjoint", "bdf"),
        ("robertson_dae_integral", "adjoint", "bdf"),
        ("index2_linear", "dsoa", "radau5"),
        ("index2_pendulum_multiplier", "discrete-forward", "bdf"),
        ("scaled_residual", "dd", "radau5"),
        ("nonlinear_residual", "dsoa", "bdf"),
        ("algebraic_objective", "hybrid", "bdf"),
        ("algebraic_objective", "discrete-hybrid", "radau5"),
        ("coupled_mass", "dd", "bdf"),
    ],
)
def test_hessians_of_daes(name, method, integrator):
    case = BUILDERS[name]() if name in BUILDERS else reference(name)
    assert case.error(ods.hessian(case.problem, case.p, method=method, integrator=integrator, **TIGHT)) < 1e-6


def test_states_are_consistent_and_keep_to_constraints_of_index_two():
    case = reference("index2_pendulum")
    g, length, _, angle = case.p
    x, y, u, v, multiplier, _ = ods.solve(case.problem, case.p, np.linspace(0, 3, 7), rtol=1e-6).states.T
    assert multiplier[0] == pytest.approx(g * np.cos(angle) / length, rel=1e-10)
    np.testing.assert_allclose(x**2 + y**2, length**2, rtol=1e-9)
    np.testing.assert_allclose(x * u + y * v, 0, atol=1e-9)


def dae(rhs, x0, mass):
    return ods.Problem(rhs, x0, (0, 1), ods.Terminal(first), mass=mass)


def test_unsupported_daes_are_refused():
    index_three = dae(lambda t, x, p: [x[1], p[0] * x[2], x[0] - jnp.sin(t)], [0.0, 1.0, 0.0], [1, 1, 0])
    with pytest.raises(ods.InputError, match="index above 2"):
        ods.value(index_three, np.ones(1))
    with pytest.raises(ods.InputError, match="explicit integrator 'dopri5' cannot solve a DAE"):
        ods.value(cases.algebraic_objective().problem, np.ones(2), integrator="dopri5")


def test_initial_values_that_cannot_be_made_consistent_fail():
    no_root = dae(lambda t, x, p: [x[1], x[1] ** 2 + p[0]], [1.0, 0.3], [1, 0])
    with pytest.raises(ods.SolveError, match="cannot be made consistent"):
        ods.value(no_root, np.ones(1))
    constrained = dae(lambda t, x, p: [x[1], x[0] - p[0] - t], [1.0, 0.0], [1, 0])
    for p in (2.0, 1.0):  # The second fits the constraint, but no p near it does.
        with pytest.raises(ods.SolveError, match="violate a constraint"):
            ods.gradient(constrained, np.array([p]), method="dd")


@pytest.mark.parametrize(("n", "method"), [(1, "discrete-forward"), (51, "adjoint")])
def test_steady_states_of_any_size(n, method):
    case = cases.steady_state(n)
    assert case.error(ods.hessian(case.problem, case.p, method=method)) < 1e-10


def test_a_steady_state_is_found_by_integrating_where_newton_fails():
    problem = ods.Problem.steady(lambda t, x, p: p[0] - x**2, [0.0], ods.Terminal(first))
    result = ods.gradient(problem, np.array([2.0]))
    assert result.stats.steps > 0
    assert result.gradient[0] == pytest.approx(0.5 / np.sqrt(2), rel=1e-10)
    with pytest.raises(ods.SolveError, match="no steady state"):
        ods.gradient(problem, np.array([-2.0]))


def test_a_singular_steady_state_is_named():
    def rhs(t, x, p):
        return jnp.array([-((x[0] - p[0]) ** 2), -x[1]])

    with pytest.raises(ods.SolveError, match="singular"):
        ods.value(ods.Problem.steady(rhs, [1.0, 1.0], ods.Terminal(first)), np.array([0.5]))
