"""A dense solver in plain array code, so that it is compiled into the loop that calls it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import take
from odesens.core.linear.protocol import Field, LinearSolver


class SmallDense(LinearSolver):
    """The explicit inverse, by Gauss-Jordan elimination with scaled partial pivoting.

    For a few dozen states one product with the inverse is faster than two triangular solves.
    """

    fusable: ClassVar[bool] = True

    def jacobian(self, field: Field, t: Array, x: Array) -> Array:
        jacobian: Array = jax.jacfwd(lambda x: field.rhs(t, x))(x)
        return jacobian

    def factor(self, field: Field, jacobian: Array, mass: Array, scale: Array) -> Array:
        matrix = jnp.diag(mass).astype(scale.dtype) - scale[:, None] * jacobian.astype(scale.dtype)
        rows = (1 / jnp.max(_size(matrix), axis=1)).astype(scale.dtype)
        return _inverse(matrix * rows[:, None]) * rows[None, :]

    def solve(self, field: Field, factors: Array, b: Array) -> Array:
        return b @ factors.T

    def solve_transposed(self, field: Field, factors: Array, b: Array) -> Array:
        return b @ factors


def _size(a: Array) -> Array:
    return jnp.abs(a.real) + jnp.abs(a.imag) if jnp.iscomplexobj(a) else jnp.abs(a)


def _inverse(matrix: Array) -> Array:
    """Exchanges column j with the best row left, for each j in turn. Rows stay in place until the end."""
    n = len(matrix)
    index = np.arange(n)

    def exchange(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, row_of, column_of = state
        column = lax.dynamic_index_in_dim(a, j, 1, keepdims=False, allow_negative_indices=False)
        i = jnp.argmax(jnp.where(column_of < 0, _size(column), -1.0))
        row = jnp.where(index == j, 1, take(a, i)) * (1 / take(column, i))
        rest = jnp.where(index[None, :] == j, 0, a) - column[:, None] * row[None, :]
        a = jnp.where(index[:, None] == i, row[None, :], rest)
        return a, jnp.where(index == j, i, row_of), jnp.where(index == i, j, column_of)

    unset = jnp.full(n, -1)
    a, row_of, column_of = lax.fori_loop(0, n, exchange, (matrix, unset, unset))
    inverse: Array = a[row_of][:, column_of]
    return inverse
