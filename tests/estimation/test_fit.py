"""`fit` against closed forms. One model serves most tests, with equal bounds on what a test leaves out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

from odesens.core.errors import InputError, SolveError
from odesens.core.objectives import LeastSquares, Terminal
from odesens.core.problem import Problem
from odesens.estimation import convergence, fitting
from odesens.estimation.fitting import fit
from odesens.estimation.space import flat_array, in_floats, make_space, random_starts

OPTIMISERS = ["gauss-newton", "trust-newton", "truncated-newton", "bfgs"]
SOLVER = {"integrator": "dopri5", "rtol": 1e-10, "atol": 1e-12}

TIMES = np.linspace(0.0, 4.0, 21)
WEIGHTS = np.linspace(1.0, 3.0, 21)
DATA = 2.0 * np.exp(-0.8 * TIMES) + 0.02 * np.random.default_rng(1).standard_normal(21)
DATA[5] = np.nan
SEEN = ~np.isnan(DATA)


def decay(t, x, p):
    """Solves fail for a rate further than `wall` from 0.7."""
    rate = p["a"] * p["b"]
    return -jnp.where(jnp.abs(rate - 0.7) > p["wall"], jnp.nan, rate) * x


DECAY = Problem(decay, lambda p: p["c"], (0.0, 4.0), LeastSquares(lambda t, x, p: x[0], TIMES, DATA, WEIGHTS))
WELLS = Problem(
    lambda t, x, p: p,
    np.zeros(2),
    (0.0, 1.0),
    Terminal(lambda t, x, p: (x[0] ** 2 - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2 + 0.1 * x[0] ** 3),
)
WELL = np.array([-0.3 - np.sqrt(64.09), (0.3 + np.sqrt(64.09)) ** 2 / 8]) / 8  # The deeper of the two.


def fit_decay(a=0.3, c=1.0, wall=100.0, lower=(), upper=(), free=(), **options):
    p0 = {"a": a, "b": 1.0, "c": np.array([c]), "wall": wall}
    fixed = {name: p0[name] for name in ("b", "wall") if name not in free}
    return fit(DECAY, p0, ({**fixed, **dict(lower)}, {**fixed, **dict(upper)}), **SOLVER, **options)


def residuals(q):
    return (WEIGHTS * (DATA - q[1] * jnp.exp(-q[0] * TIMES)))[SEEN]


@pytest.fixture(scope="module")
def optimum():
    jacobian = jax.jit(jax.jacfwd(residuals))
    return least_squares(jax.jit(residuals), [1.0, 1.0], jacobian, xtol=1e-15, ftol=1e-15, gtol=1e-15).x


@pytest.fixture(scope="module")
def covariance(optimum):
    def total(q):
        return jnp.sum(residuals(q) ** 2)

    return 2 * float(total(optimum)) / (20 - 2) * np.linalg.inv(jax.jit(jax.hessian(total))(optimum))


def estimates(result):
    return np.array([result.p["a"], result.p["c"][0]])


def best_amplitude(rate):
    shape, data = (WEIGHTS * np.exp(-rate * TIMES))[SEEN], (WEIGHTS * DATA)[SEEN]
    return shape @ data / (shape @ shape)


@pytest.mark.parametrize("log", [False, ["a", "c"]])
@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_optimum_and_covariance_match_the_closed_form(optimiser, log, optimum, covariance):
    result = fit_decay(optimiser=optimiser, log=log)
    assert result.success and not result.warnings
    assert result.labels == ("a", "b", "c[0]", "wall")
    np.testing.assert_allclose(estimates(result), optimum, rtol=1e-7)
    np.testing.assert_allclose(result.covariance[np.ix_([0, 2], [0, 2])], covariance, rtol=1e-6)
    np.testing.assert_allclose(result.standard_errors["c"], [covariance[1, 1] ** 0.5], rtol=1e-6)
    assert result.standard_errors["b"] == 0
    assert result.value == pytest.approx(float(np.sum(residuals(optimum) ** 2)), rel=1e-8)
    assert result.history[0].p[0] == 0.3 and result.history[-1].p[0] == result.p["a"]


def test_absolute_weights_are_not_rescaled(covariance):
    result = fit_decay(absolute_weights=True)
    assert result.covariance[0, 0] == pytest.approx(covariance[0, 0] * 18 / result.value, rel=1e-6)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_an_optimum_on_a_bound_is_met_exactly(optimiser, log):
    result = fit_decay(upper={"a": 0.6}, optimiser=optimiser, log=log)
    assert result.success and result.p["a"] == 0.6
    assert result.p["c"][0] == pytest.approx(best_amplitude(0.6), rel=1e-7)
    assert max(step.p[0] for step in result.history) <= 0.6
    assert np.isnan(result.standard_errors["a"]) and "On a bound" in result.warnings[0]


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_a_start_in_a_corner_is_left(optimiser, optimum):
    result = fit_decay(a=0.0, c=3.0, lower={"a": 0.0}, upper={"c": 3.0}, optimiser=optimiser)
    np.testing.assert_allclose(estimates(result), optimum, rtol=1e-7)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_an_optimum_in_a_corner_is_a_success(optimiser):
    result = fit_decay(upper={"a": 0.4, "c": 1.1}, optimiser=optimiser)
    assert result.success and estimates(result).tolist() == [0.4, 1.1]


@pytest.mark.parametrize("start", [(1e-9, 1e-9), (0.5, 1e7)])
@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_a_start_of_the_wrong_size_does_not_pass_for_a_minimum(optimiser, start, optimum):
    result = fit_decay(*start, upper={"a": 5.0}, optimiser=optimiser)
    assert result.success
    np.testing.assert_allclose(estimates(result), optimum, rtol=1e-6)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_a_failing_trial_point_is_a_rejected_step(optimiser, optimum, monkeypatch):
    rates, at = [], fitting.Surface.at
    monkeypatch.setattr(fitting.Surface, "at", lambda s, z: rates.append(s.space.to_p(z)[0]) or at(s, z))
    for a, c in [(0.75, 1.0), (0.75, 1.6), (0.7, 2.5), (0.6, 1.5), (0.6, 2.2)]:
        result = fit_decay(a, c, wall=0.11, optimiser=optimiser)
        assert result.success
        np.testing.assert_allclose(estimates(result), optimum, rtol=1e-7)
    assert np.abs(np.array(rates) - 0.7).max() > 0.11


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_a_search_that_failing_solves_block_is_no_success(optimiser):
    result = fit_decay(a=0.7, wall=0.05, optimiser=optimiser)
    assert not result.success and "Solves failed" in result.message


def test_running_out_of_iterations_is_no_success():
    result = fit_decay(max_iterations=1)
    assert not result.success and "max_iterations" in result.message and len(result.history) == 2


def test_a_start_that_cannot_be_solved_is_reported(optimum):
    with pytest.raises(SolveError, match="at the start"):
        fit_decay(a=2.0, wall=0.8)
    result = fit_decay(a=2.0, wall=0.8, throw=False)
    assert not result.success and np.isnan(result.value) and np.isnan(result.p["a"])
    np.testing.assert_allclose(estimates(fit_decay(a=2.0, wall=0.8, starts=5)), optimum, rtol=1e-7)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_unidentifiable_parameters_are_named_and_have_no_finite_error(optimiser, optimum, covariance):
    result = fit_decay(free=("b", "wall"), optimiser=optimiser)
    assert result.success
    product, unused = result.warnings
    assert "a and b are not identifiable" in product and f"b * a = {optimum[0]:.6g}" in product
    assert "wall is not identifiable" in unused
    assert [result.standard_errors[name] for name in ("a", "b", "wall")] == [np.inf] * 3
    assert result.covariance[2, 2] == pytest.approx(covariance[1, 1], rel=1e-5)


@pytest.mark.parametrize("method", ["dsoa", "fd"])
def test_other_methods_reach_the_same_optimum(method, optimum, covariance):
    result = fit_decay(method=method)
    assert result.success and result.optimiser == "trust-newton"
    np.testing.assert_allclose(estimates(result), optimum, rtol=1e-5)
    assert result.covariance[0, 0] == pytest.approx(covariance[0, 0], rel=1e-4)


def test_many_parameters_need_no_hessian(monkeypatch, optimum):
    for module in (convergence, fitting):
        monkeypatch.setattr(module, "DENSE_LIMIT", 1)
    monkeypatch.delattr("odesens.methods.calls.entry.hessian")
    result = fit_decay()
    assert result.success and result.optimiser == "truncated-newton" and result.hessian is None
    np.testing.assert_allclose(estimates(result), optimum, rtol=1e-7)


@pytest.mark.parametrize("optimiser", OPTIMISERS[1:])
def test_a_saddle_is_left_and_any_objective_gets_the_inverse_hessian(optimiser):
    result = fit(WELLS, [0, 0], (None, [0, None]), optimiser=optimiser, **SOLVER)
    x = WELL[0]
    hessian = [[92 * x**2 - 4 + 0.6 * x, -40 * x], [-40 * x, 20]]
    assert result.success
    np.testing.assert_allclose(result.p, WELL, rtol=1e-7)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(hessian), rtol=1e-6)


def test_multi_start_finds_the_deeper_well_and_is_seeded():
    def search(seed):
        return fit(WELLS, [1.0, 1.0], (-2, 2), starts=5, seed=seed, **SOLVER)

    result = search(0)
    assert result.runs[0].p[0] > 0
    np.testing.assert_allclose(result.p, WELL, rtol=1e-7)
    starts = [[run.start.tolist() for run in found.runs] for found in (result, search(0), search(1))]
    assert starts[0] == starts[1] != starts[2]


def test_random_starts_keep_to_the_bounds_and_more_of_them_keep_the_first():
    p0 = in_floats([1.0, -3.0, 0.0, 2.0, 1e-3])
    space = make_space(p0, ([0.5, None, 0, 2, 1e-8], [None, -2, None, 2, 1]), False)
    starts = random_starts(space, p0, 64, 3)
    assert ((space.lower <= starts) & (starts <= space.upper)).all()
    assert np.mean(starts[:, 4] < 1e-4) == 0.5
    np.testing.assert_array_equal(random_starts(space, p0, 5, 3), starts[:5])


def test_bounds_may_be_numbers_trees_or_flat():
    p0 = in_floats({"k": np.ones(2), "rest": (1.0, np.ones((1, 2))), "count": np.arange(3)})
    for lower, expected in [
        (0, [0, 0, 0, 0, 0]),
        ({"k": [0, None]}, [0, -np.inf, -np.inf, -np.inf, -np.inf]),
        ({"k": -1, "rest": (0, [-2, -3])}, [-1, -1, 0, -2, -3]),
        (-np.arange(5), [0, -1, -2, -3, -4]),
    ]:
        assert make_space(p0, (lower, None), False).lower.tolist() == expected
    assert make_space(p0, None, {"rest": True}).log.tolist() == [False, False, True, True, True]
    assert flat_array(p0).size == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, 3)}, r"p\[0\] starts at 1, outside"),
        ({"bounds": (3, -3)}, "lower must not"),
        ({"bounds": ([0, 0, 0], None)}, "shaped like p0"),
        ({"bounds": (np.nan, None)}, "bounds of"),
        ({"bounds": 0}, "a pair"),
        ({"log": True}, r"p\[1\] is log-scaled"),
        ({"log": ["k"]}, "the parameters are"),
        ({"optimiser": "newton"}, "choose from"),
        ({"optimiser": "gauss-newton"}, "LeastSquares"),
        ({"starts": 0}, "starts must be"),
        ({"starts": [[1.0]]}, "shaped like p0"),
        ({"maxiter": 3}, "no option 'maxiter'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(WELLS, [1.0, -1.0], **options)
