"""An inaccurate result warns, an accurate one does not, and `accuracy` is met or refused."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import closed_form, decay, first

import odesens as ods
from odesens.core.accuracy import relative_error

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
LAST = ods.Terminal(first)
# By Richardson differences of values from SciPy's LSODA at rtol 1e-13; good to 3e-7.
VAN_DER_POL = {
    50: [[-0.00262866, -0.04958844], [-0.04958844, -0.83034189]],
    100: [[-7.0527983e-4, -0.02706523], [-0.02706523, -0.95025907]],
}


@functools.cache
def oscillator(mu):
    def rhs(t, x, p):
        return [x[1], p[0] * (1 - x[0] ** 2) * x[1] - x[0]]

    return ods.Problem(rhs, lambda p: [p[1], 0.0], (0, 2 * mu), LAST), np.array([mu, 2.0])


def miss(result, mu):
    return relative_error("hessian", np.asarray(result.hessian), VAN_DER_POL[mu], oscillator(mu)[1])


@pytest.mark.parametrize("mu", VAN_DER_POL)
def test_an_inaccurate_hessian_warns_each_time_with_an_estimate_and_the_cure(mu):
    for _ in range(3):
        with pytest.warns(ods.AccuracyWarning, match="accuracy=") as caught:
            result = ods.hessian(*oscillator(mu))
        estimate = float(re.search(r"about (\S+),", str(caught[0].message))[1])
        assert 0.3 < estimate / miss(result, mu) < 3
    unchecked = ods.hessian(*oscillator(mu), accuracy=False)
    assert np.array_equal(unchecked.hessian, result.hessian)
    assert unchecked.stats.steps == result.stats.steps


def test_the_warning_also_comes_from_inside_jit():
    problem, p = oscillator(50)
    with pytest.warns(ods.AccuracyWarning, match="relative error"):
        jax.jit(lambda p: ods.hessian(problem, p).hessian)(p).block_until_ready()


def test_an_accuracy_is_met_or_the_failure_says_what_was_reached():
    result = ods.hessian(*oscillator(50), accuracy=1e-3)
    assert miss(result, 50) < result.error < 1e-3
    failed = ods.hessian(*oscillator(100), accuracy=1e-10, throw=False)
    assert failed.status == "accuracy_not_reached"
    assert 1e-10 < float(re.search(r"was (\S+)\. ", str(failed.status))[1]) < 1e-2
    assert np.isnan(failed.value)


@pytest.mark.parametrize("scale", [1e-12, 1e-20])
def test_states_near_atol_warn_and_an_accuracy_resolves_them(scale):
    problem = ods.Problem(
        lambda t, x, p: -p[0] * x * x / scale,
        lambda p: p[1:] * scale,
        (0, 5),
        ods.Terminal(lambda t, x, p: x[0] / scale),
    )
    case = closed_form(problem, [2.0, 1.0], lambda p: p[1] / (1 + 5 * p[0] * p[1]))
    with pytest.warns(ods.AccuracyWarning, match="atol"):
        assert case.error(ods.gradient(problem, case.p)) > 1e-3
    assert case.error(ods.gradient(problem, case.p, accuracy=1e-7)) < 1e-7


def test_a_problem_that_was_accurate_warns_at_a_p_where_it_is_not():
    problem = ods.Problem(decay, [1.0], (0, 1), LAST)
    for rate in (1.0, 2.0):
        assert ods.gradient(problem, np.array([rate])).gradient[0] == pytest.approx(-np.exp(-rate), rel=1e-6)
    with pytest.warns(ods.AccuracyWarning):
        ods.gradient(problem, np.array([30.0]))
    found = ods.gradient(problem, np.array([30.0]), accuracy=1e-5).gradient[0]
    assert found == pytest.approx(-np.exp(-30.0), rel=1e-5, abs=0)


def test_a_gradient_that_is_zero_is_not_called_inaccurate():
    times = np.linspace(0.1, 2, 8)
    problem = ods.Problem(decay, [1.0], (0, 2), ods.LeastSquares(first, times, np.exp(-0.5 * times)))
    assert abs(ods.gradient(problem, [0.5]).gradient[0]) < 1e-6


@pytest.mark.parametrize("integrator", ["bdf", "rk4"])
def test_states_take_an_accuracy_too(integrator):
    times = np.linspace(0, 30, 7)
    problem = ods.Problem(lambda t, x, p: [x[1], -p[0] * x[0]], [1.0, 0.0], (0, 30))
    found = ods.solve(problem, [4.0], times, integrator=integrator, rtol=1e-4, accuracy=1e-8)
    assert np.abs(found.states[:, 0] - np.cos(2 * times)).max() / 2 < found.error < 1e-8


@pytest.mark.parametrize("rates", [np.logspace(6, -2, 6), np.logspace(8, -1, 6)])
def test_dsoa_finishes_a_stiff_chain_at_tight_tolerances(rates):
    def rhs(t, x, p):
        return -jnp.diff(p * x, prepend=0.0)

    def exact(k):
        """A sum of exponentials, of which all but the last two have died out."""
        return jnp.prod(k[:-1]) * sum(
            jnp.exp(-100 * k[i]) / jnp.prod(jnp.delete(k, i) - k[i]) for i in (4, 5)
        )

    problem = ods.Problem(rhs, np.eye(6)[0], (0, 100), ods.Terminal(lambda t, x, p: x[-1]))
    case = closed_form(problem, rates, exact)
    found = ods.hessian(problem, rates, method="dsoa", rtol=1e-10, atol=1e-13)
    assert found.stats.backward.steps < 10_000
    assert case.error(found) < 1e-6
