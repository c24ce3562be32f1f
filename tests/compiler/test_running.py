"""Compiled code gives the same bits however it runs, stays off the stack, and can be stopped."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from odesens.compiler import executable, ffi, machine
from odesens.compiler.function import Function, map_in_threads
from odesens.compiler.ir import Unsupported


def work(x, turns):
    return lax.fori_loop(0, turns, lambda _, x: jnp.cos(x) + x.sum() / 1e3, x)


def plainly(x, turns):
    for _ in range(turns):
        x = np.cos(x) + x.sum() / 1e3
    return x


ROWS = np.random.default_rng(0).random((6, 41))
WORK = Function(work, "native")


def test_threads_and_the_optimiser_change_no_bit(monkeypatch):
    alone = np.stack([WORK(row, 300) for row in ROWS])
    np.testing.assert_allclose(alone[0], plainly(ROWS[0], 300), rtol=1e-13)
    mapped = jax.vmap(WORK, (0, None))
    with ThreadPoolExecutor(4) as pool:
        others = [list(pool.map(lambda row: WORK(row, 300), ROWS)) for _ in range(3)]
    others += [mapped(ROWS, 300), jax.jit(mapped)(ROWS, 300)]
    others.append(Function(lambda rows, n: map_in_threads(lambda x: work(x, n), rows), "native")(ROWS, 300))
    monkeypatch.setattr(machine, "translate", None)  # The other process must do it.
    WORK.prepare((ROWS[0], 300))[0].executable.optimise()
    assert WORK.prepare((ROWS[0], 300))[0].executable.optimised
    for found in [*others, mapped(ROWS, 300)]:
        np.testing.assert_array_equal(found, alone)


def test_nested_vmaps_may_batch_different_arguments():
    found = jax.vmap(jax.vmap(WORK, (1, None)), (None, 0))(ROWS.T, np.arange(3))
    np.testing.assert_allclose(found, [[plainly(row, n) for row in ROWS] for n in range(3)], rtol=1e-13)


def test_a_map_uses_every_core(monkeypatch):
    monkeypatch.setattr(executable, "cores", lambda: 3)
    meeting = threading.Barrier(3, timeout=20)

    def meet(x):
        meeting.wait()
        return x

    mapped = Function(lambda xs: map_in_threads(lambda x: jax.pure_callback(meet, x, x), xs), "native")
    np.testing.assert_array_equal(mapped(ROWS), ROWS)


def test_large_arrays_stay_off_a_small_stack():
    found, before = [], threading.stack_size(2**19)
    code, leaves = Function(lambda x: work(x, 2)[::-1].cumsum(), "native").prepare((np.zeros(3_000_000),))
    try:
        thread = threading.Thread(target=lambda: found.extend(code.run(leaves)))
        thread.start()
        thread.join()
    finally:
        threading.stack_size(before)
    assert found[0][-1] == pytest.approx(3e6 * (np.cos(1) + 3e3))


def test_a_record_is_updated_in_place():
    def record(turns):
        def step(i, rows):
            def write(rows):
                return rows.at[i].set(rows[i - 1] + 1)

            return lax.cond(
                i % 2 == 0,
                write,
                lambda rows: lax.fori_loop(0, turns // turns, lambda _, r: write(r), rows),
                rows,
            )

        return lax.fori_loop(1, turns, step, jnp.zeros((1000, 50)))[turns - 1]

    code, leaves = Function(record, "native").prepare((900,))
    np.testing.assert_array_equal(code.run(leaves)[0], 899)
    assert code.executable.module.arena < 1.1 * 8 * 1000 * 50


def test_a_callbacks_error_reaches_the_caller():
    def refuse(x):
        raise KeyError("the user's own")

    failing = Function(lambda x: jax.pure_callback(refuse, x, x), "native")
    with pytest.raises(KeyError, match="user's own"):
        jax.vmap(failing)(ROWS)
    with pytest.raises(jax.errors.JaxRuntimeError, match="user's own"):
        jax.jit(failing)(ROWS[0]).block_until_ready()
    with pytest.raises(TypeError, match=r"promised float64\[41\], but returned float64\[2\]"):
        Function(lambda x: jax.pure_callback(lambda x: x[:2], x, x), "native")(ROWS[0])


@pytest.mark.parametrize(
    ("function", "name"), [(lambda x: jnp.fft.fft(x).real, "fft"), (lambda x: x.astype("f2") + 1, "float16")]
)
def test_what_has_no_rule_runs_on_xla_or_is_refused_by_name(function, name):
    assert Function(function).prepare((ROWS[0],))[0].backend == "xla"
    np.testing.assert_allclose(jax.vmap(Function(function))(ROWS), function(ROWS), rtol=1e-12, atol=1e-12)
    with pytest.raises(Unsupported, match=name):
        Function(function, "native")(ROWS[0])


@pytest.mark.parametrize(("name", "value"), [("KNOWN_VERSIONS", ((1, 0),)), ("KNOWN_SIZE", 160)])
def test_an_unknown_call_frame_is_refused(monkeypatch, name, value):
    monkeypatch.setattr(ffi, name, value)
    monkeypatch.setattr(ffi, "_registered", set())
    with pytest.raises(Unsupported, match=r"version 0\.\d and call frames of 168 bytes"):
        jax.jit(Function(jnp.sin, "native"))(1.0)
    assert jax.jit(Function(jnp.sin))(1.0) == pytest.approx(np.sin(1))


@pytest.mark.parametrize("longest", [0, machine.LONGEST])
def test_without_a_second_process_code_is_optimised_in_this_one(monkeypatch, longest):
    monkeypatch.setattr(sys, "executable", "/no/such/python")
    monkeypatch.setattr(machine, "LONGEST", longest)
    code, leaves = Function(work, "native").prepare((ROWS[0], 30))
    plain = code.run(leaves)
    code.executable.optimise()
    assert code.executable.optimised
    np.testing.assert_array_equal(code.run(leaves), plain)


ENDLESS = """
import contextlib, signal
import jax, numpy as np, odesens
from odesens.compiler import optimiser
from odesens.compiler.function import Function

signal.signal(signal.SIGINT, signal.default_int_handler)
spin = Function(lambda x: jax.lax.while_loop(lambda x: x > -1, lambda x: x * x, x), "native")
for call in (spin, jax.vmap(spin), jax.jit(jax.vmap(spin))):
    shape = () if call is spin else (4,)
    jax.block_until_ready(call(np.full(shape, -2.0)))
    try:
        print("started", flush=True)
        with contextlib.suppress(Exception):  # Under jit, JAX's own error comes first.
            jax.block_until_ready(call(np.zeros(shape)))
    except KeyboardInterrupt:
        print("stopped", flush=True)
optimiser.machine.__file__ = {never!r}
code, leaves = Function(jax.numpy.sin, "native").prepare((1.0,))
optimiser.request(code.executable)
while not optimiser._children:
    pass
"""


def test_ctrl_c_stops_an_endless_loop_and_exit_waits_for_no_optimiser(tmp_path):
    (tmp_path / "never.py").write_text("import time; time.sleep(600)")
    script, pipe = ENDLESS.format(never=str(tmp_path / "never.py")), subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdout=pipe, stderr=pipe, text=True) as child:
        watchdog = threading.Timer(120, child.kill)
        watchdog.start()
        try:
            for _ in range(3):
                assert child.stdout.readline() == "started\n"
                time.sleep(0.5)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "stopped\n", child.stderr.read()
            assert (child.wait(), child.stderr.read()) == (0, "")
        finally:
            watchdog.cancel()
            child.kill()
