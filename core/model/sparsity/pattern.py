"""Which entries of a model's Jacobian can be non-zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from odesens.core.errors import InputError
from odesens.core.model.sparsity.dependence import Dependence
from odesens.core.model.sparsity.values import MAX_ENTRIES, TooDenseError, Value, unknown


class Detected(NamedTuple):
    """A pattern that misses nothing. If it is `widened`, the model may need much less of it."""

    pattern: scipy.sparse.csr_array
    widened: bool


def detect(rhs: Callable[..., Array], n: int, args: tuple[Any, ...]) -> Detected | None:
    """The pattern of d rhs(x, *args) / dx for all x and args, or None if it is too dense to list."""
    state = jax.ShapeDtypeStruct((n,), float)
    program = jax.make_jaxpr(lambda v, x, *a: jax.jvp(lambda y: rhs(y, *a), (x,), (v,))[1])(
        state, state, *args
    )
    tangent = Value(np.ones(n, bool), reads=scipy.sparse.eye_array(n, dtype=bool, format="csr"))
    dependence = Dependence(n)
    try:
        with jax.core.eval_context():
            (found,) = dependence.run(program, [tangent, *map(unknown, program.in_avals[1:])])
    except TooDenseError:
        return None
    nothing = scipy.sparse.csr_array((found.support.size, n), dtype=bool)
    return Detected(nothing if found.reads is None else found.reads.sorted_indices(), dependence.widened)


def jacobian_pattern(rhs: Callable[..., Array], n: int, args: tuple[Any, ...]) -> scipy.sparse.csr_array:
    """The entries of d rhs(x, *args) / dx that can be non-zero, whatever x and args; `args` are shapes."""
    if (found := detect(rhs, n, args)) is not None:
        return found.pattern
    rows = jax.eval_shape(rhs, jax.ShapeDtypeStruct((n,), float), *args).size
    if rows * n > MAX_ENTRIES:
        raise InputError(
            f"No sparse pattern was found for the Jacobian of these {n:,} states. If it has one, give it as "
            "sparsity=; if not, use linear_solver='gmres'."
        )
    return scipy.sparse.csr_array(np.ones((rows, n), bool))


def given_pattern(sparsity: Any, n: int) -> scipy.sparse.csr_array:
    """The user's pattern. An entry that a sparse matrix stores counts even if its value is zero."""
    expected = f"sparsity must be a boolean array or a scipy.sparse matrix of shape ({n}, {n})"
    try:
        matrix = sparsity if scipy.sparse.issparse(sparsity) else np.asarray(sparsity)
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}, with known values.") from error
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{expected}, not a {type(sparsity).__name__} of {matrix.dtype}.")
    if matrix.shape != (n, n):
        raise InputError(f"{expected}, but its shape is {matrix.shape}.")
    entries = scipy.sparse.coo_array(matrix)
    return scipy.sparse.csr_array((np.ones(entries.nnz, bool), (entries.row, entries.col)), (n, n))


def check_covers(pattern: scipy.sparse.csr_array, rhs: Callable[..., Array], args: tuple[Any, ...]) -> None:
    """Refuses a pattern that lacks an entry which the model is known to have. The diagonal is always kept."""
    n = pattern.shape[0]
    found = detect(rhs, n, args)
    if found is None or found.widened:
        return
    rows, columns = (found.pattern > pattern + scipy.sparse.eye_array(n, dtype=bool)).nonzero()
    if len(rows):
        raise InputError(
            f"sparsity lacks {len(rows):,} of the Jacobian's entries: for one, equation {rows[0]} depends on "
            f"state {columns[0]}. Add them, or leave sparsity out to have it detected."
        )
