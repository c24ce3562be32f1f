"""The tolerance applies to the derivative, also where the state gives the mesh no hint."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import EXACT_METHODS, stored
from jax import lax

import odesens as ods
from odesens.core.accuracy import relative_error

NAMES = ["hidden_forcing", "hidden_second_order", "hidden_oscillator", "constant_state"]


def rhs(t, x, p):
    """Four models behind one integer, so that each method compiles once. The last runs five times as fast."""
    a, b = p["free"]
    models = [
        lambda: jnp.array([-a * (x[0] - 1) + b * jnp.cos(200 * t), 0.0]),
        lambda: jnp.array([-a * (x[0] - 1) + b**2 * jnp.cos(200 * t), 0.0]),
        lambda: jnp.array([b * x[1], -b * (x[0] - a)]),
        lambda: 5 * jnp.array([a * x[0] - x[0] * x[1], -a * x[1] + x[0] * x[1]]),
    ]
    return lax.switch(p["which"], models)


OBJECTIVE = (
    ods.Terminal(lambda t, x, p: (p["which"] < 3) * x[0] ** 2)
    + ods.Integral(lambda t, x, p: (p["which"] == 2) * x[0] ** 2)
    + ods.Sampled(lambda t, x, p: (p["which"] == 3) * x.sum(), np.linspace(0, 2, 101))
)
PROBLEM = ods.Problem(rhs, lambda p: [1.0, 1.0 * (p["which"] == 3)], (0, 2), OBJECTIVE)


def errors(name, call, **options):
    exact = {"p": np.ones(2), "gradient": np.array([212.7104252168, 0])} if name == NAMES[3] else stored(name)
    result = call(PROBLEM, {"free": exact["p"], "which": np.array(NAMES.index(name))}, **options)
    assert result.gradient["which"] is None
    found = [relative_error("gradient", result.gradient["free"], exact["gradient"], exact["p"])]
    if result.hessian is not None and "hessian" in exact:
        found.append(relative_error("hessian", result.hessian["free"]["free"], exact["hessian"], exact["p"]))
    return np.max(found)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("method", EXACT_METHODS)
def test_default_settings_give_the_hessian(method, name):
    assert errors(name, ods.hessian, method=method) < 1e-5


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("method", ["discrete-adjoint", "adjoint"])
def test_default_settings_give_the_gradient_with_no_tangents_to_lean_on(method, name):
    assert errors(name, ods.gradient, method=method) < 1e-5


def test_control_of_the_state_alone_misses_the_derivative():
    assert errors("constant_state", ods.gradient, method="discrete-forward", control="state") > 0.01
