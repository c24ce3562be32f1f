"""What a linear solver is: it forms a Jacobian, factors a Newton matrix, and solves with it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
from jax import Array

from odesens.core.model.model import Field

__all__ = ["Field", "LinearSolver"]


class LinearSolver(eqx.Module):
    """Solves with A = diag(mass) - diag(scale) J, where J is the Jacobian of the model in x.

    Jacobians and factors are PyTrees of arrays whose shapes do not depend on the values, so that loops can
    carry them. Nothing differentiates through a solver, but `jax.vmap` may batch it. A singular matrix gives
    non-finite solutions and raises nothing. Solvers are compared and hashed by value, as part of the key of a
    compiled call.
    """

    fusable: ClassVar[bool] = False
    """True if the solver is plain array code, for systems so small that a factorisation costs little."""

    direct: ClassVar[bool] = True
    """False if a solution is only approximate, and so must be refined before it serves as a derivative."""

    def prepare(self, rhs: Callable[..., Array], n: int, *args: Any) -> Self:
        """The solver fitted to the model `rhs(x, *args)` of `n` states; `args` are shapes, not values.

        It is called once for a model, before anything is compiled, perhaps inside the user's `jax.jit`.
        """
        return self

    def bytes(self, n: int) -> int:
        """The memory of one Jacobian and one set of real factors, for a prepared solver of `n` states."""
        return 16 * n * n + 8 * n

    @abc.abstractmethod
    def jacobian(self, field: Field, t: Array, x: Array) -> Any:
        """J at (t, x), in the form that `factor` takes."""

    @abc.abstractmethod
    def factor(self, field: Field, jacobian: Any, mass: Array, scale: Array) -> Any:
        """Factors of A. Both `mass` (zeros and ones) and `scale` (real or complex) have shape (n,)."""

    @abc.abstractmethod
    def solve(self, field: Field, factors: Any, b: Array) -> Array:
        """Solves A y = b for each row of `b`, which has shape (k, n) and the type of `scale`."""

    @abc.abstractmethod
    def solve_transposed(self, field: Field, factors: Any, b: Array) -> Array:
        """Solves with the transpose of A (not conjugated) for each row of `b`."""
