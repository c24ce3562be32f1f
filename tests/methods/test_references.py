"""Both adjoint families against independent values."""

import numpy as np
import pytest
from cases import TIGHT, reference, stored

import odesens as ods
from odesens.core.accuracy import relative_error
from odesens.experiments.catalogue import load

FAMILIES = ["discrete-adjoint", "dsoa"]


@pytest.mark.parametrize("method", FAMILIES)
@pytest.mark.parametrize("name", ["decay", "vdp_linear_10", "lorenz63", "robertson_ode_integral"])
def test_hessians_meet_the_references_at_tight_and_at_default_tolerances(name, method):
    case = reference(name)
    assert case.error(ods.hessian(case.problem, case.p, method=method, **TIGHT)) < 1e-6
    assert case.error(ods.hessian(case.problem, case.p, method=method)) < 1e-5


@pytest.mark.parametrize(
    ("name", "method", "integrator"),
    [("robertson_ode_point", "discrete-adjoint", "radau5"), ("vdp_linear_100", "discrete-adjoint", "dop853")],
)
def test_products_meet_the_references_with_the_other_integrators(name, method, integrator):
    values = stored(name)
    u = values.get("direction", values["p"])
    result = ods.hvp(load(name).problem, values["p"], u, method=method, integrator=integrator, **TIGHT)
    exact = values["hvp"] if "hvp" in values else values["hessian"] @ u
    assert relative_error("hvp", result.hvp, exact, values["p"]) < 1e-6
    assert relative_error("gradient", result.gradient, values["gradient"], values["p"]) < 1e-6


def test_one_factorisation_serves_every_direction_in_both_passes_of_dsoa():
    case = reference("robertson_ode_integral")
    stats = ods.hessian(case.problem, case.p, method="dsoa").stats
    for work in (stats.forward, stats.backward):
        assert work.jacobians < work.factorisations < work.steps / 2
        assert work.linear_solves >= 4 * work.steps


def test_the_error_estimate_is_within_a_factor_of_ten():
    case, ratios = reference("lorenz63"), []
    for rtol in 10.0 ** -np.arange(4, 11):
        options = {"integrator": "dopri5", "rtol": rtol, "atol": rtol / 100, "estimate_error": True}
        result = ods.gradient(case.problem, case.p, **options)
        ratios.append(result.error / case.errors(result)["gradient"])
    assert np.all(np.abs(np.log10(ratios)) < 1)
