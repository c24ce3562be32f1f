"""`integrator="auto"`, on x' = k (cos t - x), which is stiff if k is large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods


def relaxation():
    return ods.Problem(
        lambda t, x, p: p * (jnp.cos(t) - x), [0.0], (0, 10), ods.Terminal(lambda t, x, p: x[0])
    )


def exact(p):
    k = p[0]
    return k * (k * jnp.cos(10.0) + jnp.sin(10.0) - k * jnp.exp(-10 * k)) / (1 + k**2)


@pytest.mark.parametrize(("k", "chosen"), [(1.0, ("dopri5", "dop853")), (1e5, ("radau5",))])
def test_the_choice_follows_the_stiffness(k, chosen):
    result = ods.gradient(relaxation(), np.array([k]), integrator="auto")
    assert result.integrator in chosen
    assert float(result.gradient[0]) == pytest.approx(
        float(jax.grad(exact)(jnp.array([k]))[0]), rel=1e-4, abs=0
    )


@pytest.mark.parametrize("throw", [True, False])
def test_an_explicit_choice_gives_way_when_the_model_turns_stiff(throw):
    problem, keywords = relaxation(), {"integrator": "auto", "throw": throw}
    first, stiff, again = (ods.value(problem, np.array([k]), **keywords) for k in (1.0, 1e7, 1.0))
    assert first.integrator != stiff.integrator == again.integrator == "radau5"
    assert float(stiff.value) == pytest.approx(float(exact([1e7])), rel=1e-7)


def test_where_p_is_not_known_the_choice_is_implicit():
    functional = ods.functional(relaxation(), integrator="auto")
    assert float(jax.jit(functional)(jnp.array([1e7]))) == pytest.approx(float(exact([1e7])), rel=1e-7)
