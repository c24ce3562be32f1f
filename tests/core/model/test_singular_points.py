"""Roots and powers at zero, unused branches, and operations that only some methods can take."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import TIGHT, closed_form, decay, first
from jax import lax

import odesens as ods

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
LAST, SECOND = ods.Terminal(first), ods.Terminal(lambda t, x, p: x[1])
POWER = ods.Problem(lambda t, x, p: [p[0], x[0] ** p[1], -(x[2] ** p[1])], [0.0, 0, 0], (0, 2), SECOND)


@pytest.mark.parametrize(
    ("method", "integrator"), [("dd", "bdf"), ("discrete-adjoint", "bdf"), ("dsoa", "dopri5")]
)
def test_a_power_that_starts_at_zero_and_one_that_stays_there(method, integrator):
    for n in (0.3, 0.7, 1.0, 1.5, 2.0, 2.5):
        case = closed_form(POWER, [1.3, n], lambda p: p[0] ** p[1] * 2 ** (p[1] + 1) / (p[1] + 1))
        assert case.error(ods.hessian(POWER, case.p, method=method, integrator=integrator)) < 1e-5


@pytest.mark.parametrize("method", ["dd", "adjoint"])
def test_drag_from_rest_and_the_square_of_a_norm_at_its_minimum(method):
    def rhs(t, x, p):
        return jnp.array([p[0], 0.0, 0.0]) - p[1] * jnp.linalg.norm(x) * x

    miss = ods.Terminal(lambda t, x, p: jnp.linalg.norm(p - np.array([2.0, 0.5])) ** 2)
    case = closed_form(
        ods.Problem(rhs, np.zeros(3), (0, 1), LAST + miss),
        [2.0, 0.5],
        lambda p: (
            jnp.sqrt(p[0] / p[1]) * jnp.tanh(jnp.sqrt(p[0] * p[1])) + (p[0] - 2) ** 2 + (p[1] - 0.5) ** 2
        ),
    )
    assert case.error(ods.hessian(case.problem, case.p, method=method, integrator="dopri5", **TIGHT)) < 1e-7


@pytest.mark.parametrize(("method", "switches"), [("discrete-adjoint", "find"), ("dsoa", "ignore")])
def test_the_unused_branch_of_a_where_may_be_anything(method, switches):
    def rhs(t, x, p):
        return jnp.where(x > 0, -p[0] * x, jnp.log(-x) * jnp.sqrt(-p[1] * x) / (x - x))

    data = np.array([0.3, np.nan])
    misfit = ods.Sampled(lambda t, x, p, y: jnp.where(jnp.isnan(y), 0.0, (y * x[0]) ** 2), [0.5, 1.0], data)
    problem = ods.Problem(rhs, lambda p: p[1:], (0, 1), misfit, switches=switches)
    case = closed_form(problem, [0.7, 2.0], lambda p: (0.3 * p[1]) ** 2 * jnp.exp(-p[0]))
    assert case.error(ods.hessian(problem, case.p, method=method, integrator="dopri5", **TIGHT)) < 1e-8


@pytest.mark.parametrize("method", ["dd", "adjoint"])
def test_a_derivative_that_does_not_exist_names_the_operation(method):
    problem = ods.Problem(
        lambda t, x, p: [-x[0], x[0] ** 1.5 + jnp.sqrt(p[1])], lambda p: [p[0], 0.0], (0, 1), SECOND
    )
    options = {"method": method, "integrator": "dopri5", "accuracy": False}
    np.testing.assert_allclose(ods.gradient(problem, [0.0, 4.0], **options).gradient, [0.0, 0.25], atol=1e-9)
    with pytest.raises(ods.SolveError, match=r"does not exist.*sqrt in rhs"):
        ods.gradient(problem, [1.0, 0.0], **options)
    with pytest.raises(ods.SolveError, match=r"does not exist.*power"):
        ods.hessian(problem, [0.0, 4.0], **options)


def test_a_model_that_leaves_its_domain_names_the_operation():
    problem = ods.Problem(lambda t, x, p: [-p[0], jnp.log(x[0]) * (t > 0.1)], [1.0, 0.0], (0, 2), SECOND)
    with pytest.raises(ods.SolveError, match="log in rhs"):
        ods.value(problem, [1.0], integrator="dopri5")


def newton_root(a):
    return lax.while_loop(lambda y: jnp.abs(y * y - a) > 1e-13, lambda y: (y + a / y) / 2, a)


def with_backward_rule(backward):
    root = jax.custom_vjp(newton_root)
    root.defvjp(lambda a: (root(a), root(a)), lambda y, c: (backward(y, c),))
    return root


def iterated(y, c):
    """c / (2 y), as a fixed-point solver's backward rule would find it."""
    return lax.while_loop(
        lambda w: jnp.abs(2 * y * w - c) > 1e-14, lambda w: w + (c - 2 * y * w) / (3 * y), 0 * c
    )


