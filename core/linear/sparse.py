"""The sparse direct solver."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.errors import InputError
from odesens.core.linear import native
from odesens.core.linear.protocol import Field, LinearSolver
from odesens.core.model.identity import digest

if TYPE_CHECKING:
    from odesens.core.linear.colouring import Colouring
    from odesens.core.linear.elimination import Plan


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """All that follows from a pattern. It is compared by identity, so that a solver is cheap to hash."""

    plan: "Plan"
    colouring: "Colouring"

    @functools.cached_property
    def key(self) -> str | None:
        """A digest of it all."""
        return digest(self.plan, self.colouring)


@functools.lru_cache(maxsize=8)
def _planned(n: int, rows: bytes, columns: bytes, algebraic: bytes, max_work: float) -> "Plan | None":
    """Problems that differ only in their numbers have one pattern, which is planned once."""
    import scipy.sparse

    from odesens.core.linear.elimination import plan_elimination

    i, j = np.frombuffer(rows, np.int32), np.frombuffer(columns, np.int32)
    pattern = scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), (n, n))
    return plan_elimination(pattern, np.frombuffer(algebraic, bool), max_work)


def analyse(
    pattern: Any, rhs: Callable[..., Array], args: tuple[Any, ...], algebraic: Any, max_work: float = math.inf
) -> Analysis | None:
    """The analysis of `pattern`, or None if a factorisation would take over `max_work` multiplications."""
    from odesens.core.linear.colouring import colour

    n = pattern.shape[0]

    def reversible() -> bool:
        try:
            jax.eval_shape(jax.grad(lambda x, *a: rhs(x, *a).sum()), jax.ShapeDtypeStruct((n,), float), *args)
        except (ValueError, NotImplementedError):  # as for a while loop
            return False
        return True

    rows, columns = (index.astype(np.int32).tobytes() for index in pattern.nonzero())
    marked = np.zeros(n, bool) if algebraic is None else np.asarray(algebraic, bool)
    plan = _planned(n, rows, columns, marked.tobytes(), max_work)
    if plan is None:
        return None
    return Analysis(plan, colour(plan.assembly.rows, plan.assembly.columns, n, reversible))


class SparseLU(LinearSolver):
    """Multifrontal LU of a Jacobian that is built by colouring. It runs on the CPU.

    The pivots are planned once from the pattern, so the factors have a fixed shape and loops carry them like
    any array. Each factorisation is tried on one system; if the planned pivots prove unstable for that
    matrix, its solves go to SuperLU with partial pivoting.
    """

    analysis: Analysis | None = eqx.field(static=True, default=None, repr=False, kw_only=True)

    def prepare(self, rhs: Callable[..., Array], n: int, *args: Any) -> Self:
        from odesens.core.model.sparsity.pattern import jacobian_pattern

        return dataclasses.replace(self, analysis=analyse(jacobian_pattern(rhs, n, args), rhs, args, None))

    def bytes(self, n: int) -> int:
        return 8 * (len(self._analysis.plan.assembly.rows) + self._size)

    def jacobian(self, field: Field, t: Array, x: Array) -> Array:
        from odesens.core.linear.colouring import entries

        return entries(self._analysis.colouring, lambda y: field.rhs(t, y), x)

    def factor(self, field: Field, jacobian: Array, mass: Array, scale: Array) -> Array:
        plan, is_complex = self._analysis.plan, jnp.iscomplexobj(scale)
        n, dtype = len(plan.fronts.row_of), np.complex128 if is_complex else np.float64
        results = [
            jax.ShapeDtypeStruct((self._size,), dtype),
            jax.ShapeDtypeStruct((plan.scratch,), dtype),
            jax.ShapeDtypeStruct((n,), np.int32),
        ]
        matrix = (
            _exactly(jacobian, plan.assembly.rows.shape, np.float64),
            _exactly(mass, (n,), np.float64),
            _exactly(scale, (n,), dtype),
        )
        handler = "factor_complex" if is_complex else "factor_real"
        return jnp.asarray(native.call(handler, results, *plan.fronts, *plan.assembly, *matrix)[0])

    def solve(self, field: Field, factors: Array, b: Array) -> Array:
        return self._solve(factors, b, transposed=False)

    def solve_transposed(self, field: Field, factors: Array, b: Array) -> Array:
        return self._solve(factors, b, transposed=True)

    def _solve(self, factors: Array, b: Array, transposed: bool) -> Array:
        plan, is_complex = self._analysis.plan, jnp.iscomplexobj(factors)
        n, dtype = len(plan.fronts.row_of), np.complex128 if is_complex else np.float64
        results = [
            jax.ShapeDtypeStruct(b.shape, dtype),
            jax.ShapeDtypeStruct((native.LANES * (n + 1),), dtype),
        ]
        system = (
            np.int32(transposed),
            _exactly(factors, (self._size,), dtype),
            _exactly(b, (len(b), n), dtype),
        )
        real = "solve_several" if len(b) > 1 else "solve_real"
        handler = "solve_complex" if is_complex else real
        structure = *plan.fronts, plan.assembly.rows, plan.assembly.columns
        return jnp.asarray(native.call(handler, results, *structure, *system)[0])

    @property
    def _analysis(self) -> Analysis:
        if self.analysis is None:
            raise InputError("SparseLU has no pattern yet; use the solver that its prepare method returns.")
        return self.analysis

    @property
    def _size(self) -> int:
        plan = self._analysis.plan
        return 2 + len(plan.assembly.rows) + len(plan.fronts.row_of) + 2 * plan.triangle


def _exactly(array: Array, shape: tuple[int, ...], dtype: type) -> Array:
    """The compiled code checks no bounds, so nothing of another shape may reach it."""
    if array.shape != shape:
        raise InputError(f"SparseLU was prepared for an array of shape {shape}, but was given {array.shape}.")
    return jax.lax.stop_gradient(jnp.asarray(array, dtype))
