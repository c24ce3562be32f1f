import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import threadpoolctl

from odesens.core.errors import InputError
from odesens.core.linear import colouring, native, pivoting, substitution
from odesens.core.linear.blas import needs_one_thread, one_thread
from odesens.core.linear.gmres import GMRES
from odesens.core.linear.lapack import Lapack
from odesens.core.linear.protocol import Field
from odesens.core.linear.sparse import SparseLU, analyse

jax.config.update("jax_enable_x64", True)

M = 9
N = M * M
RANDOM = np.random.default_rng(1)
X, B = RANDOM.uniform(1, 2, N), RANDOM.normal(size=(3, N))
ONES = np.ones(N)
QUICK = {"xla_backend_optimization_level": 0}
MASS = 1.0 * (np.arange(N) % 5 > 0)


def transport(t, x):
    u = jnp.pad(x.reshape(M, M), 1)
    flow = 1.3 * u[2:, 1:-1] + 0.7 * u[:-2, 1:-1] + u[1:-1, 2:] + 0.5 * u[1:-1, :-2]
    return flow.ravel() - 4 * x - t * x**2


FIELD = Field(transport, None)
J = np.asarray(jax.jit(jax.jacfwd(transport, 1))(1.0, X))
SOLVERS = {"dense": Lapack(), "sparse": SparseLU(), "gmres": GMRES(rtol=1e-12, restart=12)}


def compiled(solver, field, options=QUICK):
    def both(x, mass, scale, b):
        factors = solver.factor(field, solver.jacobian(field, 1.0, x), mass, scale)
        return solver.solve(field, factors, b), solver.solve_transposed(field, factors, b), factors

    return jax.jit(both, compiler_options=options)


@functools.cache
def on_transport(name):
    return compiled(
        SOLVERS[name].prepare(lambda x: transport(1.0, x), N), FIELD, None if name == "sparse" else QUICK
    )


def on_matrix(matrix, algebraic=None):
    solver = SparseLU(analysis=analyse(scipy.sparse.csr_array(matrix != 0), lambda x: x, (), algebraic))
    return compiled(solver, Field(lambda t, x: matrix @ x, None))


def assert_solves(found, jacobian, mass, scale, b, tolerance=1e-9):
    matrix = np.diag(mass) - scale[:, None] * jacobian
    for y, a in zip(found[:2], (matrix, matrix.T), strict=True):
        expected = np.linalg.solve(a, b.T).T
        np.testing.assert_allclose(y, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("c", [0.7, 0.7 - 0.4j])
def test_solves_and_transposed_solves_are_right(name, c):
    b = B * c + B[::-1]
    b[1] = 0
    for mass, scale in [(ONES, c * ONES), (MASS, c * np.where(MASS, 1, 1e-9)), (0 * ONES, c * ONES)]:
        assert_solves(on_transport(name)(X, mass, scale, b), J, mass, scale, b)


@pytest.mark.parametrize("name", SOLVERS)
def test_singular_or_nan_input_gives_no_finite_solution(name):
    for x, mass, scale in [(X, MASS, MASS), (np.where(MASS, X, np.nan), ONES, ONES)]:
        for y in on_transport(name)(x, mass, scale, B)[:2]:
            assert not np.isfinite(y).all(axis=1).any()


@pytest.mark.parametrize(("n", "density"), [(1, 1.0), (60, 0.02), (70, 0.1), (23, 1.0)])
def test_planned_pivots_solve_irregular_patterns(n, density):
    random = np.random.default_rng(n)
    matrix = random.normal(size=(n, n)) * (random.random((n, n)) < density)
    system = np.ones(n), np.full(n, 0.05), random.normal(size=(2, n))
    found = on_matrix(matrix)(np.ones(n), *system)
    assert found[2][0] == substitution.STABLE
    assert_solves(found, matrix, *system)


def test_algebraic_rows_with_zero_diagonals_get_planned_pivots():
    rows = np.arange(N)
    rows[MASS == 0] = np.roll(rows[MASS == 0], 3)
    found = on_matrix(J[rows], MASS == 0)(X, MASS, 0.3 * ONES, B)
    assert found[2][0] == substitution.STABLE
    assert_solves(found, J[rows], MASS, 0.3 * ONES, B)


@pytest.mark.parametrize(("diagonal", "c"), [(0.0, 1.0), (1e-15, 1.0), (0.0, 1 + 2j)])
def test_unstable_pivots_are_noticed_and_replaced(diagonal, c):
    matrix = np.roll(J, 3, axis=0) + diagonal * np.eye(N)
    found = on_matrix(matrix)(X, 0 * ONES, c * X, c * B)
    assert found[2][0] == substitution.UNSTABLE
    assert_solves(found, matrix, 0 * ONES, c * X, c * B)


@pytest.mark.parametrize("shift", [0, 3])
def test_threads_get_their_own_factors_bit_for_bit_and_leave_few_behind(shift):
    matrix = np.roll(J, shift, axis=0)
    both = on_matrix(matrix)

    def run(c):
        return np.array(both(X, 0 * ONES, c * ONES, B)[:2])

    scales = list(np.linspace(1, 2, 20))
    alone = [run(c) for c in scales]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(run, scales * 5)), alone * 5)
    assert_solves(alone[-1], matrix, 0 * ONES, 2 * ONES, B)
    assert pivoting._factor.cache_info().currsize < len(scales)