ROOTS = {
    "while": newton_root,
    "vjp": with_backward_rule(lambda y, c: c / (2 * y)),
    "iterated vjp": with_backward_rule(iterated),
    "clipped vjp": with_backward_rule(lambda y, c: jnp.clip(c / (2 * y), -0.1, 0.1)),
    "callback": lambda a: jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), float), a),
}


@functools.cache
def draining(name):
    """With enough parameters for `auto` to prefer an adjoint."""
    problem = ods.Problem(lambda t, x, p: -p.mean() * ROOTS[name](x[0]) + 0 * x, [4.0, 4.0], (0, 1), LAST)
    return closed_form(problem, np.linspace(0.5, 1.5, 12), lambda p: (2 - p.mean() / 2) ** 2)


@pytest.mark.parametrize(
    ("name", "call", "method", "chosen"),
    [
        ("while", ods.hessian, "auto", "dd"),
        ("vjp", ods.hessian, "dd", "dd"),
        ("vjp", ods.hessian, "dsoa", "dsoa"),
        ("iterated vjp", ods.gradient, "auto", "discrete-adjoint"),
        ("clipped vjp", ods.gradient, "auto", "fd"),
        ("callback", ods.gradient, "auto", "fd"),
    ],
)
def test_loops_rules_and_callbacks_go_to_a_method_that_takes_them(name, call, method, chosen):
    case = draining(name)
    result = call(case.problem, case.p, method=method, integrator="dopri5", **TIGHT)
    assert (result.method, case.error(result) < 1e-6) == (chosen, True)


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("while", "adjoint", "while_loop"),
        ("clipped vjp", "dd", "custom_vjp"),
        ("callback", "dd", "pure_callback"),
    ],
)
def test_the_other_methods_refuse_them_by_name(name, method, words):
    case = draining(name)
    with pytest.raises(ods.InputError, match=f"'{method}' cannot differentiate through {words} in rhs"):
        ods.gradient(case.problem, case.p, method=method, integrator="dopri5")


def test_nan_is_a_missing_datum_under_jit_and_vmap():
    def loss(k, data):
        misfit = ods.LeastSquares(first, np.array([1.0, 2.0]), data)
        return ods.functional(ods.Problem(decay, [1.0], (0, 2), misfit), integrator="dopri5")(k)

    data, (one, two) = jnp.array([[0.5, np.nan], [np.nan, 0.2]]), np.exp([-0.6, -1.2])
    in_k, in_data = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))(jnp.array([0.6]), data)
    np.testing.assert_allclose(in_k[:, 0], [2 * (0.5 - one) * one, 4 * (0.2 - two) * two], rtol=1e-6)
    np.testing.assert_allclose(in_data, 2 * np.diag([0.5 - one, 0.2 - two]), rtol=1e-6)


def sir(state, when, p):
    susceptible, infected = state
    return [-p[0] * susceptible * infected, p[0] * susceptible * infected - infected]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((lambda y, t, p: -p * y, [1.0, 0.5], (0, 1)), "odeint"),
        ((sir, [1.0, 0.5], (0, 1)), "odeint"),
        ((lambda t, x, p: -p * x, (0, 10), [1.0, 0.5]), "solve_ivp"),
        ((lambda t, x, p: -p * x, (0, 10), [1.0, 0.5, 2.0]), "solve_ivp"),
    ],
)
def test_the_order_of_scipy_is_named(arguments, words):
    with pytest.raises(ods.InputError, match=words):
        ods.value(ods.Problem(*arguments, LAST), jnp.array([0.5, 2.0]))


def test_names_that_may_be_meant_only_warn():
    with pytest.warns(ods.AccuracyWarning, match="odeint"):
        found = ods.value(
            ods.Problem(lambda x, t, p: -p * t, [1.0], (0, 1), LAST), [1.0], integrator="dopri5"
        )
    assert found.value == pytest.approx(1 / np.e)


def test_a_switch_beside_a_callback_with_no_rule_is_named_and_taken_as_written():
    problem = ods.Problem(lambda t, x, p: -p * jnp.minimum(ROOTS["callback"](x[0]), 1.0), [4.0], (0, 4), LAST)
    with pytest.warns(ods.AccuracyWarning, match="cannot be located: minimum"):
        assert ods.value(problem, [1.0], integrator="dopri5").value == pytest.approx(0.25, rel=1e-6)
