"""Method-of-lines systems with each linear solver."""

import numpy as np
import pytest
from cases import TIGHT, stored

import odesens as ods
from odesens.core.accuracy import relative_error
from odesens.experiments.catalogue import load


@pytest.mark.parametrize(
    ("name", "method", "solver", "integrator"),
    [
        ("heat2d_M10_e1", "dsoa", "auto", "bdf"),
        ("heat2d_M10_uniform", "discrete-adjoint", "gmres", "bdf"),
        ("canned_food_5x5", "discrete-adjoint", "sparse", "radau5"),
        ("canned_food_5x5", "unrolled", "dense", "bdf"),
        ("heat2d_M10_e1", "unrolled", "gmres", "bdf"),
    ],
)
def test_products_match_the_references(name, method, solver, integrator):
    values, options = stored(name), {"method": method, "linear_solver": solver, "integrator": integrator}
    result = ods.hvp(load(name).problem, values["p"], values["direction"], **options, **TIGHT)
    for quantity in ("value", "gradient", "hvp"):
        assert relative_error(quantity, getattr(result, quantity), values[quantity], values["p"]) < 1e-6
    if method != "unrolled" and integrator == "bdf":
        assert result.stats.backward.factorisations < result.stats.backward.steps / 4


@pytest.mark.parametrize("method", ["dd", "hybrid", "discrete-adjoint"])
def test_a_hessian_that_cannot_fit_is_refused_with_its_size_and_a_way_out(method):
    n = 60_000
    problem = ods.Problem(lambda t, x, p: -x, lambda p: p, (0, 1), ods.Terminal(lambda t, x, p: x @ x))
    with pytest.raises(
        ods.InputError, match=r"[GTP]iB of memory for 60,000 states and 60,000 parameters.*hvp.*dsoa"
    ):
        ods.hessian(problem, np.ones(n), method=method, integrator="dopri5")


def test_many_directions_are_taken_in_groups():
    n = 600
    problem = ods.Problem(
        lambda t, x, p: -p * x, np.ones(n), (0, 1), ods.Terminal(lambda t, x, p: x.sum() ** 2 / 2)
    )
    p = np.linspace(0.5, 1.5, n)
    result = ods.hessian(problem, p, method="discrete-adjoint", integrator="dop853")
    x = np.exp(-p)
    assert relative_error("hessian", result.hessian, np.outer(x, x) + np.diag(x * x.sum()), p) < 1e-7
