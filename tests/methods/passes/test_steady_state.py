"""Which root is a model's steady state, and that it is one, however unlike the rates and the units are."""

import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods

UNITS = [(1, 1), (1e-12, 1e-12), (1e12, 1e12), (1e-9, 1e6)]


def finder(rhs, n, steady=True):
    """Return the state as a function of the guess, the constants, and the first and the other units."""

    def scaled(t, x, p):
        return p["unit"] * jnp.array(rhs(x / p["unit"], p["c"]))

    def x0(p):
        return p["guess"] * p["unit"]

    start = ods.Equilibrium(scaled, x0)
    problem = ods.Problem.steady(scaled, x0) if steady else ods.Problem(lambda t, x, p: 0 * x, start, (0, 0))

    def find(guess, c, units=(1, 1)):
        unit = np.array([units[0]] + [units[1]] * (n - 1), float)
        p = {"guess": np.array(guess, float), "c": np.array(c, float), "unit": unit}
        return ods.solve(problem, p).states[0] / unit

    return find


def reactor(x, c):
    rate = c[2] * x[1] * x[0] - 1e3 * x[2]
    return [1 - x[0] - c[0] * x[0] ** 2 - c[1] * x[0] - rate, -x[1] - rate, rate - x[2]]


@pytest.mark.parametrize("steady", [True, False])
def test_a_fast_reaction_does_not_hide_its_slow_neighbours(steady):
    find = finder(reactor, 3, steady)
    for units in UNITS:
        for trace, speed in ((0, 1e12), (0, 1e25), (1e-3, 1e25)):
            found = find([1, trace, 0], [3, 0.5, speed], units)
            np.testing.assert_allclose(found, [(np.sqrt(14.25) - 1.5) / 6, 0, 0], 1e-9, 1e-14)


def test_a_slow_state_that_starts_at_rest_is_not_taken_as_conserved():
    def rhs(t, x, p):
        return jnp.array([1e-14 * (p[0] ** 2 - x[0]), x[0] - x[1]])

    last = ods.Terminal(lambda t, x, p: x[1])
    found = ods.hessian(
        ods.Problem(lambda t, x, p: 0 * x, ods.Equilibrium(rhs, [1.0, 0.0]), (0, 1), last), [1.0]
    )
    np.testing.assert_allclose([found.value, found.gradient[0], found.hessian[0, 0]], [1, 2, 2], 1e-8)


def test_a_slow_drift_beside_a_fast_decay_is_no_steady_state():
    with pytest.raises(ods.SolveError, match="no steady state"):
        finder(lambda x, c: [c[0] + 0 * x[0], 1 - x[1]], 2)([1, 0], [1e-14])


def test_the_root_is_the_one_that_the_model_reaches_unless_the_guess_is_near_another():
    find = finder(lambda x, c: [-(x[0] - c[0]) * (x[0] - c[1]) * (x[0] - c[2])], 1)
    for guess, right in ((0.75, 1), (0.8, 1), (0.23, 0.1), (0.42, 0.4)):
        assert find([guess], [0.1, 0.4, 1])[0] == pytest.approx(right, 1e-10)
    for guess, right in ((0.5, 1), (0.05, 0)):
        assert find([guess], [-1, 0, 1])[0] == pytest.approx(right, 1e-10)


def test_an_inoculated_chemostat_is_not_washed_out():
    def chemostat(x, c):
        growth = x[1] * x[0] / (c[0] + x[0])
        return [0.3 * (10 - x[0]) - 2 * growth, growth - 0.3 * x[1]]

    find = finder(chemostat, 2)
    for units in UNITS:
        for k in (1, 1e-3):
            np.testing.assert_allclose(find([10, 1], [k], units), [3 * k / 7, 5 - 3 * k / 14], 1e-9)


def test_an_unstable_focus_is_found_from_afar():
    find = finder(lambda x, c: [1 - (c[0] + 1) * x[0] + x[0] ** 2 * x[1], c[0] * x[0] - x[0] ** 2 * x[1]], 2)
    for guess in ([1.1, 3.1], [5, 5], [0, 0]):
        np.testing.assert_allclose(find(guess, [3]), [1, 3], 1e-10)
