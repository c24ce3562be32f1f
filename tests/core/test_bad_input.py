"""Bad input and failed solves name their cause."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from cases import decay, first
from jax import lax

import odesens as ods

PROBLEM = ods.Problem(decay, [1.0, 2.0], (0, 1), ods.Terminal(first))
P = np.array([0.5])


def value(**changes):
    return ods.value(dataclasses.replace(PROBLEM, **changes), P)


REFUSED = {
    r"shape \(3,\), but x0 has shape \(2,\)": lambda: value(rhs=lambda t, x, p: jnp.ones(3)),
    "structure of x0": lambda: value(rhs=lambda t, x, p: {"a": x}),
    "reads entry 3": lambda: value(rhs=lambda t, x, p: p[3] * x),
    "jnp.where": lambda: value(rhs=lambda t, x, p: x if t > 0 else -x),
    "rhs must be a function": lambda: value(rhs=None),
    "must return a scalar": lambda: value(objective=ods.Terminal(lambda t, x, p: x)),
    "objective must be": lambda: value(objective=first),
    "no objective": lambda: value(objective=None),
    "x0 must be finite": lambda: value(x0=[1.0, np.nan]),
    "t_span must be two": lambda: value(t_span=(0, 1, 2)),
    "t_span must be finite": lambda: value(t_span=(0, np.inf)),
    "mass must have shape": lambda: value(mass=np.ones(3)),
    "sample time 1.5 is outside": lambda: value(objective=ods.Sampled(first, [0.5, 1.5])),
    "sample time -1 is outside": lambda: ods.solve(PROBLEM, P, [-1.0]),
    "one row for each": lambda: ods.LeastSquares(first, [0.1, 0.2], [1.0]),
    "a row of data has shape": lambda: value(objective=ods.LeastSquares(first, [0.1], [[1.0, 2.0]])),
    "weights of shape": lambda: ods.LeastSquares(first, [0.1, 0.2], [1.0, 2.0], weights=np.ones(3)),
    r"p\[0\] is nan": lambda: ods.gradient(PROBLEM, [np.nan]),
    "p must be real": lambda: ods.gradient(PROBLEM, np.array([1j])),
    "p must hold numbers": lambda: ods.gradient(PROBLEM, "fast"),
    "direction has shape": lambda: ods.hvp(PROBLEM, P, np.ones(2)),
    "direction must be finite": lambda: ods.hvp(PROBLEM, P, np.array([np.inf])),
    "unknown method 'adjiont'": lambda: ods.gradient(PROBLEM, P, method="adjiont"),
    "unknown integrator": lambda: ods.gradient(PROBLEM, P, integrator="euler"),
    "unknown keyword 'tol'": lambda: ods.gradient(PROBLEM, P, tol=1e-3),
    "but no gradient": lambda: ods.gradient(PROBLEM, P, method="fd-adjoint"),
    "rtol must be one number between 1e-15 and 1; got -1": lambda: ods.value(PROBLEM, P, rtol=-1.0),
    "rtol must be one number between 1e-15 and 1; got nan": lambda: ods.value(PROBLEM, P, rtol=np.nan),
    "atol must be positive": lambda: ods.value(PROBLEM, P, atol=[1e-8, 0.0]),
    "each of the 2 states": lambda: ods.value(PROBLEM, P, atol=np.ones(3)),
    "max_steps": lambda: ods.value(PROBLEM, P, max_steps=0),
    "scheme must be": lambda: ods.FiniteDifference(scheme="upwind"),
    "positive number": lambda: ods.FiniteDifference(step=0.0),
    "belongs to a built-in": lambda: ods.register_method(ods.DSOA()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ods.InputError, match=message):
        REFUSED[message]()


def test_a_sample_outside_a_span_that_depends_on_p_is_refused():
    problem = dataclasses.replace(PROBLEM, t_span=lambda p: (0, p[0]), objective=ods.Sampled(first, [0.75]))
    with pytest.raises(ods.InputError, match=r"sample time 0\.75 is outside"):
        ods.value(problem, P, integrator="dopri5")


def faulty(t, x, p):
    models = [
        lambda: x**2,
        lambda: jnp.sqrt(0.5 - t) * x,
        lambda: jnp.sign(t - 0.7) / jnp.abs(t - 0.7) ** 1.01 + 0 * x,
        lambda: jnp.cos(1e7 * t) * x,
    ]
    return p["rate"] * lax.switch(p["fault"], models)


FAULTY = ods.Problem(faulty, [1.0], (0, 2), ods.Terminal(first))


@pytest.mark.parametrize("integrator", ["bdf", "dopri5"])
@pytest.mark.parametrize(
    ("fault", "name", "time"),
    [(0, "blow_up", 1.0), (1, "not_finite", 0.5), (2, "step_underflow", 0.7), (3, "max_steps", 0.0)],
)
def test_a_failed_solve_gives_its_cause_and_time_and_no_number(fault, name, time, integrator):
    p, options = (
        {"rate": 1.0, "fault": np.array(fault)},
        {"method": "discrete-forward", "integrator": integrator},
    )
    result = ods.gradient(FAULTY, p, throw=False, **options)
    assert result.status == name
    assert not result.status.ok
    assert result.status.time == pytest.approx(time, abs=0.02)
    assert np.isnan(result.value)
    assert np.isnan(result.gradient["rate"])
    with pytest.raises(ods.SolveError, match=r"at t = .*(Try|try) "):
        ods.gradient(FAULTY, p, **options)


def test_a_derivative_that_is_not_finite_is_no_success():
    problem = dataclasses.replace(PROBLEM, objective=ods.Terminal(lambda t, x, p: jnp.sqrt(p[0] - 0.5)))
    assert (
        ods.gradient(problem, P, method="dd", integrator="dopri5", throw=False).status == "result_not_finite"
    )
