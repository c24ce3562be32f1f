"""A limit of the model is named before a method runs, and an error in a method is raised as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import odesens as ods

LAST = ods.Terminal(lambda t, x, p: x[0])
ONE = np.ones(1)


def called(function, a):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(a.shape, float), a)


def root(a):
    return lax.while_loop(lambda y: jnp.abs(y * y - a) > 1e-13, lambda y: (y + a / y) / 2, a)


once = jax.custom_jvp(lambda a: called(np.sin, a))
once.defjvp(lambda a, da: (once(a[0]), called(np.cos, a[0]) * da[0]))
RESET = [ods.Event(lambda t, x, p: x[0] - 0.5, lambda t, x, p: x + 0.1)]


class Reached(ValueError):
    """An error inside a method, of a type that JAX's refusals have too."""


def model(rate, x0=ONE, **more):
    return ods.Problem(lambda t, x, p: -rate(t, x[0], p[0]) * x, x0, (0, 1), LAST, **more)


@pytest.mark.parametrize(
    ("problem", "call", "integrator", "chosen"),
    [
        (model(lambda t, x, k: jax.nn.softplus(k * x)), ods.hessian, "bdf", "discrete-adjoint"),
        (model(lambda t, x, k: k * root(x)), ods.hessian, "bdf", "dd"),
        (model(lambda t, x, k: k * root(1 + t)), ods.hessian, "bdf", "discrete-adjoint"),
        (model(lambda t, x, k: k, lambda p: root(p[0])[None]), ods.gradient, "dopri5", "dd"),
        (model(lambda t, x, k: k * once(x)), ods.gradient, "dopri5", "discrete-adjoint"),
        (model(lambda t, x, k: k * once(x)), ods.hessian, "bdf", "fd"),
        (model(lambda t, x, k: called(np.exp, k)), ods.gradient, "bdf", "fd"),
        (model(lambda t, x, k: k * called(np.exp, t)), ods.hessian, "bdf", "discrete-adjoint"),
        (model(lambda t, x, k: k * called(np.exp, t), events=RESET), ods.gradient, "bdf", "fd"),
    ],
)
def test_auto_runs_one_method_and_its_error_is_not_hidden(problem, call, integrator, chosen, monkeypatch):
    def fail(self, task):
        raise Reached(self.name)

    for kind in (ods.DiscreteAdjoint, ods.DirectDifferentiation, ods.FiniteDifference):
        monkeypatch.setattr(kind, "compute", fail)
    with pytest.raises(Reached, match=f"^{chosen}"):
        call(problem, np.linspace(1, 2, 110 if call is ods.gradient else 40), integrator=integrator)


def test_the_error_of_a_users_method_is_not_blamed_on_the_model():
    class Faulty(ods.Method):
        name = "faulty"

        def compute(self, task):
            raise Reached

    with pytest.raises(Reached):
        ods.gradient(model(lambda t, x, k: k * root(x)), [1.0], method=Faulty(), integrator="dopri5")


def test_a_solve_names_the_derivative_that_it_lacks():
    with pytest.raises(ods.InputError, match=r"pure_callback in rhs.*Jacobian"):
        ods.value(model(lambda t, x, k: called(np.exp, x)), [1.0], integrator="bdf")
    event = ods.Event(lambda t, x, p: called(np.sin, x[0]), terminal=True)
    with pytest.raises(ods.InputError, match="pure_callback in condition"):
        ods.value(model(lambda t, x, k: k, events=[event]), [1.0], integrator="dopri5")


def test_a_callback_with_a_rule_serves_an_adjoint_and_coupled_stages():
    problem = model(lambda t, x, k: k * once(x) / x)
    found = ods.gradient(problem, [0.5], method="discrete-adjoint", integrator="radau5")
    assert found.gradient[0] == pytest.approx(-np.sin(2 * np.arctan(np.tan(0.5) * np.exp(-0.5))), rel=1e-6)


def test_a_methods_number_may_be_a_python_float_under_grad():
    method = ods.FiniteDifference(step=1e-4)
    loss = ods.functional(model(lambda t, x, k: k), method=method, integrator="dopri5")
    assert jax.grad(loss)(np.array([0.5])) == pytest.approx(-np.exp(-0.5), rel=1e-4)
