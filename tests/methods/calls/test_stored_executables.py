"""Code on disk serves a later process, and never a changed model."""

import os
import subprocess
import sys

import numpy as np
import pytest

import odesens as ods

SCRIPT = """
import pickle, sys
import jax
import numpy as np
import odesens as ods

ods.enable_compilation_cache(sys.argv[1])
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
for rates, power in [([1.0, 2.0], 1), ([1.0, 3.0], 1), ([1.0, 2.0], 2)]:
    goal = ods.Terminal(lambda t, x, p: x[1] ** power)
    problem = ods.Problem(lambda t, x, p: -p["k"] * np.array(rates) * x, [1.0, 1.0], (0, 1), goal)
    result = ods.value(problem, {"k": 1.0}, integrator="dopri5")
    assert all(type(leaf) is type(jax.numpy.zeros(1)) for leaf in jax.tree.leaves(result))
    print(jax.jit(lambda a: a)(pickle.loads(pickle.dumps(result)).value + 0))
print(events.count("/odesens/compiler/backend_compile_duration"))
"""


def start(folder):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command, pipe = [sys.executable, "-c", SCRIPT, folder], subprocess.PIPE
    return subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=environment)


def compilations(process):
    printed, errors = process.communicate()
    assert process.returncode == 0, errors
    *values, compiled = map(float, printed.split())
    assert values == pytest.approx(np.exp([-2, -3, -4]), rel=1e-6)
    return compiled


def test_a_later_process_compiles_only_what_is_missing_or_damaged(tmp_path):
    assert 2 <= sum(map(compilations, [start(tmp_path), start(tmp_path)])) <= 4
    damaged, _ = tmp_path.glob("*.odesens")
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert compilations(start(tmp_path)) == 1
    assert compilations(start(tmp_path)) == 0


@pytest.mark.parametrize("limit", ["plenty", "-1", "nan"])
def test_a_limit_must_be_a_number_of_bytes(tmp_path, monkeypatch, limit):
    monkeypatch.setenv("ODESENS_CACHE_LIMIT", limit)
    with pytest.raises(ods.InputError, match="ODESENS_CACHE_LIMIT"):
        ods.enable_compilation_cache(tmp_path)
