"""A problem never gets another's answer, and new numbers in the same structure compile nothing."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import odesens as ods
from odesens.methods.calls import running
from odesens.methods.calls.traced_problems import identity

P, OPTIONS = np.array([0.6, 1.4]), {"integrator": "dopri5", "method": "dd"}
NUMBERS = {
    "scalar": (), "zero-d": (), "small": (3,), "large": (300,), "jitted": (200,), "scanned": (4,),
    "branch": (150,), "rule": (140,), "start": (1,), "end": (), "dose": (130,), "dose time": (1,),
    "times": (160,), "data": (160,), "weights": (160,), "rows": (135,), "integrand": (131,),
}  # fmt: skip
"""The arrays of `build`, which lie everywhere that a problem can hold one, with their shapes."""


def drawn(seed):
    rng = np.random.default_rng(seed)
    return {name: np.array(rng.uniform(0.3, 0.9, shape)) for name, shape in NUMBERS.items()}


def build(a, stops=False, power=2):
    @jax.custom_jvp
    def slanted(k):
        return k

    slanted.defjvp(lambda k, dk: (k[0], dk[0] * jnp.mean(a["rule"])))

    def rhs(t, x, p):
        rate = float(a["scalar"]) + a["zero-d"] * t**power + jnp.sum(a["small"]) / 3 + jnp.mean(a["large"])
        rate += jax.jit(lambda: jnp.mean(a["jitted"]))()
        rate += lax.scan(lambda total, b: (total + b * a["small"][0], None), 0.0, a["scanned"])[0]
        rate += lax.cond(p[1] > 0, lambda: jnp.mean(a["branch"]), lambda: 0.0)
        return -slanted(lax.stop_gradient(p[0]) if stops else p[0]) * rate * x

    objective = (
        ods.LeastSquares(lambda t, x, p: x[0], a["times"], a["data"], a["weights"])
        + ods.Sampled(lambda t, x, p, row: row * x[0], np.full(135, 0.5), a["rows"])
        + ods.Integral(lambda t, x, p: jnp.mean(a["integrand"]) * x[0])
    )
    dose = ods.TimedEvent(a["dose time"], lambda t, x, p: x + jnp.mean(a["dose"]))
    return ods.Problem(rhs, lambda p: p[1] * a["start"], (0, 1 + a["end"]), objective, events=[dose])


def exact(a, stops=False, power=2):
    """The value and the gradient, from the closed form."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    steady = a["scalar"] + a["small"].mean() + a["large"].mean() + a["jitted"].mean() + a["branch"].mean()
    steady, (when,), end = steady + a["scanned"].sum() * a["small"][0], a["dose time"], 1 + a["end"]

    def total(p):
        def x(t):
            def fall(t):
                return jnp.exp(-p[0] * (steady * t + a["zero-d"] * t ** (power + 1) / (power + 1)))

            return fall(t) * (p[1] * a["start"][0] + (t >= when) * a["dose"].mean() / fall(when))

        area = sum(
            (b - c) / 2 * weights @ x(c + (b - c) * (nodes + 1) / 2) for c, b in ((0, when), (when, end))
        )
        misfit = a["weights"] * (a["data"] - x(a["times"]))
        return misfit @ misfit + a["rows"].sum() * x(0.5) + a["integrand"].mean() * area

    value, gradient = jax.value_and_grad(total)(P)
    return np.array([value, gradient[0] * a["rule"].mean() * (not stops), gradient[1]])


def answer(problem):
    found = ods.gradient(problem, P, rtol=1e-11, atol=1e-13, **OPTIONS)
    return np.array([found.value, *found.gradient])


