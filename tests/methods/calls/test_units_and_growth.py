"""The accuracy check depends on no units, forgets no doubt, and watches values and sunken states."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import decay, first
from scipy.integrate import solve_ivp

import odesens as ods
from odesens.core.accuracy import relative_error

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
LAST = ods.Terminal(first)


def heard(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jax.block_until_ready(call(*args, **options))
    return result, [str(w.message) for w in caught]


def roessler(t, x, p):
    return [-x[1] - x[2], x[0] + p[0] * x[1], 0.2 + x[2] * (x[0] - p[1])]


def rotation(t, x, p):
    return [p[0] * x[1], -p[0] * x[0], -p[1] * x[2]]


TERMS = {
    "terminal": lambda unit: ods.Terminal(lambda t, x, p: unit * x[0]),
    "integral": lambda unit: ods.Integral(lambda t, x, p: unit * x[0] * jnp.cos(3 * t)),
}


@pytest.mark.parametrize(
    ("rhs", "end", "term", "call", "options", "warns"),
    [
        (roessler, 10.0, "integral", "hessian", {}, False),
        (roessler, 10.0, "integral", "gradient", {"method": "adjoint"}, False),
        (roessler, 250.0, "terminal", "value", {}, True),
        (roessler, 250.0, "integral", "gradient", {"method": "discrete-adjoint"}, True),
        (rotation, 3.75 * np.pi, "terminal", "value", {}, False),  # The value is zero.
    ],
)
def test_new_units_change_neither_the_result_nor_whether_it_warns(rhs, end, term, call, options, warns):
    p, results = np.array([0.2, 5.7]), []
    for unit, of_p in [(1.0, 1.0), (1e-9, 1.0), (1e9, 1.0), (1.0, 1e-9), (1.0, 1e9), (1e-9, 1e9)]:
        units = np.array([of_p, 1.0])
        model = functools.partial(lambda t, x, p, units: rhs(t, x, p / units), units=units)
        problem = ods.Problem(model, [1.0, 1.0, 1.0], (0, end), TERMS[term](unit))
        result, said = heard(getattr(ods, call), problem, p * units, **options)
        assert bool(said) == warns, (unit, of_p, said)
        weights = {"value": 1.0, "gradient": units, "hessian": np.outer(units, units)}[call]
        results.append(np.asarray(getattr(result, call)) * weights / unit)
    if rhs is rotation:
        assert np.abs(results).max() < 1e-6
    elif not warns:
        assert max(relative_error(call, found, results[0], p) for found in results) < 2e-6


def test_an_accuracy_is_not_reported_for_a_chaotic_value_in_small_units():
    problem = ods.Problem(roessler, [1.0, 1.0, 1.0], (0, 700), TERMS["terminal"](1e-9))
    found = ods.value(problem, [0.2, 5.7], integrator="dop853", accuracy=1e-6, throw=False)
    assert found.status == "accuracy_not_reached"


@pytest.mark.parametrize("integrator", ["bdf", "dopri5", "dop853", "radau5"])
def test_a_chaotic_value_warns_after_a_tame_one_and_under_jit(integrator):
    problem = ods.Problem(roessler, [1.0, 1.0, 1.0], (0, 300), LAST)
    value = functools.partial(ods.value, problem, integrator=integrator)
    assert not heard(value, np.array([0.1, 2.0]))[1]
    assert heard(value, np.array([0.2, 5.7]))[1]
    if integrator == "bdf":
        assert heard(jax.jit(lambda p: value(p).value), np.array([0.2, 5.7]))[1]


def test_one_doubt_hides_no_other():
    at_the_start = ods.Event(lambda t, x, p: t)
    problem = ods.Problem(
        decay, [1e-15], (0, 10), ods.Terminal(lambda t, x, p: 1e15 * x[0]), events=[at_the_start]
    )
    said = " ".join(heard(ods.value, problem, [1.0])[1])
    assert "relative error" in said
    assert "TimedEvent" in said


def prey_and_predators(t, x, p):
    return [x[0] * (p[0] - x[1]), x[1] * (x[0] - 1)]


def test_a_state_that_grows_back_from_below_atol_names_atol_and_a_smaller_one_cures_it():
    problem = ods.Problem(prey_and_predators, [1.0, 50.0], (0, 70), ods.Integral(lambda t, x, p: x[1]))
    logs = lambda t, y: [1 - np.exp(y[1]), np.exp(y[0]) - 1, np.exp(y[1])]  # noqa: E731
    right = solve_ivp(logs, (0, 70), [0, np.log(50), 0], "DOP853", rtol=1e-12, atol=1e-12, max_step=0.1).y[
        2, -1
    ]
    for _ in range(2):
        result, said = heard(ods.value, problem, [1.0], throw=False)
        assert "atol" in " ".join([*said, str(result.status)])
    assert ods.value(problem, [1.0], atol=1e-40).value == pytest.approx(right, rel=1e-5)


def test_a_growth_that_long_steps_damp_is_noticed_where_two_states_feed_each_other():
    def rhs(t, x, p):
        contact = p[0] * x[2]
        return [contact * x[1] - x[0], x[0] - 2 * x[1], 1e-3 * (1 - x[2])]

    problem = ods.Problem(rhs, [1.0, 1.0, 0.0], (0, 1200), LAST)
    assert not heard(ods.value, problem, [1.0], accuracy=False)[1]
    assert "grow again" in " ".join(heard(ods.value, problem, [6.0], integrator="radau5")[1])


def test_a_washout_that_stays_washed_out_is_quiet():
    problem = ods.Problem(
        lambda t, x, p: [-p[0] * x[0], 9 * x[0] - x[1], x[1]],
        [1.0, 0, 0],
        (0, 500),
        ods.Terminal(lambda t, x, p: x[2]),
    )
    found = ods.value(problem, [2.0])
    assert found.value == pytest.approx(4.5, rel=1e-7)
    assert found.status.signs.suspicion < 1


def test_a_joint_problem_warns_once_and_of_its_total():
    def experiment(start, weight):
        return ods.Problem(decay, [start], (0, 5), ods.Terminal(lambda t, x, p: weight * x[0]))

    noisy = [experiment(1e-13, 1.0), experiment(2e-13, 1.0)]
    outweighed, p = ods.Problem.joint([experiment(1.0, 1.0), *noisy]), np.array([0.5])
    assert ods.gradient(outweighed, p).gradient[0] == pytest.approx(-5 * np.exp(-2.5), rel=1e-6)
    assert jax.grad(ods.functional(outweighed))(p)[0] == pytest.approx(-5 * np.exp(-2.5), rel=1e-6)
    alone = ods.Problem.joint(noisy)
    for call in (functools.partial(ods.gradient, alone), jax.jit(jax.grad(ods.functional(alone)))):
        assert len(heard(call, p)[1]) == 1


def test_a_joint_problem_warns_where_accurate_shares_cancel_unless_it_is_a_fit():
    def pair(objective):
        return ods.Problem.joint(
            [
                ods.Problem(decay, [start], (0, 1), objective(sign))
                for start, sign in ((1, 1.0), (1 + 1e-6, -1.0))
            ]
        )

    difference = pair(lambda sign: ods.Terminal(lambda t, x, p: sign * x[0]))
    assert len(heard(ods.gradient, difference, [0.5])[1]) == 1
    fit = pair(lambda sign: ods.LeastSquares(first, [1.0], [np.exp(-0.5) + 0.1 * sign]))
    assert abs(ods.gradient(fit, [0.5]).gradient[0]) < 1e-5


def test_a_callback_in_the_objective_sees_only_states_of_the_solution():
    def bounded(x):
        assert x <= 1 + 1e-9
        return np.asarray(x)

    def term(t, x, p):
        return jax.pure_callback(bounded, jax.ShapeDtypeStruct((), float), x[0], vmap_method="sequential")

    problem = ods.Problem(decay, [1.0], (0, 1), ods.Integral(term) + ods.Sampled(term, [0.0]))
    assert ods.value(problem, [1.0], integrator="dopri5").value == pytest.approx(2 - 1 / np.e)
