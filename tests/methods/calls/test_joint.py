"""Joint problems of decays x = c exp(-k t), each with its own c, times and data, against the closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods
from odesens.core.model.experiments import parts
from odesens.core.parameters import describe
from odesens.methods.calls.traced_problems import blueprint

TIMES = [np.array([0.5, 1.0, 2.0]), np.array([1.5]), np.array([0.3, 0.9])]
P = np.log([0.7, 2.0, 3.0, 1.5, 9.0])
U = np.array([1.0, -0.5, 0.3, 2.0, 1.0])
OPTIONS = {"integrator": "dopri5", "rtol": 1e-11, "atol": 1e-12}


def experiment(i):
    objective = ods.LeastSquares(lambda t, x, p: x, TIMES[i], np.cos(TIMES[i]), weights=1.0 + i)
    return ods.Problem(lambda t, x, p: -jnp.exp(p)[0] * x, lambda p: jnp.exp(p)[1 + i], (0.0, 2.0), objective)


JOINT = ods.Problem.joint({name: experiment(i) for i, name in enumerate("abc")})


def states(p, i, times):
    return jnp.exp(p[1 + i] - jnp.exp(p[0]) * times)


def exact(p):
    return sum(jnp.sum(((1 + i) * (np.cos(t) - states(p, i, t))) ** 2) for i, t in enumerate(TIMES))


VALUE, GRADIENT, HESSIAN = jax.jit(lambda p: (exact(p), jax.grad(exact)(p), jax.hessian(exact)(p)))(P)


def structures(problem, p):
    return {blueprint(own, describe(q)[0]).structure for own, q in parts(problem, p)}


@pytest.mark.parametrize(("method", "tolerance"), [("auto", 1e-8), ("dsoa", 1e-7), ("fd", 1e-3)])
def test_the_hessian_is_the_sum(method, tolerance):
    found = ods.hessian(JOINT, P, method=method, **OPTIONS)
    assert found.value == pytest.approx(float(VALUE), rel=1e-9) and found.status.ok
    np.testing.assert_allclose(found.gradient, GRADIENT, rtol=tolerance)
    np.testing.assert_allclose(found.hessian, HESSIAN, atol=tolerance * np.abs(HESSIAN).max())


def test_products_and_their_error_estimate():
    found = ods.hvp(JOINT, P, U, estimate_error=True, **OPTIONS | {"rtol": 1e-5})
    error = np.abs((found.hvp - HESSIAN @ U) * P).max() / np.abs(HESSIAN @ U * P).max()
    assert error < 1e-4 and error / 3 < found.error < 30 * error


def test_the_functional_is_differentiated_by_jax():
    np.testing.assert_allclose(jax.jit(jax.grad(ods.functional(JOINT, **OPTIONS)))(P), GRADIENT, rtol=1e-8)


def test_each_experiment_has_its_own_solution():
    found = ods.sensitivities(JOINT, P, TIMES[0], **OPTIONS)
    expected = jax.jit(lambda p: jax.jacfwd(states)(p, 2, TIMES[0]))(P)
    assert len(found) == 3
    np.testing.assert_allclose(found[2].jacobian, expected, rtol=1e-8)


def test_experiments_of_any_length_are_one_structure_in_the_parameters_that_they_read():
    assert [q[0].size for _, q in parts(JOINT, P)] == [2, 2, 2]
    assert len(structures(JOINT, P)) == 1 and None not in structures(JOINT, P)


READERS = {
    "a comparison": (lambda p: jnp.where(p["v"][1] > 0, 1.0, 2.0), [2]),
    "an array of indices": (lambda p: (10 ** p["v"])[np.array([3, 0])].sum(), [1, 4]),
    "an index in p": (lambda p: p["v"][p["n"]], [1, 2, 3, 4]),
    "a product": (lambda p: p["v"][:2] @ np.ones(2) * p["k"], [0, 1, 2]),
    "unpacking": (lambda p: [*p["v"]][2], [3]),
    "a negative index": (lambda p: p["v"][-1], [4]),
}


@pytest.mark.parametrize("name", READERS)
def test_what_an_experiment_reads_is_found(name):
    read, entries = READERS[name]
    p = {"k": 0.5, "n": np.array(2), "v": np.array([1.5, 2.5, 3.5, 4.5])}
    ((own, q),) = parts(ods.Problem.joint([ods.Problem(lambda t, x, p: -x, read, (0.0, 1.0))]), p)
    assert sorted(q[0]) == [0.5 + entry for entry in entries]
    assert jax.jit(own.x0)(q) == pytest.approx(float(read(p)), rel=1e-14)


def test_padding_adds_nothing_to_a_sampled_term():
    def sampled(times):
        term = ods.Sampled(lambda t, x, p, row: row * x, times, data=times)
        return ods.Problem(lambda t, x, p: -p[0] * x, 1.0, (0.0, 2.0), term, breakpoints=times[1:])

    joint, times = ods.Problem.joint([sampled(times) for times in TIMES]), np.concatenate(TIMES)
    assert ods.value(joint, [0.7], **OPTIONS).value == pytest.approx(times @ np.exp(-0.7 * times), rel=1e-9)
    assert len(structures(joint, [0.7])) == 1


def test_a_failure_names_its_experiment():
    p = np.where(np.arange(5) == 2, 800.0, P)
    with pytest.raises(ods.InputError, match="experiment b: x0"):
        ods.hessian(JOINT, p, **OPTIONS)
    found = ods.hessian(JOINT, p, throw=False, **OPTIONS)
    assert not found.status.ok and str(found.status).startswith("experiment b: ")
    assert np.isnan(found.hessian).all()
    with pytest.raises(ods.InputError, match=r"experiment 1: x0.*entry 7"):
        ods.value(
            ods.Problem.joint([experiment(0), ods.Problem(lambda t, x, p: x, lambda p: p[7], (0, 1))]), P
        )
    with pytest.raises(ods.InputError, match="experiment 0 must be a Problem"):
        ods.Problem.joint([exact])


def test_an_accuracy_is_that_of_the_sum_though_its_shares_cancel():
    def share(rate):
        term = ods.Terminal(lambda t, x, p: np.sign(rate) * x)
        return ods.Problem(lambda t, x, p: -abs(rate) * p[0] * x, 1.0, (0.0, 1.0), term)

    joint = ods.Problem.joint([share(1.0), share(-1.001)])
    found = ods.value(joint, [1.0], accuracy=1e-6, rtol=1e-4, integrator="dopri5")
    assert found.error < 1e-6 and found.value == pytest.approx(np.exp(-1) - np.exp(-1.001), rel=1e-6)
