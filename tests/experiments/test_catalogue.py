"""The catalogue's definitions, checked with SciPy's integrators so that ours play no part."""

import json
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from places import SHARED, TESTS
from scipy.integrate import solve_ivp

from odesens.core.accuracy import relative_error
from odesens.core.errors import InputError
from odesens.core.objectives import Integral, Terminal
from odesens.estimation.datasets import MissingData
from odesens.experiments import catalogue
from odesens.experiments.catalogue import CATALOGUE, load

REFERENCES = {path.stem: json.loads(path.read_text()) for path in (TESTS / "references").glob("*.json")}
DATA = SHARED / "data"
CLOSED_FORMS = ["decay", "bouncing_ball", "index2_linear", "heat2d_M10_e1", "heat2d_M10_uniform"]
CLOSED_FORMS += ["hidden_forcing", "hidden_oscillator", "hidden_second_order"]


def at(part, p):
    return part(p) if callable(part) else part


def simulate(case, method="DOP853", rtol=1e-10):
    """J of an ODE, and its last state."""
    problem, p = case.problem, case.p
    terms = problem.objective.terms
    integrands = [term for term in terms if isinstance(term, Integral)]
    rates = jax.jit(
        lambda t, y: jnp.append(problem.rhs(t, y[:-1], p), sum(g(t, y[:-1], p) for g in integrands))
    )
    start, end = problem.t_span
    kinks = [] if problem.breakpoints is None else np.asarray(at(problem.breakpoints, p))
    y, pieces = np.append(at(problem.x0, p), 0.0), []
    for left, right in pairwise([start, *kinks, end]):
        inside = 1e-12 * (right - left)

        def branch(t, y, low=left + inside, high=right - inside):
            return np.asarray(rates(min(max(t, low), high), y))

        piece = solve_ivp(branch, (left, right), y, method, dense_output=True, rtol=rtol, atol=1e-4 * rtol)
        y = piece.y[:, -1]
        pieces.append(piece.sol)
    total = y[-1]
    for term in terms:
        if isinstance(term, Terminal):
            total += term(end, y[:-1], p)
        elif not isinstance(term, Integral):
            total += term.total(np.array([pieces[np.searchsorted(kinks, t)](t)[:-1] for t in term.times]), p)
    return float(total), y[:-1]


@pytest.mark.parametrize("name", sorted(REFERENCES))
def test_reference_problems_have_the_reference_point_and_direction(name):
    case, reference = load(name), REFERENCES[name]
    np.testing.assert_allclose(case.p, reference["p"], rtol=1e-14)
    np.testing.assert_allclose(case.direction, reference.get("direction", case.direction), rtol=1e-14)


@pytest.mark.parametrize("name", [name for name in sorted(REFERENCES) if CATALOGUE[name].kind == "ode"])
def test_ode_definitions_give_the_reference_value(name):
    value, _ = simulate(load(name), "LSODA" if CATALOGUE[name].stiff else "DOP853")
    assert value == pytest.approx(REFERENCES[name]["value"], rel=1e-7)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_give_the_reference_derivatives(name):
    case, reference = load(name), REFERENCES[name]
    along = jax.jit(lambda p, u: jax.jvp(jax.value_and_grad(case.exact), (p,), (u,)))
    (value, gradient), (_, product) = along(case.p, case.direction)
    expected = reference["hvp"] if "hvp" in reference else np.array(reference["hessian"]) @ case.direction
    assert value == pytest.approx(reference["value"], rel=1e-12)
    assert relative_error("gradient", gradient, np.array(reference["gradient"]), case.p) < 1e-11
    assert relative_error("hvp", product, np.array(expected), case.p) < 1e-11


@pytest.mark.parametrize(
    "name", ["heat2d_M10_e1", "hidden_forcing", "hidden_second_order", "hidden_oscillator"]
)
def test_models_agree_with_their_closed_forms_away_from_the_reference_point(name):
    case = load(name)
    moved = case.p + np.random.default_rng(0).uniform(0.1, 0.5, case.p.size)
    value, _ = simulate(catalogue.Case(case.problem, moved, case.direction))
    assert value == pytest.approx(float(case.exact(moved)), rel=1e-8)


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if entry.kind == "dae"])
def test_daes_start_on_their_constraints(name):
    case = load(name)
    problem, x0 = case.problem, jnp.asarray(at(case.problem.x0, case.p))
    if problem.kind == "implicit":
        np.testing.assert_allclose(problem.rhs(0.0, x0, jnp.array([-0.04, 0.04, 0.0]), case.p), 0, atol=1e-15)
        return
    algebraic = np.asarray(problem.mass) == 0
    slope = problem.rhs(0.0, x0, case.p)
    drift = jax.jvp(lambda t, x: problem.rhs(t, x, case.p), (0.0, x0), (1.0, slope))[1]
    np.testing.assert_allclose(slope[algebraic], 0, atol=1e-14)
    if name.startswith("index2"):
        np.testing.assert_allclose(drift[algebraic], 0, atol=1e-14)


def test_lorenz_data_are_those_of_the_reference():
    (squares,) = load("lorenz").problem.objective.terms
    np.testing.assert_allclose(squares.data, REFERENCES["lorenz63"]["data"], atol=1e-9)


