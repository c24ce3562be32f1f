"""Objectives, spans and breakpoints, against closed forms."""

import cases
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BUILDERS, EXACT_METHODS, TIGHT

import odesens as ods

DIRECTIONS = np.array([[1.0, -2.0], [0.0, 0.0], [1e-9, 3e-9]])


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_every_term_with_several_directions_of_any_size(method):
    case = cases.every_term()
    result = ods.hvp(case.problem, case.p, DIRECTIONS, method=method, integrator="dopri5", **TIGHT)
    assert result.method == method
    assert case.error(result) < 1e-8
    np.testing.assert_allclose(result.hvp, DIRECTIONS @ case.hessian, rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "accuracy"),
    [
        (ods.FiniteDifference(), 1e-4),
        (ods.FiniteDifference(step=1e-4, mesh="frozen"), 1e-6),
        (ods.FiniteDifferenceAdjoint(scheme="central", relative=False), 1e-6),
        (ods.DSOA(interpolation="hermite"), 1e-6),
    ],
    ids=["fd", "fd-frozen", "fd-adjoint", "hermite"],
)
def test_the_options_of_methods(method, accuracy):
    case = cases.every_term()
    assert (
        case.error(ods.hessian(case.problem, case.p, method=method, integrator="dopri5", **TIGHT)) < accuracy
    )


@pytest.mark.parametrize(
    ("scheme", "order", "side"), [("forward", 1, 1), ("backward", 1, -1), ("central", 2, 0)]
)
def test_a_difference_has_the_order_of_its_scheme(scheme, order, side):
    case = cases.every_term()

    def miss(step):
        method = ods.FiniteDifference(step, scheme)
        found = ods.gradient(case.problem, case.p, method=method, integrator="dopri5", rtol=1e-12, atol=1e-14)
        return float(found.gradient[1] - case.gradient[1])

    assert np.log2(miss(2e-3) / miss(1e-3)) == pytest.approx(order, abs=0.02)
    assert miss(1e-3) == pytest.approx(side * 5e-4 * case.p[1] * case.hessian[1, 1], rel=0.01, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "method", "integrator"),
    [
        ("empty_span", "discrete-adjoint", "dopri5"),
        ("empty_span", "adjoint", "rk4"),
        ("empty_moving_span", "dd", "bdf"),
        ("moving_times", "discrete-adjoint", "bdf"),
        ("moving_times", "hybrid", "dopri5"),
        ("moving_times", "dd", "radau5"),
        ("moving_breakpoint", "discrete-forward", "dop853"),
        ("undefined_outside", "dsoa", "dopri5"),
        ("undefined_outside", "discrete-forward", "bdf"),
        ("held_input", "discrete-hybrid", "dopri5"),
        ("backward_in_time", "adjoint", "dopri5"),
        ("backward_in_time", "discrete-forward", "bdf"),
    ],
)
def test_spans_and_breakpoints(name, method, integrator):
    case = BUILDERS[name]()
    assert case.error(ods.hessian(case.problem, case.p, method=method, integrator=integrator, **TIGHT)) < 1e-7


def test_states_and_sensitivities_keep_the_shapes_of_pytrees():
    problem = ods.Problem(
        rhs=lambda t, x, p: {"a": -p["k"] * x["a"], "b": jnp.ones(())},
        x0=lambda p: {"a": p["start"], "b": 0.0},
        t_span=(0, 1),
    )
    p, times = {"k": 0.5, "start": np.array([[1.0, 2.0, 3.0]])}, np.array([1.0, 0.0, 0.25, 0.25])
    found = ods.sensitivities(problem, p, times=times, atol={"a": 1e-12, "b": 1e-10}, rtol=1e-10)
    decay = np.exp(-0.5 * times)[:, None, None]
    np.testing.assert_allclose(found.states["a"], decay * p["start"], rtol=1e-8)
    np.testing.assert_allclose(found.states["b"], times, atol=1e-12)
    np.testing.assert_allclose(
        found.jacobian["a"]["k"], -times[:, None, None] * decay * p["start"], atol=1e-8
    )
    assert found.jacobian["a"]["start"].shape == (4, 1, 3, 1, 3)
    np.testing.assert_allclose(found.jacobian["a"]["start"][:, 0, :, 0], decay * np.eye(3), atol=1e-8)


def test_stats_count_the_scalar_equations_of_each_hessian():
    case, n, m = cases.every_term(), 1, 2
    counts = {
        method: ods.hvp(case.problem, case.p, DIRECTIONS, method=method, integrator="dopri5").stats
        for method in ("dd", "adjoint", "hybrid")
    }
    k, width = len(DIRECTIONS), n + 1  # The integral is one more equation.
    assert counts["dd"].odes == width * (1 + m + k + m * k)
    assert (counts["adjoint"].forward.odes, counts["adjoint"].backward.odes) == (
        width * (1 + m),
        (1 + k) * (n + m),
    )
    assert (counts["hybrid"].forward.odes, counts["hybrid"].backward.odes) == (
        width * (1 + m),
        n + (1 + k) * m,
    )
