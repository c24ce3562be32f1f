"""No step passes over a pole, a narrow layer or a change of branch unnoticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import closed_form, first

import odesens as ods

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
LAST, AREA = ods.Terminal(first), ods.Integral(first)


@pytest.mark.parametrize("integrator", ["bdf", "radau5"])
def test_saturated_elimination_does_not_step_through_its_pole(integrator):
    problem = ods.Problem(lambda t, x, p: -p[0] * x / (p[1] + x), [50.0], (0, 30), AREA)
    for half in (1e-3, 1e-6, 1e-9, 1e-13):
        found = ods.value(problem, [4.0, half], integrator=integrator, throw=False)
        if found.status.ok:
            assert found.value == pytest.approx((1250 + 50 * half) / 4, rel=1e-6)
        else:
            assert half < 1e-8 and "atol" in str(found.status)


def test_a_pole_in_time_is_a_failure_and_not_a_principal_value():
    problem = ods.Problem(lambda t, x, p: 1 + 1e-7 / (t - p), [0.0], (0, 2), LAST)
    found = ods.value(problem, [0.7], integrator="dopri5", throw=False)
    assert not found.status.ok
    assert found.status.time == pytest.approx(0.7)


def test_a_removable_zero_of_a_divisor_costs_no_steps():
    def rhs(t, x, p):
        return [
            p[0] * (v := x[1] * jnp.cos(0 * x[1])) / -jnp.expm1(-v) + jnp.where(x[1] > 9, 1 / x[1], 0.0),
            1.0,
        ]

    found, ignored = (
        ods.gradient(ods.Problem(rhs, [0.0, -1.0], (0, 2), LAST, switches=s), [1.0], integrator="dopri5")
        for s in ("find", "ignore")
    )
    assert found.gradient[0] == pytest.approx(2.0550092682, rel=1e-8)  # 1 + 2 D(1) - 1/2, with Debye's D.
    assert found.stats.steps <= ignored.stats.steps + 2


@pytest.mark.parametrize(
    "balance",
    [lambda h, b, k: h + b - k / h, lambda h, b, k: h * (h + b) - k],
    ids=["quotient", "polynomial"],
)
def test_an_algebraic_variable_stays_on_its_root_where_another_passes_close_by(balance):
    def rhs(t, x, p):
        return [balance(x[0], x[1] - p[1], 1e-14), p[0]]

    def exact(p):
        area = lambda a: (a * a + a * jnp.sqrt(a * a + 4e-14) + 4e-14 * jnp.arcsinh(a / 2e-7)) / 4  # noqa: E731
        return (area(p[1]) - area(p[1] - p[0])) / p[0]

    case = closed_form(ods.Problem(rhs, [0.3, 0.0], (0, 1), AREA, mass=[0, 1]), [0.5, 0.3], exact)
    assert case.error(ods.gradient(case.problem, case.p, atol=1e-15)) < 1e-6
    found = ods.gradient(case.problem, case.p, throw=False, accuracy=False)
    assert case.error(found) < 1e-6 if found.status.ok else "atol" in str(found.status)


def ramp(step):
    return ods.Problem(lambda t, x, p: [step(x[1] - p[0], p[1]), 1.0], [0.0, 0.0], (0, 2), LAST)


@pytest.mark.parametrize("method", ["dd", "adjoint"])
def test_a_steep_sigmoid_is_resolved_or_named(method):
    problem = ramp(lambda v, k: jax.nn.sigmoid(k * v))
    for steepness in (1e3, 1e6):
        found = ods.gradient(problem, [0.8, steepness], method=method, integrator="dopri5")
        assert found.gradient[0] == pytest.approx(-1, rel=1e-5)
    with pytest.warns(ods.AccuracyWarning) as caught:
        ods.gradient(problem, [0.8, 1e14], method=method, integrator="dopri5")
    assert any("steep sigmoid" in str(w.message) for w in caught)


def test_a_smooth_pulse_is_not_stepped_over():
    problem = ramp(lambda v, k: 1 + k * jnp.exp(-((k * v) ** 2)))
    assert ods.value(problem, [0.8, 1e5], integrator="dop853").value == pytest.approx(
        2 + np.pi**0.5, rel=1e-7
    )


def test_a_norm_through_zero_warns_of_the_hessian_alone_and_not_if_it_is_smoothed_by_its_factor():
    kink = ramp(lambda v, k: jnp.linalg.norm(jnp.stack([v, k * v])))
    assert ods.gradient(kink, [0.8, 0.75], integrator="dopri5").gradient[0] == pytest.approx(-0.5, rel=1e-5)
    with pytest.warns(ods.AccuracyWarning, match="norm that goes through zero"):
        ods.hessian(kink, [0.8, 0.75], integrator="dopri5", accuracy=False)
    drag = ramp(lambda v, k: v * jnp.linalg.norm(jnp.stack([v, k * v])))
    case = closed_form(drag, [0.8, 0.75], lambda p: jnp.hypot(1, p[1]) * ((2 - p[0]) ** 3 - p[0] ** 3) / 3)
    assert case.error(ods.hessian(drag, case.p, integrator="dopri5")) < 1e-5


def test_a_smooth_pulse_inside_a_comparison_is_not_stepped_over():
    problem = ramp(lambda v, k: 1 + k * (jnp.exp(-((k * v) ** 2)) > np.exp(-1)))
    assert ods.value(problem, [0.8, 1e4], integrator="dop853").value == pytest.approx(4, rel=1e-7)
