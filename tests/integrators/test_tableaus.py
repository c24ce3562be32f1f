"""Tsitouras's pair and the ESDIRK meet Butcher's order conditions, and serve for derivatives."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods
from odesens.integrators.registry import INTEGRATORS


@functools.cache
def trees(order):
    """The rooted trees with this many nodes, each as the sorted tuple of its subtrees."""
    if order == 1:
        return {()}
    pairs = ((stem, branch) for n in range(1, order) for stem in trees(n) for branch in trees(order - n))
    return {tuple(sorted((*stem, branch))) for stem, branch in pairs}


def defect(a, weights, order, theta=1.0):
    """The worst of the conditions that the trees of one order put on the weights at theta."""

    def size(tree):
        return 1 + sum(map(size, tree))

    def density(tree):
        return size(tree) * math.prod(map(density, tree))

    def stages(tree):
        return math.prod((a @ stages(branch) for branch in tree), start=np.ones(len(a)))

    return max(abs(weights @ stages(tree) - theta**order / density(tree)) for tree in trees(order))


@pytest.mark.parametrize(("name", "order"), [("tsit5", 5), ("esdirk4", 4)])
def test_the_step_its_estimate_and_its_dense_output_have_their_orders(name, order):
    assert [len(trees(n)) for n in range(1, 7)] == [1, 1, 2, 4, 9, 20]
    tableau = INTEGRATORS[name].tableau
    for weights, reached in ((tableau.b, order), (tableau.b - tableau.errors[0], order - 1)):
        assert max(defect(tableau.a, weights, n) for n in range(1, reached + 1)) < 1e-13
        assert defect(tableau.a, weights, reached + 1) > 1e-5
    for theta in (0.0, 0.3, 0.8):
        weights = (theta - 1) ** np.arange(len(tableau.outputs)) @ tableau.outputs
        assert max(defect(tableau.a, weights, n, theta) for n in range(1, order)) < 1e-12


def test_the_esdirk_is_l_stable_and_its_dense_output_is_bounded():
    tableau = INTEGRATORS["esdirk4"].tableau

    def growth(z, theta=1.0):
        weights = (theta - 1) ** np.arange(len(tableau.outputs)) @ tableau.outputs
        return abs(1 + z * weights @ np.linalg.solve(np.eye(6) - z * tableau.a, np.ones(6)))

    assert max(growth(1j * y) for y in np.geomspace(1e-2, 1e4, 200)) <= 1 + 1e-12
    assert growth(-1e7) < 1e-5
    assert max(growth(-1e7, theta) for theta in np.linspace(0.01, 1, 50)) < 1.5


@pytest.mark.parametrize(
    ("integrator", "method"), [("tsit5", "dsoa"), ("esdirk4", "discrete-adjoint"), ("esdirk4", "dsoa")]
)
def test_hessians_of_samples_between_the_steps(integrator, method):
    """x = c / (1 + a c t), and y = x^2 is an algebraic variable where the integrator can take one."""
    times, algebraic = np.array([0.37, 1.1, 2.0]), integrator == "esdirk4"

    def rhs(t, x, p):
        return jnp.array([-p[0] * x[1], x[0] ** 2 - x[1] if algebraic else -2 * p[0] * x[0] * x[1]])

    objective = ods.Sampled(lambda t, x, p: x[0] + x[1], times)
    mass = [1.0, 0.0] if algebraic else None
    problem, p = (
        ods.Problem(rhs, lambda p: [p[1], p[1] ** 2], (0, 2), objective, mass=mass),
        np.array([0.7, 1.5]),
    )

    def exact(p):
        x = p[1] / (1 + p[0] * p[1] * times)
        return jnp.sum(x + x**2)

    found = ods.hessian(problem, p, method=method, integrator=integrator)
    np.testing.assert_allclose(found.hessian, jax.jit(jax.hessian(exact))(p), rtol=1e-6)


@pytest.mark.parametrize("integrator", ["esdirk4", "radau5"])
@pytest.mark.parametrize("mass", [None, [0.0]])
def test_stiff_and_algebraic_variables_are_accurate_between_long_steps(integrator, mass):
    """Prothero & Robinson's equation, whose solution is sin t at any stiffness."""

    def rhs(t, x, p):
        return p * (x - jnp.sin(t)) + (mass is None) * jnp.cos(t)

    problem, times = (
        ods.Problem(rhs, [0.0], (0, 10), mass=mass, breakpoints=[3.0, 7.0]),
        np.linspace(0, 10, 101),
    )
    for stiffness in (-1.0, -1e3, -1e8):
        found = ods.solve(problem, [stiffness], times, integrator=integrator, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(found.states[:, 0], np.sin(times), atol=3e-5)
        assert found.stats.steps < 400


BS3 = {"a": [[], [1 / 2], [0, 3 / 4]], "b": [2 / 9, 1 / 3, 4 / 9], "order": 3}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"b": [1 / 3, 2 / 9, 4 / 9]}, "order 1, not 3"),
        ({"a": [[], [1 / 2], [1 / 4, 1 / 2]]}, "order 2, not 3"),
        ({"order": 4}, "order 3, not 4"),
        ({"order": 0}, "from 1 up"),
        ({"errors": [[7 / 24, 1 / 4, 1 / 3, 1 / 8]]}, "sum to 0"),
        ({"errors": [-5 / 72, 1 / 12, 1 / 9, -1 / 8]}, "lists of rows"),
        ({"dense": [[1, 0, 0], [-7 / 9, 4 / 9, 1 / 3]]}, "add up to b"),
    ],
)
def test_a_wrong_tableau_is_refused(change, cause):
    with pytest.raises(ods.InputError, match=cause):
        ods.Tableau(**BS3 | change)


def test_an_estimate_of_too_low_an_order_warns():
    with pytest.warns(ods.AccuracyWarning, match="error_order=2"):
        ods.Tableau(**BS3, errors=[[1 / 12, -5 / 72, 1 / 9, -1 / 8]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["rk4", "dopri5", "tsit5", "dop853", "esdirk4"])
def test_rounded_coefficients_pass_and_a_wrong_digit_does_not(name):
    exact = INTEGRATORS[name].tableau
    for rounded in (lambda x: x.round(6), lambda x: x.round(10), lambda x: x.astype(np.float32)):
        a, b, errors = map(rounded, (exact.a, exact.b, exact.errors))
        assert ods.Tableau(a, b, exact.order, errors).short
    a = exact.a.copy()
    a[3, 1] += 1e-2 / 3
    with pytest.raises(ods.InputError, match="the tableau has order"):
        ods.Tableau(a, exact.b, exact.order)


@pytest.mark.parametrize(("count", "cause"), [(0, "0 times"), (2, "2 times"), (None, "inside a loop")])
def test_a_step_must_solve_for_its_stages_once(count, cause):
    class Repeated(ods.RungeKutta):
        def step(self, stages, h, history, mode):
            if count is None:
                jax.lax.fori_loop(0, 2, lambda _, k: stages.solve(k, h, k), history[:1])
            for _ in range(count or 0):
                stages.solve(history[:1], h, history[:1])

    problem = ods.Problem(lambda t, x, p: -p * x, [1.0], (0, 1))
    with pytest.raises(ods.InputError, match=f"calls stages.solve {cause}"):
        ods.solve(problem, [1.0], integrator=Repeated("repeated", ods.Tableau(**BS3)))
