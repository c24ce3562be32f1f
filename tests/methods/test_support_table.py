"""The documented table of what works with what. Tracing a call shows whether it is accepted."""

import jax
import numpy as np
import pytest
from cases import decay, first
from places import ROOT

import odesens as ods
from odesens.integrators.registry import INTEGRATORS
from odesens.methods.registry import METHODS

LAST = ods.Terminal(first)
PROBLEMS = {
    "ODE": ods.Problem(decay, [1.0], (0, 1), LAST),
    "DAE, index 1": ods.Problem(lambda t, x, p: [x[1], x[1] + p[0]], [1.0, 0.0], (0, 1), LAST, mass=[1, 0]),
    "DAE, index 2": ods.Problem(
        lambda t, x, p: [x[1], x[0] - p[0] * t], [0.0, 0.0], (0, 1), LAST, mass=[1, 0]
    ),
    "events": ods.Problem(decay, [1.0], (0, 1), LAST, events=[ods.Event(lambda t, x, p: x[0] - 0.7)]),
    "steady state": ods.Problem.steady(lambda t, x, p: p - x, [1.0], LAST),
}


def documented():
    text = (ROOT / "docs" / "daes-and-events.md").read_text().split("\n| Case")[0]
    header, _, *rows = [
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"
    ]
    return {(row[0], kind): cell for row in rows for kind, cell in zip(header[1:], row[1:], strict=True)}


def test_the_table_has_every_method_integrator_and_kind_of_problem():
    built_in = [name for name, method in METHODS.items() if type(method).__module__.startswith("odesens.")]
    assert set(documented()) == {(name, kind) for name in [*built_in, *INTEGRATORS] for kind in PROBLEMS}


@pytest.mark.parametrize(("name", "kind"), documented())
def test_each_cell(name, kind):
    problem, p = PROBLEMS[kind], np.ones(1)

    def call():
        if name in INTEGRATORS:
            return ods.gradient(problem, p, method="dd", integrator=name, throw=False).gradient
        return ods.hessian(
            problem, p, method=name, integrator="bdf" if "DAE" in kind else "rk4", throw=False
        ).hessian

    if documented()[name, kind] == "yes":
        assert jax.eval_shape(call).size == 1
    else:
        with pytest.raises(ods.InputError, match=name):
            jax.eval_shape(call)
