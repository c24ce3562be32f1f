"""Which back end runs a call, and that repeating a call takes no wrong shortcut."""

import ctypes
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import odesens as ods
from odesens.compiler import ffi, machine

GOAL = ods.Terminal(lambda t, x, p: x[0])
DECAY = ods.Problem(lambda t, x, p: -p[0] * x, lambda p: p[1:], (0, 1), GOAL)
P, RK = np.array([0.5, 2.0]), {"integrator": "dopri5"}


@pytest.fixture(autouse=True)
def no_default(monkeypatch):
    monkeypatch.delenv("ODESENS_BACKEND", raising=False)


def test_the_result_names_the_back_end_that_the_keyword_or_the_environment_chose(monkeypatch):
    results = [ods.value(DECAY, P, **RK), jax.jit(lambda p: ods.value(DECAY, p, **RK))(P)]
    monkeypatch.setenv("ODESENS_BACKEND", "xla")
    results += [ods.value(DECAY, P, **RK), ods.value(DECAY, P, backend="auto", **RK)]
    assert [result.backend for result in results] == ["native", "native", "xla", "native"]
    assert [result.value for result in results] == pytest.approx([2 * np.exp(-0.5)] * 4)
    assert results[0].value == results[1].value
    batch = jax.vmap(lambda p: ods.value(DECAY, p, **RK).value)(np.stack([P, 2 * P]))
    np.testing.assert_allclose(batch, [2 * np.exp(-0.5), 4 * np.exp(-1)], rtol=1e-7)


def test_a_model_without_a_rule_runs_on_xla_or_is_refused_by_name():
    problem = ods.Problem(lambda t, x, p: -p[0] * jnp.fft.ifft(jnp.fft.fft(x)).real, [1.0, 3.0], (0, 1))
    solution = ods.solve(problem, P, **RK)
    assert solution.backend == "xla"
    np.testing.assert_allclose(solution.states[-1], np.exp(-0.5) * np.array([1, 3]), rtol=1e-7)
    with pytest.raises(ods.InputError, match="backend='native' cannot run the operation 'fft'"):
        ods.solve(problem, P, backend="native", **RK)


def test_without_jitlink_calls_run_on_xla_which_can_still_call_a_handler(monkeypatch):
    def refuse():
        raise RuntimeError("JITLink is currently unsupported on Windows")

    @ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.POINTER(ctypes.c_int64))
    def seven(table):
        ctypes.c_double.from_address(table[1]).value = 7.0

    monkeypatch.setattr(machine, "_linker", refuse)
    problem = ods.Problem(lambda t, x, p: -p[0] * x, np.ones(7), (0, 1), GOAL)
    found = jax.jit(lambda p: ods.value(problem, p, **RK))(P)
    assert (found.backend, found.value) == ("xla", pytest.approx(np.exp(-0.5), rel=1e-6))
    with pytest.raises(ods.InputError, match="JITLink"):
        ods.value(problem, P, backend="native", **RK)
    monkeypatch.setitem(ffi.HANDLERS, "seven", lambda: ctypes.cast(seven, ctypes.c_void_p).value)
    ffi.register("seven")
    assert jax.ffi.ffi_call("seven", jax.ShapeDtypeStruct((), float))() == 7


def test_a_repeated_call_sees_new_numbers_keywords_and_mistakes():
    p, first = P.copy(), ods.hvp(DECAY, P, np.array([1.0, 0.0]), **RK)
    for k, u in [(1.0, np.array([0.0, 1.0])), (2.0, jnp.array([1.0, 1.0])), (3.0, np.eye(2)[::-1][0])]:
        p[0] = k
        expected = np.exp(-k) * np.array([[2, -1], [-1, 0]]) @ u
        np.testing.assert_allclose(ods.hvp(DECAY, p, u, **RK).hvp, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(dataclasses.replace(first).hvp, np.exp(-0.5) * np.array([2, -1]), rtol=1e-6)
    assert ods.hvp(DECAY, P, P, rtol=1e-3, **RK).stats.steps < ods.hvp(DECAY, P, P, **RK).stats.steps
    for p, u, cause in [(P * np.nan, P, "p must be finite"), (P, P * np.inf, "direction must be finite")]:
        with pytest.raises(ods.InputError, match=cause):
            ods.hvp(DECAY, p, u, **RK)
    for _ in range(2):
        with pytest.raises(ods.SolveError, match="ran out of steps"):
            ods.hvp(DECAY, P, P, max_steps=1, **RK)
    with pytest.raises(ods.InputError, match="max_steps"):
        ods.hvp(DECAY, P, P, max_steps=True, **RK)
