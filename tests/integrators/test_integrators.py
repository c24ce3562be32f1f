"""Orders of convergence, and the BDF beside SciPy's."""

import cases
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import odesens as ods


def with_fixed_steps(base):
    """The number of steps is read from rtol, so that changing it compiles nothing."""

    class Fixed(base):
        def fixed_steps(self, rtol):
            return jnp.round(rtol * 1e15)

    return Fixed()


@pytest.mark.parametrize(
    ("base", "order", "steps"),
    [(ods.RK4, 4, 32), (ods.Dopri5, 5, 48), (ods.Radau5, 5, 24), (ods.Dop853, 8, 6)],
)
def test_order_in_the_value_the_gradient_and_the_hessian(base, order, steps):
    def rhs(t, x, p):
        return p[0] * jnp.array([x[1], -x[0]]) * (x @ x)

    problem = ods.Problem(rhs, lambda p: [p[1], 0.0], (0, 2), ods.Terminal(lambda t, x, p: x[0] + x[1]))
    case = cases.closed_form(
        problem, [0.7, 1.0], lambda p: p[1] * jnp.sqrt(2) * jnp.cos(2 * p[0] * p[1] ** 2 + np.pi / 4)
    )
    options = {"method": "discrete-forward", "integrator": with_fixed_steps(base), "atol": 1e-15}
    coarse, fine = (
        case.errors(ods.hessian(problem, case.p, rtol=n * 1e-15, **options)) for n in (steps, 2 * steps)
    )
    for quantity in ("value", "gradient", "hessian"):
        assert np.log2(coarse[quantity] / fine[quantity]) == pytest.approx(order, abs=0.5)


def robertson(t, y, p=None):
    fast, back = 3e7 * y[1] ** 2, 1e4 * y[1] * y[2] - 0.04 * y[0]
    return [back, -back - fast, fast]


def van_der_pol(t, y, p=None):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


@pytest.mark.parametrize(
    ("rhs", "x0", "end", "atol"),
    [(robertson, [1.0, 0, 0], 4e10, np.array([1e-12, 1e-16, 1e-10])), (van_der_pol, [2.0, 0], 3000, 1e-8)],
)
def test_bdf_takes_at_most_half_again_the_steps_of_scipy(rhs, x0, end, atol):
    problem = ods.Problem(rhs, x0, (0, end))
    exact = solve_ivp(rhs, (0, end), x0, "LSODA", rtol=1e-11, atol=1e-4 * atol).y[:, -1]
    for rtol in (1e-4, 1e-7):
        found = ods.solve(problem, np.ones(1), rtol=rtol, atol=atol)
        work = found.stats.forward
        assert work.steps <= 1.5 * (len(solve_ivp(rhs, (0, end), x0, "BDF", rtol=rtol, atol=atol).t) - 1)
        assert work.jacobians < work.factorisations < work.steps / 2
    np.testing.assert_allclose(found.times, [0, end])
    np.testing.assert_allclose(found.states[-1], exact, rtol=2e-4)


@pytest.mark.parametrize("integrator", ["rk4", "dopri5", "dop853", "bdf", "radau5"])
def test_dense_output_holds_between_steps(integrator):
    problem, times = ods.Problem(lambda t, x, p: [x[1], -x[0]], [0.0, 1.0], (0, 3)), np.linspace(0, 3, 977)
    found = ods.solve(problem, np.ones(1), times, integrator=integrator, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(found.states[:, 0], np.sin(times), atol=2e-8)


def test_the_functional_is_smooth_in_tiny_changes_of_p():
    case = cases.every_term()
    options = {"integrator": "dopri5", "rtol": 1e-6, "atol": 1e-6}
    values = [ods.value(case.problem, case.p + 1e-12 * k, **options).value for k in range(8)]
    assert np.abs(np.diff(values, 2)).max() < 1e-11


@pytest.mark.parametrize("integrator", ["bdf", "dop853"])
def test_a_pulse_that_wakes_a_state_at_rest_is_not_stepped_over(integrator):
    problem = ods.Problem(lambda t, x, p: jnp.exp(-((t - p) ** 2)), [0.0], (0, 400))
    for centre in (17.0, 230.0):
        assert ods.solve(problem, [centre], integrator=integrator).states[-1, 0] == pytest.approx(
            np.pi**0.5, rel=1e-6
        )


def test_a_moving_state_crosses_an_easy_segment_in_one_step():
    breakpoints = np.linspace(0, 1, 100)[1:-1]
    problem = ods.Problem(lambda t, x, p: -p * x, [1.0], (0, 1), breakpoints=breakpoints)
    solution = ods.solve(problem, [1.0], integrator="dopri5", rtol=1e-6)
    assert solution.states[-1, 0] == pytest.approx(np.exp(-1), rel=1e-9)
    assert solution.stats.steps <= 99 + 5
