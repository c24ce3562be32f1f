"""A value that changes after a problem's first use is warned of, wherever the functions hold it."""

import dataclasses
import functools
import types

import jax
import numpy as np
import pytest

import odesens as ods

P, OPTIONS = np.array([0.5]), {"integrator": "dopri5"}
GLOBAL = np.ones(2)
pytestmark = pytest.mark.filterwarnings("error")


class Weighted:
    def __init__(self, weights):
        self.weights, self.calls = weights, 0

    def g(self, t, x, p):
        return self.weights[-1] * x[0]


def decay(g):
    return ods.Problem(lambda t, x, p: -p * x, [1.0], (0, 1), ods.Terminal(g))


def by_default(w):
    return lambda t, x, p, w=w: w[-1] * x[0]


def through(holder, read):
    return lambda t, x, p: read(holder)[-1] * x[0]


HOLDERS = {
    "closure": (np.ones(2), lambda w: lambda t, x, p: w[-1] * x[0]),
    "large": (np.ones(100_000), lambda w: lambda t, x, p: w[-1] * x[0]),
    "list": ([1.0, 1.0], by_default),
    "global": (GLOBAL, lambda w: lambda t, x, p: GLOBAL[-1] * x[0]),
    "default": (np.ones(2), by_default),
    "partial": (np.ones(2), lambda w: functools.partial(lambda w, t, x, p: w[-1] * x[0], w)),
    "method": (np.ones(2), lambda w: Weighted(w).g),
    "dict": (np.ones(2), lambda w: through({"w": (w,)}, lambda d: d["w"][0])),
    "namespace": (np.ones(2), lambda w: through(types.SimpleNamespace(w=w), lambda n: n.w)),
    "jit": (np.ones(1), lambda w: jax.jit(lambda t, x, p: w @ x)),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_change_in_place_warns_until_it_is_undone(name):
    weights, make = HOLDERS[name]
    problem = decay(make(weights))
    for _ in range(3):
        ods.value(problem, P, **OPTIONS)
    one, weights[-1] = weights[-1], 3.0
    with pytest.warns(ods.AccuracyWarning, match="changed after this Problem was first used"):
        assert ods.value(problem, P, **OPTIONS).value == pytest.approx(np.exp(-0.5))
    assert ods.value(dataclasses.replace(problem), P, **OPTIONS).value == pytest.approx(3 * np.exp(-0.5))
    weights[-1] = one
    ods.value(problem, P, **OPTIONS)


def test_only_a_change_that_the_functions_read_warns():
    holder = Weighted(np.ones(2))
    problem = decay(holder.g)
    ods.value(problem, P, **OPTIONS)
    holder.calls, holder.weights[0] = 1, 5.0
    ods.value(problem, P, **OPTIONS)
    holder.weights = np.array([1.0, 2.0])
    with pytest.warns(ods.AccuracyWarning, match="self.weights changed"):
        ods.value(problem, list(P), **OPTIONS)


def test_a_joint_problem_warns_too():
    weights = np.ones(2)
    joint = ods.Problem.joint([decay(by_default(weights))])
    ods.value(joint, P, **OPTIONS)
    weights *= 2
    with pytest.warns(ods.AccuracyWarning, match="w changed"):
        ods.value(joint, P, **OPTIONS)
