"""What a program on standard input defines reaches a worker whole."""

import subprocess
import sys

SCRIPT = """
import equinox as eqx, jax
from odesens.experiments.harness.pool import Pool

class Rate(eqx.Module):
    k: float = 1.0
    power: int = eqx.field(static=True, default=1)

class Scaled(Rate):
    scale: float = 0.0

    def __init__(self, k):
        self.k, self.power, self.scale = k, 3, 5.0

def doubled(rate):
    twice = jax.tree.map(lambda a: 2 * a, rate)
    return vars(twice), jax.tree.leaves(type(rate)(7.0))

with Pool(workers=1) as pool:
    found = [outcome.error or outcome.value for outcome in pool.map(doubled, [Rate(2.0, 3), Scaled(2.0)])]
assert found == [({"k": 4, "power": 3}, [7]), ({"k": 4, "power": 3, "scale": 10}, [7, 5])], found
assert __file__ == "<stdin>"
"""


def test_a_module_keeps_its_fields_on_a_worker():
    done = subprocess.run([sys.executable, "-"], input=SCRIPT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
