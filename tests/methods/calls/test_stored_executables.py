"""Executables on disk serve a later process, and never a changed model."""

import os
import subprocess
import sys

import numpy as np
import pytest

SCRIPT = """
import sys
import jax
import numpy as np
import odesens as ods

ods.enable_compilation_cache(sys.argv[1])
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: compiled.append(event == "/odesens/compiler/backend_compile_duration")
)
for rates, end in [([1.0, 2.0], 1.0), ([1.0, 3.0], 1.0), ([1.0, 2.0], 0.5)]:
    problem = ods.Problem(
        lambda t, x, p: -p[0] * np.array(rates) * x, [1.0, 1.0], (0, end), ods.Terminal(lambda t, x, p: x[1])
    )
    print(ods.value(problem, [1.0], integrator="dopri5").value)
print(sum(compiled))
"""


def run(folder):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, folder], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    *values, compiled = map(float, done.stdout.split())
    assert values == pytest.approx(np.exp([-2, -3, -1]), rel=1e-6)
    return compiled


def test_a_later_process_compiles_only_what_is_missing_or_damaged(tmp_path):
    assert run(tmp_path) == 1
    damaged = next(tmp_path.glob("*.odesens"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert run(tmp_path) == 1
    assert run(tmp_path) == 0
