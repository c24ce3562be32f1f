"""Newton's method from poor guesses, beside poles and among several roots, in any units."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import odesens as ods


def diode(v, thermal=0.026):
    return 1e-12 * jnp.expm1(v / thermal)


def gates(v):
    """Two of Hodgkin and Huxley's rates, whose divisors have removable zeros."""
    return sum((v + c) / (1 - jnp.exp(-(v + c) / 10)) for c in (40, 55))


def root(f, low, high):
    return brentq(lambda z: float(f(z)), low, high, xtol=1e-300)


def uptake(q, k):
    b = q + k - 1
    return 2 * k / (b + np.sqrt(b * b + 4 * k))


DROP = root(lambda v: (50 - v) / 100 - diode(v), 0, 1)
EQUATIONS = {
    "diode": (lambda z, c: (c - z) / 100 - diode(z), [(g, 50, DROP) for g in (-5, 0, 5, 50)]),
    "diode in series": (lambda z, c: diode(c - z) - z / 100, [(g, 50, 50 - DROP) for g in (0, 1000)]),
    "tanh": (lambda z, c: 0.5 - jnp.tanh(z - c), [(g, c, c + np.log(3) / 2) for g, c in ((15, 0), (0, 57))]),
    "cube": (lambda z, c: c - z**3, [(0, 8, 2), (0, -8, -2), (1, 1e-36, 1e-12)]),
    "square": (lambda z, c: z**2 - c, [(1, 9, 3), (-1e9, 9, -3), (0.5, 2, np.sqrt(2))]),
    "logit": (lambda z, c: c - jnp.log(z) + jnp.log(1 - z), [(g, 1, 1 / (1 + 1 / np.e)) for g in (0, 5)]),
    "uptake": (lambda z, c: 1 - z - 5 * z / (c + z), [(1, k, uptake(5, k)) for k in (1e-2, 1e-12)]),
    "gates": (lambda z, c: c - gates(z), [(g, 3, root(lambda v: 3 - gates(v), -99, -56)) for g in (0, -40)]),
    "beyond a pole": (lambda z, c: 1 / (z - c) - 2, [(-1, 0, 0.5), (0, 0, 0.5)]),
    "sine": (lambda z, c: jnp.sin(z), [(g, 0, np.pi) for g in (1.6, 1.7, 4.6)]),
}


@functools.cache
def solver(equation, steady):
    """Return the solve of one equation beside a state of size one; p has the guess, c and the unit of z."""

    def rhs(t, x, p):
        return jnp.array([p[2] * equation(x[0] / p[2], p[1]), 1 - x[1]])

    def x0(p):
        return jnp.array([p[0] * p[2], 1.0])

    problem = ods.Problem.steady(rhs, x0) if steady else ods.Problem(rhs, x0, (0, 0), mass=[0, 1])
    return lambda *p: ods.solve(problem, np.array(p, float), throw=False)


@pytest.mark.parametrize(
    ("name", "steady"), [*((name, False) for name in EQUATIONS), ("square", True), ("uptake", True)]
)
def test_the_root_on_the_branch_of_the_guess_is_found(name, steady):
    equation, cases = EQUATIONS[name]
    for guess, c, right in cases:
        for unit in (1e-12, 1.0, 1e12):
            assert solver(equation, steady)(guess, c, unit).states[0, 0] / unit == pytest.approx(
                right, 1e-9, 0
            )


def test_no_root_and_a_multiple_root_fail_soon():
    solve = solver(EQUATIONS["square"][0], False)
    for guess, c, status in ((0.3, -1, "inconsistent"), (1, 0, "singular_dae"), (0, 0, "singular_dae")):
        result = solve(guess, c, 1)
        assert result.status == status
        assert result.stats.factorisations < 1500


def test_coupled_diodes_have_their_gradient_from_any_guess():
    def rhs(t, x, p):
        first, second = diode(x[1] - x[2]), diode(x[2] - x[3], 0.05)
        return jnp.array([x[3], (p[0] - x[1]) / 100 - first, first - second, second - x[3] / 50])

    problem = ods.Problem(
        rhs, lambda p: p.at[0].set(0), (0, 1), ods.Terminal(lambda t, x, p: x[0]), mass=[1, 0, 0, 0]
    )
    current = root(lambda i: 100 - 150 * i - 0.076 * np.log1p(i / 1e-12), 0, 1)
    for guess in ([0, 0, 0], [5, 3, 1], [100, 0, 0], [30, 10, -20]):
        found = ods.gradient(problem, np.array([100.0, *guess]))
        right = [50 * current, 50 / (150 + 0.076 / current), 0, 0, 0]
        np.testing.assert_allclose([found.value, *found.gradient], right, rtol=1e-7, atol=1e-12)


def test_another_starting_point_leaves_good_guesses_on_their_branch():
    def rhs(t, x, p):
        return jnp.array([-x[0], 2 - jnp.sqrt(x[1] - p[0]), (x[2] - 1) * (x[2] + 6)])

    problem = ods.Problem(rhs, [1.0, 0.0, -5.0], (0, 0), mass=[1, 0, 0])
    np.testing.assert_allclose(ods.solve(problem, [700.0]).states[0], [1, 704, -6])


@pytest.mark.parametrize("dosed", [True, False])
def test_a_restart_after_an_event_keeps_its_branch(dosed):
    def rhs(t, x, p):
        excess = x[0] if dosed else x[0] - jnp.where(t > 0.5, p[0], 0.0)
        return jnp.array([0 * x[0], x[1] * (x[1] + excess) - 1e-14])

    events = [ods.TimedEvent([0.5], jump=lambda t, x, p: x.at[0].add(-p[0]))] * dosed
    acidity = ods.Terminal(lambda t, x, p: x[1])
    found = ods.gradient(ods.Problem(rhs, [0.1, 1e-7], (0, 1), acidity, mass=[1, 0], events=events), [0.3])
    np.testing.assert_allclose([found.value, found.gradient[0]], [0.2, 1], 1e-9)
