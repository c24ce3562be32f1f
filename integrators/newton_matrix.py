"""The matrix of the stage equations, I (x) M - c A (x) J, and when to build it anew."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import select, when, zeros
from odesens.core.errors import InputError
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.model import Model
from odesens.core.results import count


class Anchor(NamedTuple):
    """All that the matrix is built from. A checkpoint keeps this, and builds the same matrix again."""

    t: Array
    x: Array
    rate: Array
    modes: Array | None
    c: Array


class Built(NamedTuple):
    """The Jacobian and the factors, and whether each is up to date with the anchor."""

    jacobian: Any
    factors: tuple[Any, ...]
    has_jacobian: Array
    has_factors: Array
    modes: Array | None

    def outdated(self) -> "Built":
        """The same storage, to be filled again."""
        return self._replace(has_jacobian=jnp.zeros((), bool), has_factors=jnp.zeros((), bool))


@dataclass(frozen=True)
class NewtonMatrix:
    """Solves with the matrix by factoring M - c mu J for each distinct eigenvalue mu of the coupling A.

    A conjugate pair takes one complex factorisation. A triangular A is solved stage by stage.
    """

    model: Model
    solver: LinearSolver
    coupling: np.ndarray
    p: Array

    @cached_property
    def _triangular(self) -> bool:
        diagonal = np.diag(self.coupling)
        return not np.triu(self.coupling, 1).any() and bool(np.allclose(diagonal, diagonal[0], 1e-12, 0))

    @cached_property
    def _spectrum(self) -> tuple[list[Any], np.ndarray, np.ndarray]:
        """Eigenvalues, real ones first and one of each pair, with their columns of V and rows of V^-1."""
        if self._triangular:
            return [self.coupling[0, 0]], np.eye(1), np.eye(1)
        values, vectors = np.linalg.eig(self.coupling)
        if np.linalg.cond(vectors) > 1e8:
            raise InputError(
                "an integrator's coupling must be diagonalisable, or triangular with one diagonal value"
            )
        kept = sorted(np.flatnonzero(values.imag >= 0), key=lambda i: values[i].imag)
        doubled = vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)
        return [mu if mu.imag else mu.real for mu in values[kept]], doubled, np.linalg.inv(vectors)[kept]

    @property
    def solves(self) -> int:
        """Linear solves for each right-hand side."""
        return len(self.coupling) if self._triangular else len(self._spectrum[0])

    def blank(self) -> tuple[Anchor, Built]:
        """Storage, before the first step."""
        modes = self.model.switches and jnp.zeros(self.model.switches.size)
        anchor = Anchor(jnp.zeros(()), jnp.zeros(self.model.n), jnp.zeros(()), modes, jnp.zeros(()))
        jacobian = jax.eval_shape(self._jacobian, anchor)
        factors = jax.eval_shape(self._factors, jacobian, anchor)
        return anchor, Built(zeros(jacobian), zeros(factors), jnp.zeros((), bool), jnp.zeros((), bool), modes)

    def _jacobian(self, anchor: Anchor) -> Any:
        return self.solver.jacobian(self.model.held(anchor.modes).field(self.p), anchor.t, anchor.x)

    def _factors(self, jacobian: Any, anchor: Anchor) -> tuple[Any, ...]:
        field, mass = self.model.held(anchor.modes).field(self.p), jnp.asarray(self.model.mass)
        scale = anchor.c * self.model.row_rates(anchor.rate)
        return tuple(
            self.solver.factor(field, jacobian, mass, scale.astype(type(mu)) * mu) for mu in self._spectrum[0]
        )

    def update(self, old: Anchor, built: Built, new: Anchor, renew: Array) -> tuple[Anchor, Built, Array]:
        """The matrix for the c of `new`, with the Jacobian there if `renew`; and the work done."""
        anchor = select(renew, new, old)._replace(rate=new.rate, c=new.c)
        evaluate = renew | ~built.has_jacobian
        factor = evaluate | ~built.has_factors | (new.c != old.c) | (new.rate != old.rate)
        jacobian = when(evaluate, lambda _: self._jacobian(anchor), built.jacobian)
        factors = when(factor, lambda _: self._factors(jacobian, anchor), built.factors)
        work = count(jacobians=evaluate, factorisations=factor * len(self._spectrum[0]))
        return anchor, Built(jacobian, factors, jnp.ones((), bool), jnp.ones((), bool), anchor.modes), work

    def solve_one(self, built: Built, index: int, b: Array, transposed: bool) -> Array:
        """Solves with the matrix of one eigenvalue, for the rows of b."""
        solve = self.solver.solve_transposed if transposed else self.solver.solve
        return solve(self.model.held(built.modes).field(self.p), built.factors[index], b)

    @property
    def shift(self) -> float:
        """The mu of the matrix M - c mu J with which `solve_real` solves."""
        return float(self._spectrum[0][0].real)

    def solve_real(self, built: Built, b: Array) -> Array:
        """Solve with one matrix for the real rows of b. It is approximate if no eigenvalue is real."""
        return self.solve_one(built, 0, b.astype(type(self._spectrum[0][0])), False).real

    def solve(self, built: Built, b: Array, jacobian_transposed: bool, coupling_transposed: bool) -> Array:
        """Solves for b of shape (stages, rows, n). A discrete adjoint transposes both J and A."""
        if self._triangular:
            return self._substitute(built, b, jacobian_transposed, coupling_transposed)
        values, right, left = self._spectrum
        if coupling_transposed:
            right, left = left.T, right.T
        total = jnp.zeros_like(b)
        for i, mu in enumerate(values):
            part = jnp.tensordot(left[i].real, b, 1)
            if mu.imag:
                part = jax.lax.complex(part, jnp.tensordot(left[i].imag, b, 1))
            y = self.solve_one(built, i, part, jacobian_transposed)[None]
            total += right[:, i, None, None].real * y.real
            if mu.imag:
                total -= right[:, i, None, None].imag * y.imag
        return total

    def _substitute(self, built: Built, b: Array, transposed: bool, reverse: bool) -> Array:
        """Each solve also gives c mu J y = M y - b, so the stages couple with no product with J."""
        a = (self.coupling.T if reverse else self.coupling) / self.coupling[0, 0]
        solved: dict[int, Array] = {}
        products: dict[int, Array] = {}
        for i in sorted(range(len(a)), reverse=reverse):
            right = b[i] + sum(a[i, j] * product for j, product in products.items())
            solved[i] = self.solve_one(built, 0, right, transposed)
            products[i] = self.model.mass[None] * solved[i] - right
        return jnp.stack([solved[i] for i in range(len(a))])
