"""A forked child finishes its calls, whatever another thread of its parent was doing."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import faulthandler, multiprocessing, threading, time
import jax, numpy as np
from odesens.compiler import bridge, ffi, forks, machine, optimiser
from odesens.compiler.function import Function

faulthandler.dump_traceback_later(200, exit=True)
x = np.linspace(0, 1, 50_000)


def check():
    assert np.allclose(sine(x), np.sin(x))
    optimiser.wait_for_optimiser()
    assert sine.prepare((x,))[0].executable.optimised


def fork():
    child = multiprocessing.get_context("fork").Process(target=check)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def hold(locks, wait):
    for lock in locks:
        lock.__enter__()
    held.set()
    wait()
    for lock in locks:
        lock.__exit__()


def fork_while_held(locks, wait):
    held.clear()
    threading.Thread(target=hold, args=(locks, wait), daemon=True).start()
    held.wait()
    fork()


held, sine = threading.Event(), Function(jax.numpy.sin, "native")
fork_while_held([machine.LOCK, sine._lock], lambda: time.sleep(0.3))
forks._PATIENCE, executable = 0.1, sine.prepare((x,))[0].executable
optimiser._plain[executable] = True
locks = [sine._lock, executable._optimising, optimiser._lock, optimiser._turn, ffi._lock, bridge._lock]
done = threading.Event()
fork_while_held(locks, done.wait)
done.set()
check()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_compiles_and_optimises_although_every_lock_was_held():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
