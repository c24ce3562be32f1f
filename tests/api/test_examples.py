"""The examples do what they say."""

import runpy
from functools import cache

import cases
import numpy as np
import pytest
from places import ROOT

import odesens as ods

EXAMPLES = ROOT / "examples"


@cache
def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.mark.parametrize("method", ["discrete-adjoint", "unrolled", "dd", "hybrid"])
def test_an_integrator_from_outside_the_package_gets_each_kind_of_method(method):
    names = example("custom_integrator")
    assert len((EXAMPLES / "custom_integrator.py").read_text().splitlines()) < 60
    case = cases.closed_form(
        names["problem"], names["p"], lambda p: sum(p[1] / (1 + p[0] * p[1] * t) for t in (0.4, 1))
    )
    assert (
        case.error(ods.hessian(case.problem, case.p, method=method, integrator=names["SDIRK2"](), rtol=1e-5))
        < 1e-5
    )


def test_a_method_from_outside_the_package_runs():
    names = example("custom_method")
    result = ods.gradient(
        names["problem"], names["p"], method=names["Richardson"](), integrator="dopri5", rtol=1e-11
    )
    assert result.method == "richardson"
    np.testing.assert_allclose(result.gradient, [-4 / 9, 1 / 9], rtol=1e-6)


def test_optax_trains_a_neural_ode():
    losses = example("neural_ode_optax")["train"]()
    assert losses[-1] < 1e-3 * losses[0]


def test_trust_ncg_recovers_the_rates():
    names = example("scipy_trust_ncg")
    np.testing.assert_allclose(names["estimate"]().x, names["truth"], rtol=1e-5)
