"""A stored result is found again in another process, and never after anything that it depends on changed."""

import dataclasses
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from odesens.core.events import Event
from odesens.core.objectives import Integral, LeastSquares, Sampled, Terminal
from odesens.core.problem import Problem
from odesens.experiments.harness import keys
from odesens.experiments.harness.keys import UNKNOWN, digest, model_key, source_key
from odesens.experiments.harness.store import Store

P = np.array([0.5, 2.0])
RATE = 1.0


def first(t, x, p):
    return x[0]


def model(rhs=lambda t, x, p: -RATE * p[0] * x, objective=None, **others):
    parts = {"x0": lambda p: p[1:], "t_span": (0.0, 1.0), "objective": objective or Terminal(first)}
    return Problem(rhs, **parts | others)


def tabulated(middle):
    table = np.ones(3000)
    table[1500] = middle
    return model(jax.jit(lambda t, x, p: -jnp.interp(t, np.linspace(0, 1, 3000), table) * x))


def with_rule(slope, kind):
    if kind == "jvp":
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda x, dx: (x[0], slope * dx[0]))
    else:
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, None), lambda _, bar: (slope * bar,))
    return model(lambda t, x, p: -f(x))


VARIANTS = {
    "a literal": lambda v: model(lambda t, x, p: -(1 + 1e-15 * v) * x),
    "an operation": lambda v: model(lambda t, x, p: (jnp.sin if v == 1 else jnp.cos)(x)),
    "the order of operands": lambda v: model(lambda t, x, p: x - t if v == 1 else t - x),
    "one entry of a long table": tabulated,
    "a branch": lambda v: model(lambda t, x, p: jax.lax.cond(t > 0.5, lambda: v * x, lambda: x)),
    "a forward rule": lambda v: with_rule(v, "jvp"),
    "a reverse rule": lambda v: with_rule(v, "vjp"),
    "x0": lambda v: model(x0=[v]),
    "x0 as a function": lambda v: model(x0=lambda p: [v * p[1]]),
    "the span": lambda v: model(t_span=(0.0, v)),
    "a breakpoint": lambda v: model(breakpoints=lambda p: v * p[:1]),
    "the mass": lambda v: model(mass=[v]),
    "the kind of objective": lambda v: model(objective=(Terminal if v == 1 else Integral)(first)),
    "measured data": lambda v: model(objective=LeastSquares(first, [0.5, 1.0], [1.0, v])),
    "weights": lambda v: model(objective=Terminal(first) + LeastSquares(first, [1.0], [1.0], v)),
    "sampled data": lambda v: model(objective=Sampled(lambda t, x, p, y: y * x[0], [0.5, 1.0], [1.0, v])),
    "an event": lambda v: model(events=[Event(first, lambda t, x, p: v * x)]),
    "a residual": lambda v: Problem.implicit(lambda t, x, dx, p: v * dx + x, [1.0], (0, 1), Terminal(first)),
}


@pytest.mark.parametrize("part", VARIANTS)
def test_the_key_follows_the_model_not_its_objects(part):
    one, same, other = (model_key(VARIANTS[part](v), P) for v in (1.0, 1.0, 2.0))
    assert one == same != other


def test_the_key_sees_p_and_a_changed_global(monkeypatch):
    problem = model()
    before = model_key(problem, P)
    assert model_key(problem, np.nextafter(P, 3)) != before
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert model_key(model(), P) != before


def test_a_model_that_calls_back_to_python_is_never_stored(tmp_path):
    @jax.custom_jvp
    def outside(x):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    outside.defjvp(lambda x, dx: (outside(*x), -dx[0]))
    problem = model(lambda t, x, p: outside(x))
    store = Store(tmp_path)
    key = store.key(store.key(model_key(problem, P), "hessian"), 1e-8)
    assert key is UNKNOWN
    assert [store.cached(key, lambda n=n: n) for n in (1, 2)] == [1, 2]
    assert not list(tmp_path.iterdir())


def test_a_users_class_is_known_by_its_code_and_options():
    def method(factor, option):
        @dataclasses.dataclass(frozen=True)
        class Mine:
            option: float

            def run(self):
                return factor * self.option

        return digest(Mine(option))

    assert method(1, 1.0) == method(1, 1.0)
    assert len({method(1, 1.0), method(2, 1.0), method(1, 2.0)}) == 3


def test_keys_are_the_same_in_another_process(tmp_path):
    script = """
import jax, numpy as np
from odesens.core.objectives import LeastSquares
from odesens.core.problem import Problem
from odesens.experiments.harness.keys import digest, model_key
from odesens.integrators.registry import INTEGRATORS
from odesens.methods.registry import METHODS
objective = LeastSquares(lambda t, x, p: x.sum(), [1.0], [2.0])
problem = Problem(lambda t, x, p: jax.nn.softplus(p["w"] @ x), np.ones(2), (0, 1), objective)
key = digest(model_key(problem, {"w": np.eye(2)}), METHODS, INTEGRATORS, {"a", "b", "c"})
"""
    here = {}
    exec(script, here)
    command = [sys.executable, "-c", script + "print(key)"]
    there = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert there.stdout.strip() == here["key"] != UNKNOWN


def test_keys_change_with_the_library_source_and_the_versions(monkeypatch, tmp_path):
    current = source_key.__wrapped__
    before, key, read = current(), Store(tmp_path).key(), keys.Path.read_bytes
    with monkeypatch.context() as patch:
        patch.setattr(keys.Path, "read_bytes", lambda file: read(file) + b"#" * (file.name == "problem.py"))
        assert current() != before
    assert current() == before
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0")
    assert Store(tmp_path).key() != key


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        *((name, True) for name in ("ODESENS_BACKEND", "XLA_FLAGS", "OPENBLAS_NUM_THREADS")),
        *((name, False) for name in ("ODESENS_CACHE", "ODESENS_DATA", "OLDPWD")),
    ],
)
def test_keys_change_with_whatever_changes_a_time(name, counts, monkeypatch, tmp_path):
    before = Store(tmp_path).key()
    monkeypatch.setenv(name, "changed")
    assert (Store(tmp_path).key() != before) == counts


def test_a_record_is_computed_once_and_comes_back_exactly(tmp_path):
    key = Store(tmp_path).key("run", 1e-8)
    made = Store(tmp_path).cached(key, lambda: {"x": jnp.array([1 / 3, 1e-300]), "n": np.int64(2)})
    assert made == Store(tmp_path).cached(key, lambda: 1 / 0) == {"x": [1 / 3, 1e-300], "n": 2}
    assert Store(tmp_path, fresh=True).get(key) is None
    assert Store(tmp_path).get(Store(tmp_path).key("run", 1e-9)) is None


@pytest.mark.parametrize(
    "content", ["", '{"format_ver', "[]", json.dumps({"format_version": 2, "record": 1})]
)
def test_a_damaged_or_newer_record_counts_as_missing(tmp_path, content):
    (tmp_path / "key.json").write_text(content)
    assert Store(tmp_path).get("key") is None