@pytest.mark.parametrize("count", [1, 9])
def test_sparse_solver_takes_any_number_of_right_hand_sides(count):
    b = np.random.default_rng(count).normal(size=(count, N))
    assert_solves(on_transport("sparse")(X, ONES, X, b), J, ONES, X, b)


def test_blas_has_one_thread_until_the_last_dense_solve_ends():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    assert [needs_one_thread(Lapack(), n) for n in (200, 2000)] == [True, False]
    first, second = one_thread(), one_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert 1 in threads()
        assert threads() == {2}


def test_sparse_solver_works_under_vmap():
    scales = np.outer([0.5, 2.0], ONES)
    y, z, _ = jax.vmap(on_transport("sparse"), (None, None, 0, None))(X, ONES, scales, B)
    assert_solves((y[1], z[1]), J, ONES, scales[1], B)


def test_sparse_solver_refuses_arrays_of_another_size():
    with pytest.raises(InputError, match="shape"):
        on_transport("sparse")(X, ONES, ONES, B[:, 1:])


@pytest.mark.parametrize("reversible", [True, False])
def test_long_row_costs_one_product_if_the_model_has_a_reverse_mode(reversible, monkeypatch):
    monkeypatch.setattr(colouring, "BLOCK", 20 * N)
    matrix = J.copy()
    matrix[4] = X
    rows, columns = matrix.nonzero()
    found = colouring.colour(rows, columns, N, lambda: reversible)
    assert found.products < 10 if reversible else found.products == N
    values = jax.jit(lambda x: colouring.entries(found, lambda y: matrix @ y, x))(X)
    np.testing.assert_array_equal(values, matrix[rows, columns])


def test_gmres_gives_nan_rather_than_a_poor_solution():
    assert np.isnan(compiled(GMRES(max_iterations=1), FIELD)(X, ONES, 50 * ONES, B)[:2]).all()


def test_exact_preconditioner_makes_gmres_converge_in_one_product():
    def exact(t, x, p, c, v):
        return jnp.linalg.solve(np.diag(MASS) - c * p, v)

    scale = np.where(MASS, 50, 1e-3)
    found = compiled(GMRES(exact, max_iterations=1), Field(transport, J))(X, MASS, scale, B)
    assert_solves(found, J, MASS, scale, B)


@pytest.mark.parametrize(
    "option", [{"rtol": 0.1}, {"restart": 0}, {"max_iterations": 2.5}, {"preconditioner": 1}]
)
def test_bad_gmres_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        GMRES(**option)


@pytest.mark.parametrize(
    "handler", ["factor_real", "factor_complex", "solve_real", "solve_complex", "solve_several"]
)
def test_the_sparse_kernels_are_kept_and_need_no_numba(handler, monkeypatch):
    native._linked(handler)
    monkeypatch.setattr(native, "_compiled", None)
    assert native._linked.__wrapped__(handler)[0]