@pytest.fixture
def compilations():
    seen = []

    def note(event, *_, **__):
        seen.extend([event] * ("compile" in event and "trace" not in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("seed", [0, 1])
def test_one_change_anywhere_gives_that_problems_own_answer_and_compiles_nothing(seed, compilations):
    a, rng = drawn(seed), np.random.default_rng(seed + 100)
    known = {identity(build(a), P)}
    np.testing.assert_allclose(answer(build(a)), exact(a), rtol=1e-8)
    for name in rng.permutation(list(NUMBERS)):
        a[name].flat[rng.integers(a[name].size)] *= 1.1  # In place, and so behind any key of a former trace.
        right = exact(a)
        compilations.clear()
        problem = build(a)
        np.testing.assert_allclose(answer(problem), right, rtol=1e-8, err_msg=name)
        assert compilations == [], name
        known.add(identity(problem, P))
    assert len(known - {None}) == 1 + len(NUMBERS)
    assert identity(build(a), P) in known


@pytest.mark.parametrize("change", [{"stops": True}, {"power": 3}])
def test_a_change_of_structure_gives_its_own_answer(change):
    a = drawn(0)
    answer(build(a))
    np.testing.assert_allclose(answer(build(a, **change)), exact(a, **change), rtol=1e-8)


def test_shared_code_gives_the_bits_of_code_compiled_afresh(monkeypatch):
    answer(build(drawn(0)))
    shared = answer(build(drawn(2)))
    monkeypatch.setattr(running, "_shared", type(running._shared)())
    assert np.array_equal(answer(build(drawn(2))), shared)


def test_arrays_that_change_after_tracing_reach_no_later_compilation():
    a = drawn(3)
    problem, right = build(a), exact(a)
    ods.value(problem, P, **OPTIONS)
    for array in a.values():
        array *= 0.9
    with pytest.warns(ods.AccuracyWarning, match="changed after this Problem was first used"):
        np.testing.assert_allclose(answer(problem), right, rtol=1e-8)


def scaled_rule(order, factor):
    """The identity, whose rule is wrong by `factor` in its derivative of this order alone."""

    def function(k, level=1):
        @jax.custom_jvp
        def same(k):
            return k

        same.defjvp(
            lambda k, dk: (
                k[0],
                dk[0] * (factor if level == order else 1.0) * function(k[0], level + 1) / k[0],
            )
        )
        return same(k) if level <= order else k

    return ods.Problem(lambda t, x, p: -function(p[0]) * x, [1.0], (0, 1), ods.Terminal(lambda t, x, p: x[0]))


@pytest.mark.parametrize("order", [1, 2])
def test_the_identity_covers_rules_to_the_second_order(order):
    assert identity(scaled_rule(order, 1.0), P) == identity(scaled_rule(order, 1.0), P) is not None
    assert identity(scaled_rule(order, 1.0), P) != identity(scaled_rule(order, 2.0), P)


def test_a_callback_has_no_identity_and_shares_no_code():
    for rate in (1.0, 2.0):

        def rhs(t, x, p, rate=rate):
            return -x * jax.pure_callback(lambda: np.float64(rate), jax.ShapeDtypeStruct((), float))

        problem = ods.Problem(rhs, [1.0], (0, 1), ods.Terminal(lambda t, x, p: x[0]))
        assert identity(problem, P) is None
        assert ods.value(problem, P, **OPTIONS).value == pytest.approx(np.exp(-rate), rel=1e-6)


def test_an_array_that_decides_the_sparsity_belongs_to_the_key():
    """The first matrix's pattern would leave the second's stiff coupling out of Newton's method."""
    n = 60
    for offset in (1, 7):
        matrix = 1e4 * (np.eye(n, k=-offset) - np.eye(n))
        matrix[0] = 0
        problem = ods.Problem(
            lambda t, x, p, matrix=matrix: p[0] * matrix @ x,
            np.eye(n)[0],
            (0, 1),
            ods.Terminal(lambda t, x, p: x.sum()),
        )
        found = ods.value(problem, P, linear_solver="sparse")
        assert found.value == pytest.approx(len(range(0, n, offset)), rel=1e-6)
        assert found.stats.steps < 2000


def decay(t, x, p):
    return -p[0] * x


def test_a_problem_that_has_been_solved_can_still_be_pickled():
    problem = ods.Problem(decay, [1.0], (0, 1))
    ods.solve(problem, P, **OPTIONS)
    assert identity(pickle.loads(pickle.dumps(problem)), P) == identity(problem, P)