def test_pollution_ends_at_the_state_published_in_the_test_set_for_ivp_solvers():
    ozone, state = simulate(load("pollution"), "LSODA")
    assert ozone == pytest.approx(5.523140207484359e-3, rel=1e-7)
    published = {
        0: 5.646255480022769e-2,
        7: 0.3245075353396018,
        12: 2.087162882798630e-4,
        17: 1.007803037365946e-4,
    }
    np.testing.assert_allclose(state[list(published)], list(published.values()), rtol=1e-7)


def test_the_papers_layout_of_canned_food_has_the_reference_value_with_centred_stencils():
    value, _ = simulate(catalogue.canned_food(5, 10, "ghost"))
    assert value == pytest.approx(REFERENCES["canned_food_5x5"]["value"], rel=1e-8)


def test_both_stencils_for_canned_food_converge_to_one_value():
    def gap(size):
        paper, ghost = (
            simulate(catalogue.canned_food(size, 1, kind), "RK45", 1e-7)[0] for kind in ("paper", "ghost")
        )
        return abs(paper - ghost)

    assert 0 < gap(9) < gap(5) / 3


def test_sizes_are_those_of_the_papers_tables():
    def sizes(name):
        case = load(name)
        return at(case.problem.x0, case.p).size, case.p.size

    heat = [sizes(f"heat2d_M{size}_e1") for size in (40, 80, 100, 150)]
    assert heat == [(1600, 1762), (6400, 6722), (10000, 10402), (22500, 23102)]
    cans = [sizes(name) for name in CATALOGUE if name.startswith("canned_food") and name != "canned_food_5x5"]
    assert cans == [(75, 175), (75, 575), (300, 400), (300, 800), (1200, 1300)]


@pytest.mark.parametrize("basis", ["linear", "chebyshev"])
def test_a_control_of_2000_parameters_matches_numpy(basis):
    rhs = jax.jit(jax.vmap(load(f"vdp_{basis}_2000").problem.rhs, (0, None, None)))
    p, times = np.random.default_rng(1).normal(size=2000), np.linspace(0, 5, 23)
    linear = np.interp(times, np.linspace(0, 5, 2000), p)
    expected = linear if basis == "linear" else np.polynomial.chebyshev.chebval(2 * times / 5 - 1, p)
    np.testing.assert_allclose(rhs(times, np.zeros(3), p)[:, 0], expected, atol=1e-7)


def test_brusselator_rests_at_its_uniform_equilibrium_and_local_coefficients_change_nothing():
    plain, local = catalogue.brusselator(4), catalogue.brusselator(4, local=True)
    np.testing.assert_allclose(plain.problem.rhs(0.0, np.repeat([1.0, 3.4], 16), plain.p), 0, atol=1e-14)
    x0 = plain.problem.x0
    np.testing.assert_allclose(local.problem.rhs(0.0, x0, local.p), plain.problem.rhs(0.0, x0, plain.p))


@pytest.mark.skipif(not DATA.is_dir(), reason="the measured data are not here")
@pytest.mark.parametrize(
    ("name", "published", "tolerance"),
    [
        ("two_tanks", 41.2436876405, 1e-7),
        ("sn1999dq", 0.023091, 1e-6),
        ("sn1998aq", 0.031963, 1e-6),
        ("sn1990N", 0.104935, 1e-4),
    ],
)
def test_measured_problems_give_the_published_cost(name, published, tolerance):
    assert simulate(load(name, DATA))[0] == pytest.approx(published, abs=tolerance)


def test_a_problem_is_built_once_but_changed_data_are_read_again(tmp_path):
    assert load("robertson") is load("robertson_ode_point")
    assert load("heat2d_M10_e1").problem is load("heat2d_M10_uniform").problem
    (tmp_path / "sn1999dq_fit.csv").write_text("t,y\n20,0.5\n30,0.7\n")
    first = load("sn1999dq", tmp_path)
    assert load("sn1999dq", str(tmp_path)) is first
    (tmp_path / "sn1999dq_fit.csv").write_text("t,y\n20,0.5\n30,0.9\n")
    assert load("sn1999dq", tmp_path).problem.objective.data[1] == 0.9


def test_bad_requests_name_their_cause(tmp_path):
    with pytest.raises(InputError, match="did you mean 'lorenz'"):
        load("lorentz")
    with pytest.raises(MissingData, match="odesens data fetch"):
        load("two_tanks", tmp_path)
    (tmp_path / "tank1.csv").write_text("t,u,h_lower,h_upper\n0,1,1,1\n5,1,1,1\n11,1,1,1\n")
    with pytest.raises(InputError, match="evenly spaced"):
        load("two_tanks", tmp_path)
    with pytest.raises(InputError, match="size must be a whole number"):
        catalogue.heat(0)
    with pytest.raises(InputError, match="basis"):
        catalogue.van_der_pol(10, "cubic")


def test_the_known_derivatives_of_the_stiff_oscillator_agree_with_differences_of_scipys_solution():
    from scipy.integrate import solve_ivp

    case, step = load("vdp_stiff"), 4e-3
    p, u = np.asarray(case.p), np.asarray(case.direction)

    def final(k):
        mu, *start = p + k * step * u
        rates = lambda t, x: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]  # noqa: E731
        return solve_ivp(rates, (0, 1000), start, "LSODA", rtol=1e-12, atol=1e-14).y[0, -1]

    values = np.array([final(k) for k in range(-2, 3)])
    assert values @ [1, -8, 0, 8, -1] / (12 * step) == pytest.approx(case.truth("gradient") @ u, rel=1e-6)
    assert values @ [-1, 16, -30, 16, -1] / (12 * step**2) == pytest.approx(case.truth("hvp") @ u, rel=1e-4)
