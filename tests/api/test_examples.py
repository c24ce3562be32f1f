"""Each example runs as a script, and does what it says."""

import runpy

import cases
import numpy as np
import pytest
from places import ROOT

import odesens as ods
from odesens.methods import registry

EXAMPLES = ROOT / "examples"
CHECKS = {}


def checks(function):
    CHECKS[function.__name__] = function
    return function


@checks
def custom_integrator(names):
    assert len((EXAMPLES / "custom_integrator.py").read_text().splitlines()) < 60
    case = cases.closed_form(
        names["problem"], names["p"], lambda p: sum(p[1] / (1 + p[0] * p[1] * t) for t in (0.4, 1))
    )
    for method in ("discrete-adjoint", "unrolled", "dd", "hybrid"):
        result = ods.hessian(case.problem, case.p, method=method, integrator=names["SDIRK2"](), rtol=1e-5)
        assert case.error(result) < 1e-5


@checks
def custom_method(names):
    np.testing.assert_allclose(names["gradient"], [-4 / 9, 1 / 9], rtol=1e-6)
    table = names["comparison"].table
    assert set(table.loc[table["status"] == "ok", "method"]) == {"richardson", "fd", "adjoint"}


@checks
def neural_ode_optax(names):
    assert names["losses"][-1] < 1e-3 * names["losses"][0]


@checks
def scipy_trust_ncg(names):
    np.testing.assert_allclose(names["estimate"]().x, names["truth"], rtol=1e-5)


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_an_example_runs_as_a_script(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = dict(registry.METHODS)
    try:
        names = runpy.run_path(str(script), run_name="__main__")
        CHECKS.get(script.stem, lambda _: None)(names)
    finally:
        registry.METHODS.clear()
        registry.METHODS.update(before)
