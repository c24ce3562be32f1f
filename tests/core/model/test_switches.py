"""Derivatives through comparisons that the model does not declare, against closed forms."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import EXACT_METHODS, TIGHT, closed_form, first
from jax import lax

import odesens as ods

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
LAST, AREA = ods.Terminal(first), ods.Integral(first)


def threshold(rate):
    """x falls from 3 at the rate k c until it is c, and decays from there."""
    problem = ods.Problem(lambda t, x, p: -p[0] * rate(x, p[1]), [3.0], (0, 4), LAST)
    return closed_form(problem, [1.1, 0.9], lambda p: p[1] * jnp.exp(-4 * p[0] + 3 / p[1] - 1))


KINKS = {
    "where": lambda x, c: jnp.where(x > c, c, x),
    "minimum": jnp.minimum,
    "maximum": lambda x, c: -jnp.maximum(-c, -x),
    "clip": lambda x, c: jnp.clip(x, -5, c),
    "clamp": lambda x, c: lax.clamp(-c, x, c),
    "relu": lambda x, c: x - jax.nn.relu(x - c),
    "abs": lambda x, c: (x + c - jnp.abs(x - c)) / 2,
    "sign": lambda x, c: (x + c - jnp.sign(x - c) * (x - c)) / 2,
    "heaviside": lambda x, c: x + jnp.heaviside(x - c, 0.5) * (c - x),
    "cond": lambda x, c: lax.cond(x[0] > c, lambda: c + 0 * x, lambda: x),
    "cond around a kink": lambda x, c: lax.cond(c > 0, lambda: jnp.minimum(x, c), lambda: jnp.log(-x)),
    "switch": lambda x, c: lax.switch((x[0] / c).astype(int), [lambda: x, lambda: c + 0 * x]),
    "min": lambda x, c: jnp.min(jnp.array([7.0, x[0], c]))[None],
    "interp": lambda x, c: jnp.interp(x, c * jnp.array([0.0, 0.4, 1.0]), c * jnp.array([0.0, 0.4, 1.0])),
    "searchsorted": lambda x, c: jnp.where(jnp.searchsorted(c * jnp.array([1.0, 2.0]), x) > 0, c, x),
    "written twice": lambda x, c: jnp.where(x > c, c, 0.0) + jnp.where(x <= c, x, 0.0),
}


@pytest.mark.parametrize("name", KINKS)
def test_each_way_to_write_a_kink(name):
    case = threshold(KINKS[name])
    assert case.error(ods.hessian(case.problem, case.p, integrator="dopri5", **TIGHT)) < 1e-7


@functools.cache
def everything():
    """A lag, then a threshold at which the rate and the integrand jump, with samples on every side."""
    times = np.array([0.0, 0.2, 0.7, 1.9])

    def rhs(t, x, p):
        return jnp.where(t > p[0], -jnp.where(x > p[1], p[2], 2 * p[2] ** 2) * x, 0.0)

    objective = (
        LAST + ods.Sampled(first, times) + ods.Integral(lambda t, x, p: jnp.where(x[0] > p[1], 0.0, t))
    )

    def exact(p):
        lag, level, k = p
        crossing = lag - jnp.log(level) / k

        def x(t):
            late = level * jnp.exp(-2 * k**2 * (t - crossing))
            return jnp.where(t < lag, 1.0, jnp.where(t < crossing, jnp.exp(-k * (t - lag)), late))

        return x(2.0) + x(times).sum() + (4 - crossing**2) / 2

    return closed_form(ods.Problem(rhs, [1.0], (0, 2), objective), [0.4, 0.5, 0.9], exact)


@pytest.mark.parametrize(
    ("method", "integrator"),
    [
        *zip(
            EXACT_METHODS,
            ["radau5", "bdf", "dop853", "dopri5", "bdf", "dopri5", "radau5", "bdf"],
            strict=True,
        )
    ],
)
def test_every_method_is_right_to_second_order(method, integrator):
    case = everything()
    assert case.error(ods.hessian(case.problem, case.p, method=method, integrator=integrator, **TIGHT)) < 1e-7


@pytest.mark.parametrize(
    "method", [ods.FiniteDifference(1e-4, mesh="frozen"), ods.FiniteDifferenceAdjoint(1e-5, "central")]
)
def test_differences_see_the_switches_move(method):
    case = everything()
    assert case.error(ods.hessian(case.problem, case.p, method=method, integrator="dopri5", **TIGHT)) < 1e-5


def test_ignoring_the_switches_takes_the_model_as_smooth():
    problem = ods.Problem(
        lambda t, x, p: jnp.where(t > p[0], -p[1] * x, 0.0), [1.0], (0, 1), LAST, switches="ignore"
    )
    found = ods.gradient(problem, [0.5, 2.0], integrator="dopri5").gradient
    np.testing.assert_allclose(found, [0.0, -0.5 / np.e], atol=1e-6)


def infusion(t, x, p):
    return -p[0] * x + jnp.where((t >= p[1]) & (t < p[1] + p[2]), 50 / p[2], 0.0)


INFUSION = ods.Problem(infusion, [0.0], (0, 168), LAST + ods.Sampled(first, [0.0]))


def infused(p):
    return 50 * jnp.expm1(p[0] * p[2]) / (p[0] * p[2]) * jnp.exp(-p[0] * (168 - p[1]))


@pytest.mark.parametrize("integrator", ["dopri5", "bdf"])
@pytest.mark.parametrize(("start", "length"), [(24.0, 0.5), (100.0, 1e-6), (0.0, 0.5)])
def test_a_pulse_is_never_stepped_over_and_on_the_edge_has_the_derivative_from_inside(
    start, length, integrator
):
    case = closed_form(INFUSION, [0.01, start, length], infused)
    assert case.error(ods.gradient(INFUSION, case.p, integrator=integrator, **TIGHT)) < 1e-6


PULSES = {
    "abs": (lambda t: jnp.abs(t - 700) < 1e-3, 2e-3),
    "parabola": (lambda t: (t - 700) ** 2 < 1e-6, 2e-3),
    "gaussian": (lambda t: jnp.exp(-(((t - 700) / 1e-3) ** 2)) > np.exp(-1), 2e-3),
    "remainder": (lambda t: t % 100 < 1e-3, 1e-2),
    "floor": (lambda t: t / 100 - jnp.floor(t / 100) > 1 - 1e-5, 1e-2),
    "sine": (lambda t: jnp.sin(2 * np.pi * t / 10) > np.cos(1e-3), 1 / np.pi),
    "power of a sine": (lambda t: jnp.sin(np.pi * t / 100) ** 400 > np.cos(1e-3) ** 400, 2 / np.pi),
}


@pytest.mark.parametrize("name", PULSES)
def test_short_pulses_of_any_shape(name):
    is_on, length = PULSES[name]
    problem = ods.Problem(lambda t, x, p: jnp.where(is_on(t), p, 0.0) + 1e-3, [0.0], (0, 1000), LAST)
    assert ods.value(problem, [100.0], integrator="dop853").value == pytest.approx(1 + 100 * length, rel=1e-7)


def test_a_table_of_500_knots_whose_times_move():
    knots, heights = np.linspace(0, 10, 500), np.random.default_rng(0).uniform(0, 1, 500)
    heights[[0, -1]] = 0
    problem = ods.Problem(
        lambda t, x, p: -p[0] * x + jnp.interp(t - p[1], knots, heights), [0.0], (0, 12), LAST
    )
    bends = np.diff(np.diff(heights) / np.diff(knots), prepend=0, append=0)
    case = closed_form(
        problem, [0.3, 0.7], lambda p: bends @ jnp.exp(-p[0] * (12 - p[1] - knots)) / p[0] ** 2
    )
    assert case.error(ods.hessian(problem, case.p, integrator="dopri5", **TIGHT)) < 1e-7


def test_a_network_of_200_relus():
    """The time to reach the end is a sum over the pieces on which the rate is linear."""
    rng = np.random.default_rng(1)
    corners, weights = np.sort(rng.uniform(0, 1, 200)), rng.uniform(-0.02, 0.03, 200)

    def rate(x, p):
        return 1 + p[1] * weights @ jax.nn.relu(x - p[0] * corners)

    end = ods.Event(lambda t, x, p: x[0] - 2, terminal=True)
    problem = ods.Problem(
        lambda t, x, p: rate(x[0], p)[None], [0.0], (0, 9), ods.Terminal(lambda t, x, p: t), events=[end]
    )

    def exact(p):
        edges = jnp.append(p[0] * corners, 2.0)
        slopes = p[1] * np.cumsum(weights)
        rates = 1 + jnp.append(0.0, jnp.cumsum(slopes * jnp.diff(edges)))
        return edges[0] + jnp.sum(jnp.diff(jnp.log(rates)) / slopes)

    case = closed_form(problem, [1.2, 0.8], exact)
    assert case.error(ods.hessian(problem, case.p, **TIGHT)) < 1e-6


def test_a_guard_that_rests_on_its_threshold_costs_no_steps():
    def rhs(t, x, p):
        a, b, c, d, e = jnp.maximum(x, 0)
        slow, back, fast = p[0] * a, p[1] * b * c, p[2] * b**2
        return [back - slow, slow - back - fast, fast, -1e3 * p[0] * d, -e]

    found, ignored = (
        ods.hessian(
            ods.Problem(rhs, [1.0, 0, 0, 1, 0], (0, 40), LAST, switches=switches),
            [0.04, 1e4, 3e7],
            method="dd",
        )
        for switches in ("find", "ignore")
    )
    assert found.value == pytest.approx(0.7158270687, rel=1e-7)
    np.testing.assert_allclose(found.hessian, ignored.hessian, rtol=1e-5)
    assert found.stats.steps <= 1.05 * ignored.stats.steps


OUTFLOWS = {
    "maximum": lambda h: jnp.sqrt(jnp.maximum(h, 0)),
    "where": lambda h: jnp.where(h > 0, h**0.5, 0.0),
    "signed": lambda h: jnp.sign(h) * jnp.sqrt(jnp.abs(h)),
}


@pytest.mark.parametrize(
    ("name", "method", "integrator"),
    [
        ("maximum", "dd", "bdf"),
        ("maximum", "dsoa", "dopri5"),
        ("where", "discrete-adjoint", "bdf"),
        ("signed", "dd", "dopri5"),
    ],
)
def test_a_tank_that_runs_dry(name, method, integrator):
    problem = ods.Problem(lambda t, x, p: -p[0] * OUTFLOWS[name](x), lambda p: p[1:], (0, 5), LAST + AREA)
    case = closed_form(problem, [1.3, 2.0], lambda p: 2 * p[1] ** 1.5 / (3 * p[0]))
    assert case.error(ods.hessian(problem, case.p, method=method, integrator=integrator)) < 1e-5


def test_a_drain_that_stops_when_empty_and_a_root_that_starts_late():
    def rhs(t, x, p):
        return [jnp.where(x[0] > 0, -p[0], 0.0), jnp.where(t > p[1], p[0], 0.0), jnp.sqrt(x[1])]

    problem = ods.Problem(rhs, [1.0, 0, 0], (0, 3), AREA + ods.Terminal(lambda t, x, p: x[2]))
    case = closed_form(
        problem, [0.8, 0.5], lambda p: 1 / (2 * p[0]) + 2 / 3 * p[0] ** 0.5 * (3 - p[1]) ** 1.5
    )
    assert case.error(ods.hessian(problem, case.p, accuracy=1e-4)) < 1e-4


@pytest.mark.parametrize("declared", ["event", "breakpoint", "fixed breakpoint"])
def test_a_switch_that_is_also_declared(declared):
    keywords = {
        "event": {"events": [ods.Event(lambda t, x, p: t - p[0])]},
        "breakpoint": {"breakpoints": lambda p: p[:1]},
        "fixed breakpoint": {"breakpoints": [0.5]},
    }[declared]
    problem = ods.Problem(
        lambda t, x, p: jnp.where(t > p[0], -p[1] * x, 0.0), [1.0], (0, 1), LAST, **keywords
    )
    case = closed_form(problem, [0.5, 2.0], lambda p: jnp.exp(-p[1] * (1 - p[0])))
    assert case.error(ods.hessian(problem, case.p, integrator="dopri5", **TIGHT)) < 1e-8


@pytest.mark.parametrize("p", [[0.5, 0.5], [0.0, 1.0], [1.0, 0.0]])
def test_two_switches_at_one_instant_or_on_the_ends_keep_their_own_derivatives(p):
    case = closed_form(TWO_LAGS, p, lambda p: jnp.exp(p[0] - 1) * jnp.exp(2 * (p[1] - 1)))
    assert case.error(ods.hessian(TWO_LAGS, case.p, method="adjoint", integrator="dopri5", **TIGHT)) < 1e-8


TWO_LAGS = ods.Problem(lambda t, x, p: -x * (t > p[0]) - 2 * x * (t >= p[1]), [1.0], (0, 1), LAST)


def test_backward_in_time():
    problem = ods.Problem(
        lambda t, x, p: jnp.where(t < p[0], p[1] * jnp.maximum(x, 0.5), 0.0), [1.0], (2, 0), LAST
    )
    case = closed_form(problem, [1.5, 0.8], lambda p: 0.5 - 0.5 * (p[0] * p[1] - np.log(2)))
    assert case.error(ods.hessian(problem, case.p, method="dsoa", integrator="dopri5", **TIGHT)) < 1e-8


@pytest.mark.parametrize("method", ["dd", "dsoa"])
def test_a_dae_whose_algebraic_variable_switches(method):
    def rhs(t, x, p):
        return [-p[0] * x[1], x[1] - jnp.minimum(x[0], p[1]) * (t > p[2])]

    problem = ods.Problem(rhs, [3.0, 7.0], (0, 4), ods.Terminal(lambda t, x, p: x[1]), mass=[1, 0])
    case = closed_form(problem, [1.1, 0.9, 0.3], lambda p: p[1] * jnp.exp((p[2] - 4) * p[0] + 3 / p[1] - 1))
    assert case.error(ods.hessian(problem, case.p, method=method, **TIGHT)) < 1e-7


def test_a_sliding_mode_is_named_at_once():
    problem = ods.Problem(lambda t, x, p: -p[0] * jnp.sign(x) + p[1], [1.0], (0, 3), AREA)
    result = ods.value(problem, [1.0, 0.3], throw=False)
    assert (result.status, result.status.time) == ("sliding_mode", pytest.approx(1 / 0.7))
    assert "sliding mode" in str(result.status)
    assert result.stats.steps < 50


def own_relu(x):
    relu = jax.custom_jvp(lambda x: jnp.maximum(x, 0))
    relu.defjvps(lambda dx, _, x: jnp.where(x > 0, dx, 0))
    return relu(x)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (
            lambda x: lax.fori_loop(0, 3, lambda i, a: a + jnp.where(x > i, 1.0, 0.0), 0 * x),
            "comparison >.*scan",
        ),
        (lambda x: lax.while_loop(lambda a: a[0] > 1, lambda a: a / 2, x), "comparison >.*while_loop"),
        (own_relu, "maximum.*own derivative rule"),
        (lambda x: jnp.sort(jnp.append(x, 1.0))[:1], "sort"),
    ],
    ids=["scan", "while", "rule", "sort"],
)
def test_a_switch_that_cannot_be_located_is_named(rate, words):
    problem = ods.Problem(lambda t, x, p: -p * rate(x), [1.5], (0, 0.1), LAST)
    with pytest.warns(ods.AccuracyWarning, match=words) as caught:
        ods.value(problem, [1.0], integrator="dopri5")
    assert "test_switches.py:" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_what_is_smooth_has_no_switches_and_gives_no_warning():
    def rhs(t, x, p):
        root = lax.while_loop(
            lambda y: jnp.abs(y * y - 2 - x[0]) > 1e-13, lambda y: (y + (2 + x[0]) / y) / 2, 1.0
        )
        looped = lax.fori_loop(0, 2, lambda i, a: jnp.where(i > 0, a * x, a), x)
        return -jax.nn.softplus(x) * jax.nn.softmax(x) * jnp.hypot(x, t) * root * looped * jnp.maximum(p, 0)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found, plain = (
            ods.value(ods.Problem(rhs, [1.0, 2.0], (0, 1), LAST, switches=s), [1.0], integrator="dopri5")
            for s in ("find", "ignore")
        )
    assert found.value == pytest.approx(float(plain.value), rel=1e-12)
    assert found.stats.steps == plain.stats.steps


def test_a_jump_that_is_met_flatly_is_loud():
    problem = ods.Problem(
        lambda t, x, p: [1.0, jnp.where((x[0] - p[0]) ** 3 > 0, 1.0, 0.0)],
        [0.0, 0],
        (0, 1),
        ods.Terminal(lambda t, x, p: x[1]),
    )
    with pytest.warns(ods.AccuracyWarning, match="without a clear crossing"):
        ods.gradient(problem, [0.4], integrator="dopri5")
