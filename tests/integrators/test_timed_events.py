"""Doses at known times, events on the span's ends, and events that set each other off."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from cases import TIGHT, closed_form, decay, first

import odesens as ods

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
LAST = ods.Terminal(first)


@functools.cache
def dosed(moving_span):
    """Doses on both ends, beyond them, and at times that p moves; two at once; and samples on each."""
    times = np.array([0.0, 0.3, 1.0, 2.0])
    events = [
        ods.TimedEvent([2.0, 0.0, 0.1 * 3, -1.0, 7.0], lambda t, x, p: x + p[1] * (1 + (t == 0))),
        ods.TimedEvent([0.1 * 3], lambda t, x, p: 2 * x),
        ods.TimedEvent(lambda p: p[2] ** 2 * jnp.array([1.0, 9.0]), lambda t, x, p: x + t * x**2),
    ]
    breakpoints = (lambda p: p[:1]) if moving_span else None
    objective = ods.Sampled(first, times) + ods.Integral(first)
    problem = ods.Problem(decay, [0.0], (0, 2), objective, events=events, breakpoints=breakpoints)

    def exact(p):
        k, dose, when = p[0], p[1], p[2] ** 2
        a = 2 * dose
        b = 2 * (a * jnp.exp(-0.3 * k) + dose)
        before = b * jnp.exp(-k * (when - 0.3))
        c = before + when * before**2
        end = c * jnp.exp(-k * (2 - when))
        area = (a * -jnp.expm1(-0.3 * k) + b - before + c - end) / k
        return a + b + c * jnp.exp(-k * (1 - when)) + end + dose + area

    return closed_form(problem, [0.5, 0.4, 0.8], exact)


@pytest.mark.parametrize(
    ("method", "integrator", "moving_span"),
    [
        ("dd", "bdf", False),
        ("discrete-adjoint", "dopri5", False),
        ("dsoa", "dopri5", False),
        ("hybrid", "dopri5", True),
        ("discrete-hybrid", "bdf", True),
    ],
)
def test_doses_fire_in_order_and_samples_see_them(method, integrator, moving_span):
    case = dosed(moving_span)
    assert case.error(ods.hessian(case.problem, case.p, method=method, integrator=integrator, **TIGHT)) < 1e-7


@pytest.mark.parametrize("integrator", ["dopri5", "bdf"])
def test_none_of_10000_doses_is_missed(integrator):
    times = 24.0 * np.arange(10_000)
    dose = ods.TimedEvent(times, lambda t, x, p: x + p[1])
    problem = ods.Problem(decay, [0.0], (0, times[-1]), LAST, events=[dose])
    found = ods.gradient(problem, [1e-5, 100.0], integrator=integrator).gradient[1]
    assert found == pytest.approx(np.exp(-1e-5 * times).sum(), rel=1e-6)


def test_a_dose_on_the_start_that_p_moves_has_the_derivative_from_inside():
    dose = ods.TimedEvent(lambda p: p[2], lambda t, x, p: x + p[1])
    case = closed_form(
        ods.Problem(decay, [0.0], (0, 10), LAST, events=[dose]),
        [0.1, 100.0, 0.0],
        lambda p: p[1] * jnp.exp(-p[0] * (10 - p[2])),
    )
    assert case.error(ods.hessian(case.problem, case.p, integrator="dopri5", **TIGHT)) < 1e-8


def test_an_event_in_time_warns_on_the_start_and_fires_on_the_end():
    dose = ods.Event(lambda t, x, p: t - p[2], jump=lambda t, x, p: x + p[1])
    problem = ods.Problem(decay, [1.0], (0, 10), ods.Sampled(first, [10.0]), events=[dose])
    assert ods.value(problem, [0.1, 100.0, 10.0], integrator="dopri5").value == pytest.approx(100 + 1 / np.e)
    with pytest.warns(ods.AccuracyWarning, match="TimedEvent"):
        assert ods.value(problem, [0.1, 100.0, 0.0], integrator="dopri5").value == pytest.approx(1 / np.e)


def test_a_condition_that_oscillates_far_faster_than_the_state_misses_no_zero():
    dose = ods.Event(lambda t, x, p: jnp.cos(jnp.pi * t / 24), jump=lambda t, x, p: x + p[1])
    problem = ods.Problem(decay, [0.0], (0, 24 * 365), LAST, events=[dose])
    found = ods.gradient(problem, [1e-5, 100.0], integrator="dopri5").gradient[1]
    assert found == pytest.approx(np.exp(-1e-5 * (12 + 24 * np.arange(365))).sum(), rel=1e-7)


@pytest.mark.parametrize(("method", "mass"), [("dd", None), ("dsoa", None), ("discrete-adjoint", [1, 1, 0])])
def test_a_jump_across_a_condition_fires_it_at_the_same_moving_time(method, mass):
    """The bolus lifts x[0] over 2, which copies it and the time into x[1]; and that ends the solve."""
    level = 0 if mass is None else 2
    events = [
        ods.Event(lambda t, x, p: x[1] - 0.1, terminal=True),
        ods.Event(lambda t, x, p: x[level] - 2, jump=lambda t, x, p: x.at[1].set(t * x[level]), direction=1),
        ods.Event(lambda t, x, p: x[0] - p[2], jump=lambda t, x, p: x.at[0].add(p[1]), direction=-1),
    ]

    def rhs(t, x, p):
        return [-p[0] * x[0], 0.0, 0.0 if mass is None else x[2] - x[0]]

    problem = ods.Problem(
        rhs, [1.0, 0, 0], (0, 9), ods.Terminal(lambda t, x, p: x[0] * x[1]), events=events, mass=mass
    )
    case = closed_form(problem, [0.5, 3.0, 0.6], lambda p: -((p[1] + p[2]) ** 2) * jnp.log(p[2]) / p[0])
    integrator = "dopri5" if mass is None else "bdf"
    assert case.error(ods.hessian(problem, case.p, method=method, integrator=integrator, **TIGHT)) < 1e-7


def test_jumps_that_set_each_other_off_without_end_fail():
    up = ods.Event(lambda t, x, p: x[0], jump=lambda t, x, p: x + 2, direction=-1)
    down = ods.Event(lambda t, x, p: x[0] - 1, jump=lambda t, x, p: 0 * x - 0.5, direction=1)
    problem = ods.Problem(lambda t, x, p: -p, [0.5], (0, 2), LAST, events=[up, down])
    assert ods.value(problem, [1.0], integrator="dopri5", throw=False).status == "events_pile_up"


BOUNCE = ods.Event(lambda t, x, p: x[0], jump=lambda t, x, p: [x[0], -p[1] * x[1]], direction=-1)
BALL = ods.Problem(lambda t, x, p: [x[1], -p[0]], [1.0, 0.0], (0, 3), LAST, events=[BOUNCE])


@pytest.mark.parametrize("integrator", ["bdf", "dopri5"])
@pytest.mark.parametrize("restitution", [0.1, 1e-3, 1e-4, 1e-6, 1e-9, 1e-14, 0.0])
def test_a_nearly_dead_ball_never_falls_through_the_floor(restitution, integrator):
    status = ods.value(BALL, [9.81, restitution], integrator=integrator, throw=False).status
    assert status == "events_pile_up"
    assert status.time == pytest.approx(np.sqrt(2 / 9.81) * (1 + restitution) / (1 - restitution), abs=1e-3)


def test_the_longest_step_finds_a_smooth_pulse():
    def rhs(t, x, p):
        return 1 + p * jnp.exp(-(((t - 70) / 0.05) ** 2))

    problem = ods.Problem(rhs, [0.0], (0, 100), LAST)
    for method in ("dd", "adjoint"):
        found = ods.gradient(problem, [1.0], method=method, integrator="dopri5", longest_step=0.05)
        assert found.gradient[0] == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-6)
        assert found.stats.forward.steps >= 2000
    assert ods.value(problem, [1.0], integrator=ods.RK4(10), longest_step=0.025).stats.steps == 4000


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ods.TimedEvent([1.0, np.nan], first), "NaN"),
        (lambda: ods.TimedEvent([[1.0]], first), "one-dimensional"),
        (lambda: ods.TimedEvent([1.0], None), "jump must be a function"),
        (lambda: ods.Problem(decay, [1.0], (0, 1), switches="off"), "'find' or 'ignore'"),
        (lambda: ods.value(BALL, [1.0, 1.0], longest_step=0), "longest_step"),
        (lambda: ods.value(BALL, [1.0, 1.0], accuracy=-1e-3), "accuracy"),
        (lambda: ods.value(BALL, [1.0, 1.0], accuracy=True), "accuracy"),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(ods.InputError, match=words):
        make()
