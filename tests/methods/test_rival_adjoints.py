"""The backsolve and the quadrature adjoint, against closed forms."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods
from odesens.methods.passes.quadrature import NODES, WEIGHTS

LAST = ods.Terminal(lambda t, x, p: x[0])
AS_IT_IS = {"accuracy": False}


@pytest.mark.parametrize("integrator", ["tsit5", "bdf"])
@pytest.mark.parametrize("method", ["backsolve", "quadrature-adjoint"])
def test_every_kind_of_term(method, integrator):
    case = cases.every_term()
    errors = case.errors(ods.hessian(case.problem, case.p, method=method, integrator=integrator, **AS_IT_IS))
    assert max(errors.values()) < 1e-6


def test_backsolve_through_a_moving_breakpoint_on_a_falling_span():
    def rhs(t, x, p):
        return jnp.where(t > p[0], p[1], -1.0) * x

    objective = ods.Sampled(lambda t, x, p: x[0] ** 2, [2.0, 1.5, 0.0])
    problem = ods.Problem(rhs, [1.0], (2, 0), objective, breakpoints=lambda p: p[:1], switches="ignore")
    case = cases.closed_form(
        problem, [0.8, 0.4], lambda p: 1 + jnp.exp(-p[1]) + jnp.exp(2 * (p[0] - p[1] * (2 - p[0])))
    )
    found = ods.hessian(problem, case.p, method="backsolve", integrator="radau5", **AS_IT_IS)
    assert max(case.errors(found).values()) < 1e-7


@pytest.mark.parametrize("integrator", ["tsit5", "bdf"])
def test_backsolve_is_right_or_says_that_it_diverged(integrator):
    """x' = -k (x - cos t) forgets its start, which therefore cannot be found again from its end."""
    problem = ods.Problem(lambda t, x, p: -p * (x - jnp.cos(t)), [2.0], (0, 2), LAST)

    def exact(k):
        return (k**2 * np.cos(2) + k * np.sin(2) + (2 + k**2) * jnp.exp(-2 * k)) / (1 + k**2)

    names = []
    for k in (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 100.0, 3000.0):
        found = ods.gradient(problem, [k], method="backsolve", integrator=integrator, throw=False, **AS_IT_IS)
        names.append(found.status.name)
        assert not found.status.ok or found.gradient[0] == pytest.approx(float(jax.grad(exact)(k)), rel=1e-4)
    assert names == sorted(names, reverse=True)
    assert names[:2] + names[-3:] == ["ok"] * 2 + ["diverged"] * 3
    with pytest.raises(ods.SolveError, match="integrated backward"):
        ods.gradient(problem, [100.0], method="backsolve", integrator=integrator, **AS_IT_IS)


def test_a_switch_and_a_dose_are_taken_by_one_and_refused_by_the_other():
    """x falls at the rate a until it is 1/2, and then decays at the rate b; at t = 2 it is doubled."""
    problem = ods.Problem(
        lambda t, x, p: jnp.where(x > 0.5, -p[0], -p[1] * x),
        [1.0],
        (0, 3),
        LAST,
        events=[ods.TimedEvent([2.0], lambda t, x, p: 2 * x)],
    )
    case = cases.closed_form(problem, [0.7, 0.9], lambda p: jnp.exp(-p[1] * (3 - 0.5 / p[0])))
    found = ods.hessian(problem, case.p, method="quadrature-adjoint", integrator="tsit5", **AS_IT_IS)
    assert max(case.errors(found).values()) < 1e-6
    with pytest.raises(ods.InputError, match=r"'backsolve'.*events or switches"):
        ods.gradient(problem, case.p, method="backsolve")


def test_the_quadrature_resolves_what_the_adjoint_steps_over():
    """At p = 0 the state and the adjoint are smooth, while the integrand between them oscillates."""
    problem = ods.Problem(lambda t, x, p: p * jnp.cos(200 * t) - x, [1.0], (0, 2), LAST)
    found = ods.gradient(problem, [0.0], method="quadrature-adjoint", integrator="tsit5", **AS_IT_IS)
    slope = (np.cos(400) + 200 * np.sin(400) - np.exp(-2)) / (1 + 200**2)
    assert found.gradient[0] == pytest.approx(slope, rel=1e-6)
    assert found.stats.backward.steps < 40
    assert found.stats.backward.odes == 1


def test_the_gauss_kronrod_pair_has_its_degrees():
    moments = WEIGHTS @ NODES[:, None] ** np.arange(13)
    np.testing.assert_allclose(moments[0, :12], 1 / np.arange(1, 13), rtol=1e-14)
    np.testing.assert_allclose(moments[1, :6], 0, atol=1e-15)
    assert abs(moments[1, 6]) > 1e-4
