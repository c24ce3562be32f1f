"""Counted operations against counts by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from odesens.compiler.flops import Counter
from odesens.compiler.function import Function, map_in_threads
from odesens.core.linear.choice import SOLVERS
from odesens.core.linear.protocol import Field

N = 40
A = np.random.default_rng(0).normal(size=(N, N)) + N * np.eye(N)


def flops(function, *args, optimise=False):
    code, leaves = Function(function, "native").prepare(args)
    return Counter(code.executable.module, optimise)(*leaves)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda a: a * a - a / 3, 3 * N**2),
        (lambda a: jnp.sqrt(jnp.exp(a)), 2 * N**2),
        (lambda a: jnp.where(a > 0, -a, jnp.maximum(abs(a), 1)).T, 0),
        (lambda a: lax.linalg.lu(a)[0], (4 * N**3 - 3 * N**2 - N) // 6),
        (lambda a: lax.linalg.triangular_solve(a, a[:, :3], left_side=True), 3 * N**2),
        (lambda a: lax.linalg.cholesky(a, symmetrize_input=False), N * (N + 1) * (2 * N + 1) // 6),
        (lambda a: 2 * jax.pure_callback(np.exp, jax.ShapeDtypeStruct(a.shape, float), a), None),
        (lambda a: map_in_threads(lambda row: row * row, a), N**2),
    ],
)
def test_a_count_by_hand(function, count):
    assert flops(function, A) == count


def test_a_product_of_matrices():
    assert flops(lambda a: a @ a, A) == pytest.approx(2 * N**3, rel=1 / N)


@pytest.mark.parametrize("optimise", [False, True])
def test_only_the_turns_and_branches_that_run_are_counted(optimise):
    def halve(x):
        x = lax.while_loop(lambda x: x > 1, lambda x: x * 0.5, x)
        return lax.cond(x < 0.75, lambda: jnp.sin(x) + x, lambda: x)

    assert [flops(halve, x, optimise=optimise) for x in (0.9, 8.0, 1025.0)] == [0, 3, 11 + 2]


def test_the_sparse_solver_on_a_full_matrix_counts_as_a_dense_one():
    solver, field = SOLVERS["sparse"]().prepare(lambda x: A @ x, N), Field(lambda t, x: A @ x, None)
    jacobian = solver.jacobian(field, 0.0, jnp.ones(N))

    def solve(jacobian, b):
        return solver.solve(field, solver.factor(field, jacobian, np.ones(N), -np.ones(N)), b)

    factoring = (4 * N**3 - 3 * N**2 - N) // 6 + N
    for k in (1, 3):
        assert flops(solve, jacobian, np.ones((k, N))) == factoring + k * (2 * N**2 - N)
